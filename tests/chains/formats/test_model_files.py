"""Matrix Market, npz, PRISM and Storm files."""

import gzip
import io
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from chains import CTMC, DTMC, ChainWarning, InvalidChain, read

pytestmark = pytest.mark.filterwarnings("error::chains.ChainWarning")

P = np.array([[0.25, 0.75, 0], [0, 0, 1], [0.5, 0, 0.5]])
Q = np.array([[-3, 3, 0], [0, -0.5, 0.5], [4, 0, -4]])
MOVES = "0 0 0.25\n0 1 0.75\n1 2 1\n2 0 0.5\n2 2 0.5\n"
FROM_ONE = "1 1 .25\n1 2 .75\n2 3 1\n3 1 .5\n3 3 .5\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"
DRN = """// Exported by hand
@type: CTMC
@parameters

@reward_models
cost
@nr_states
3
@nr_choices
3
@model
state 0 !3 [1, 2] init "all well"
//[x=0]
\taction __NOLABEL__ [0]
\t\t1 : 3
state 1 !1.5 [0, 0]
\taction 0
\t\t1 : 1
\t\t2 : 1/2
state 2 !4 [0, 0] down
\taction repair
\t\t0 : 4
"""


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("prism.tra", "# Transitions (DTMC)\n3 5\n" + MOVES),
        ("old.tra", "3 5\n" + MOVES),
        ("fractions.tra", "3 5\n" + MOVES.replace("0.25", "1/4")),
        ("actions.tra", "3 5\n" + MOVES.replace("5\n", "5 go\n") + "\n# the end\n"),
        ("rows.tra", "3 5\n0 0.25:0 0.75:1\n1 1:2\n2 0.5:0 0.5:2\n"),
        ("rows-actions.tra", "3 5\n0 1/4:0:a 3/4:1\n1 1:2\n2 0.5:0:b 0.5:2:b\n"),
        ("storm.tra", "DtMc\n\n" + MOVES.replace(" ", " \t").replace("\n", " \r\n\r\n") + "1 0 0"),
        ("bare.tra", MOVES),
        ("unordered.tra", "1 2 1\n" + MOVES.replace("1 2 1\n", "")),
        ("mrmc.tra", "STATES 3\nTRANSITIONS 5\n" + FROM_ONE),
        ("unmarked", "dtmc\n" + MOVES),
        ("plain.mtx", BANNER + "% a comment\n\n3 3 5\n" + FROM_ONE),
        ("fortran.MTX", BANNER.upper() + "3 3 5\n" + FROM_ONE.replace(".25", "2.5D-01")),
        ("market.txt", BANNER + "3 3 5\n" + FROM_ONE),
    ],
)
def test_forms_of_a_dtmc(saved, name, text):
    for path in saved(text, name), saved(gzip.compress(text.encode("utf-16")), name + ".gz"):
        chain = read(path)
        assert isinstance(chain, DTMC)
        assert_array_equal(chain.matrix.toarray(), P)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("prism.tra", "# Transitions (CTMC)\n3 4\n0 1 1 a\n0 1 2 b\n1 2 0.5\n2 0 4\n"),
        ("storm.tra", "ctmc\n0 0 7\n0 1 3\n1 2 0.5\n2 0 4\n"),
        ("storm.drn", DRN),
        ("short.drn", DRN.replace("@model", "@placeholders\n$0 : 4\n@model").replace("!4", "!$0")),
        (
            "named.drn",
            DRN.replace("0 : 4", "0 : $0").replace("@model", "@placeholders\n$0 : 4\n@model"),
        ),
    ],
)
def test_forms_of_a_ctmc(saved, name, text):
    chain = read(saved(text, name))
    assert isinstance(chain, CTMC)
    assert_array_equal(chain.matrix.toarray(), Q)


def test_an_old_file_of_rates_is_a_ctmc_with_a_warning(saved):
    path = saved("3 3\n0 1 3\n1 2 0.5\n2 0 4\n", "old.tra")
    with pytest.warns(ChainWarning, match='kind="ctmc"'):
        assert_array_equal(read(path).matrix.toarray(), Q)
    assert_array_equal(read(path, kind="ctmc").matrix.toarray(), Q)


def test_a_declared_kind_is_not_overruled(saved):
    with pytest.raises(InvalidChain, match="declares a DTMC"):
        read(saved("dtmc\n" + MOVES, "a.tra"), kind="ctmc")


def test_states_without_a_row_absorb(saved):
    with pytest.warns(ChainWarning, match="states 1, 2 have no row"):
        assert_array_equal(read(saved("3 1\n0 1 1\n", "a.tra")).stay, [0, 1, 1])


PEXP = f"""# Transitions (DTMC)
3 5
{MOVES}
# States
(n,up)
0:(0,true)
1:(1,true)
2:(1,false)

# Labels
0="init" 1="down"
0: 0
2: 1

# Reward structure "cost"
# State rewards
3 1
2 5

# Reward structure "cost"
# Transition rewards
3 1
0 1 2
"""


@pytest.mark.parametrize("name", ["a.pexp", "a.txt"])
def test_the_combined_export_of_prism(saved, name):
    saved('0="stale"\n1: 0\n', "a.lab")
    chain = read(saved(PEXP, name))
    assert_array_equal(chain.matrix.toarray(), P)
    assert chain.states.column("up").tolist() == [True, True, False]
    assert members(chain) == {"init": [0], "down": [2]}
    assert read(saved(PEXP[: PEXP.index("# States")], "a.pexp")).labels == {}
    with pytest.raises(InvalidChain, match="line 18: the label '7'"):
        read(saved(PEXP.replace("2: 1", "2: 7"), name))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.pexp", PEXP.replace("DTMC", "IDTMC")),
        ("a.tra", "3 5\n" + MOVES.replace("0.5", "[0.4, 0.6]")),
        ("a.tra", "1 1\n0 [1,1]:0\n"),
        ("a.drn", DRN.replace("@parameters", "@value_type: double-interval\n@parameters")),
        ("a.drn", DRN.replace("1/2", "[0.4, 0.6]")),
    ],
    ids=range(5),
)
def test_interval_models_are_refused_by_name(saved, name, text):
    with pytest.raises(InvalidChain, match="interval model"):
        read(saved(text, name))


def test_a_packed_drn_is_a_tar_or_plain_gzip(saved, tmp_path):
    plain = saved(DRN, "a.drn")
    for count in 1, 2:
        with tarfile.open(tmp_path / f"{count}.drn.gz", "w:gz") as archive:
            for k in range(count):
                archive.add(plain, f"{k}.drn")
    for path in tmp_path / "1.drn.gz", saved(gzip.compress(DRN.encode()), "a.drn.gz"):
        assert_array_equal(read(path).matrix.toarray(), Q)
    with pytest.raises(InvalidChain, match="exactly one file"):
        read(tmp_path / "2.drn.gz")
    cut = gzip.decompress((tmp_path / "1.drn.gz").read_bytes())[:1700]
    with pytest.raises(InvalidChain, match="damaged"):
        read(saved(cut, "cut.drn"))


def members(chain):
    return {name: np.flatnonzero(mask).tolist() for name, mask in chain.labels.items()}


@pytest.mark.parametrize(
    "text",
    [
        '# Labels\n0="init" 1="deadlock" 2="up"\n0: 0 2\n2: 2\n',
        "#DECLARATION\ninit deadlock\nup\n#END\n\n2\tup\n0 init up \n",
    ],
)
def test_labels_beside_the_transitions(saved, text):
    saved(gzip.compress(text.encode(), mtime=0), "a.b.lab.gz")
    chain = read(saved(MOVES, "a.b.tra"))
    assert members(chain) == {"init": [0], "deadlock": [], "up": [0, 2]}


def test_labels_in_a_drn(saved):
    assert members(read(saved(DRN, "a.drn"))) == {"init": [0], "all well": [0], "down": [2]}


def test_variables_become_fields(saved):
    saved("# States\n(n,on,in,_t)\n0:(0,false,1,0)\n2:(-1,true,1,0)\n1:(0,true,1,0)\n", "a.sta")
    states = read(saved(MOVES, "a.tra")).states
    assert states.fields == ("n", "on", "in_", "t_")
    assert list(states) == [(0, False, 1, 0), (0, True, 1, 0), (-1, True, 1, 0)]
    assert states.column("on").dtype == bool


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.lab", '0="init"\n3: 0\n', "a.lab, line 2: '3' is not one of the 3 states"),
        ("a.lab", '0="init"\n0: 1\n', "a.lab, line 2: the label '1' is not declared"),
        ("a.lab", "#DECLARATION\ninit\n0 init\n", "no line '#END'"),
        ("a.sta", "(x)\n0:(0)\n1:(1)\n", "2 states, but"),
        ("a.sta", "(x)\n0:(0)\n1:(1,1)\n2:(2)\n", "a.sta, line 3"),
    ],
)
def test_a_companion_that_does_not_fit_is_refused(saved, name, text, message):
    saved(text, name)
    with pytest.raises(InvalidChain, match=message):
        read(saved(MOVES, "a.tra"))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("declared.tra", "# Transitions (MDP)\n2 2 2\n0 0 1 1\n1 0 0 1\n"),
        ("counted.tra", "2 2 2\n0 0 1 1\n1 0 0 1\n"),
        ("rows.tra", "2 2 2\n0 1:1 a\n1 1:0 b\n"),
        ("observed.tra", "2 2 2 1\n0 0 1 1 0\n1 0 0 1 0\n"),
        ("unweighted.tra", "2 2 2\n0 0 1\n1 0 1\n"),
        ("storm.tra", "MDP\n0 0 1 1\n1 0 0 1\n"),
        ("bare.tra", "0 0 1 1\n1 0 0 1\n"),
        ("automaton.tra", "ma\n0 !\n* 1 2\n"),
        ("declared.drn", DRN.replace("CTMC", "MDP")),
        ("undeclared.drn", DRN + "\taction other\n\t\t1 : 4\n"),
    ],
)
def test_a_decision_process_is_refused(saved, name, text):
    with pytest.raises(InvalidChain, match=r"line \d+: .*MDP"):
        read(saved(text, name), normalize=True)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.tra", "3 6\n" + MOVES, "line 1: the header counts 6 transitions but the file holds 5"),
        ("a.tra", "2 5\n\n" + MOVES, "line 5: there is no state 2"),
        (
            "a.tra",
            "3 5\n" + MOVES.replace("1 2 1", "1 2"),
            "line 4: expected 'source target value'",
        ),
        ("a.tra", "3 5\n" + MOVES.replace("1 2 1", "1 2 1 0.5"), "line 4: expected"),
        ("a.tra", "3 5\n" + MOVES.replace("1 2 1", "1.5 2 1"), "line 4: expected"),
        ("a.tra", "3 5\n" + MOVES.replace("1 2 1", "1 2 1/0"), "line 4: the value '1/0'"),
        ("a.tra", "dtmc\n" + MOVES + "1 2 1\n", "line 4: the row of state 1 sums to 2"),
        ("a.tra", "2 2\n0 1 0.5\n1 0 0.25\n", 'kind="ctmc"'),
        ("a.tra", "1 1\n0 0 [1,1]\n", "line 2: .*interval model"),
        ("a.tra", "Petri\n" + MOVES, "line 1: the kind of model is 'Petri'"),
        ("a.lab", '0="init"\n', "read an exported .tra"),
        ("a.drn", DRN.replace("@parameters\n", "@parameters\np q"), "parameters 'p q'"),
        ("a.drn", DRN[: DRN.index("state 2")], "counts 3 states but the file holds 2"),
        ("a.drn", DRN.replace("\t\t1 : 1\n", ""), "line 16: state 1 has the exit rate 1.5"),
        ("a.drn", DRN.replace("0 : 4", "7 : 4"), "line 22: there is no state 7"),
        ("a.drn", DRN.replace("1/2", "half"), "line 19: the value 'half'"),
        ("a.mtx", "3 3 5\n" + FROM_ONE, "line 1: expected a banner"),
        ("a.mtx", BANNER + "3 3 5\n" + MOVES, "line 3: there is no state 0: .* from 1 to 3"),
        ("a.mtx", BANNER + "3 4 5\n" + FROM_ONE, "line 2: .*square"),
        ("a.mtx", BANNER + "3 3 4\n" + FROM_ONE, "counts 4 entries"),
        ("a.mtx", BANNER.replace("real", "complex") + "1 1 1\n1 1 1 0\n", "'complex'"),
        ("a.mtx.gz", gzip.compress(BANNER.encode(), mtime=0)[:-9], "gzip data is damaged"),
    ],
)
def test_faults_name_the_place(saved, name, text, message):
    with pytest.raises(InvalidChain, match=message):
        read(saved(text, name))


@pytest.mark.parametrize("container", [np.array, sparse.coo_array])
@pytest.mark.parametrize("matrix", [P, Q, np.array([[-1, 1, 0], [1, -3, 2], [0, 2, -2]])])
def test_matrix_market_from_scipy(tmp_path, container, matrix):
    scipy.io.mmwrite(tmp_path / "a.mtx", container(matrix))
    assert_array_equal(read(tmp_path / "a.mtx").matrix.toarray(), matrix)


def test_a_pattern_gives_a_random_walk(saved):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n"
    walk = read(saved(text, "a.mtx"), normalize=True)
    assert_array_equal(walk.matrix.toarray(), [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])


def test_a_matrix_by_columns(tmp_path):
    scipy.io.mmwrite(path := tmp_path / "a.mtx", sparse.coo_array(P.T))
    with pytest.raises(InvalidChain, match="transpose=True"):
        read(path)
    with pytest.warns(ChainWarning, match="transpose=True"):
        read(path, normalize=True)
    assert_array_equal(read(path, transpose=True).matrix.toarray(), P)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_npz_in_every_layout(tmp_path, layout):
    matrix = np.kron(P, [[0.25, 0.75], [0.5, 0.5]])
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(matrix).asformat(layout))
    assert_array_equal(read(tmp_path / "a.npz").matrix.toarray(), matrix)


def test_npz_of_a_dense_array_in_single_precision(tmp_path):
    matrix = np.random.default_rng(0).dirichlet(np.ones(9), 9)
    np.savez(tmp_path / "a.npz", P=matrix.astype(np.float32))
    with pytest.warns(ChainWarning, match="rounding"):
        assert_allclose(read(tmp_path / "a.npz").matrix.toarray(), matrix, rtol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        {"indices": [0, 7]},
        {"indices": [0, -1]},
        {"indptr": [0, 2, 1]},
        {"indptr": [0, 1, 10**12]},
        {"shape": [2, 3]},
        {"format": "lil"},
        {"data": [1j, 1]},
        {"data": np.array([1, print], dtype=object)},
    ],
)
def test_a_faulty_npz_is_refused(tmp_path, change):
    sound = {
        "format": "csr",
        "shape": [2, 2],
        "data": [1, 1],
        "indices": [1, 0],
        "indptr": [0, 1, 2],
    }
    np.savez(tmp_path / "a.npz", **(sound | change))
    with pytest.raises(InvalidChain, match=r"a\.npz"):
        read(tmp_path / "a.npz")


def test_a_workbook_is_named_as_such(saved):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as workbook:
        workbook.writestr("xl/workbook.xml", "")
    with pytest.raises(InvalidChain, match="save the sheet as CSV"):
        read(saved(content.getvalue(), "a.xlsx"))
