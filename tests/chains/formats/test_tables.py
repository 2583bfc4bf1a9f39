"""Tables as people and programs save them give the same chain as a clean one."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from chains import CTMC, DTMC, ChainError, ChainWarning, InvalidChain, read
from chains.parsing.tables import numbering

pytestmark = pytest.mark.filterwarnings("error::chains.ChainWarning")

P = np.array([[0.8, 0.15, 0.05], [0.25, 0.5, 0.25], [0, 0.4, 0.6]])
NAMES = ["sun", "rain", "snow"]
ROWS = "sun,0.8,0.15,0.05\nrain,0.25,0.5,0.25\nsnow,0,0.4,0.6\n"
CLEAN = ",sun,rain,snow\n" + ROWS
BARE = "0.8,0.15,0.05\n0.25,0.5,0.25\n0,0.4,0.6\n"
EDGES = "".join(f"{NAMES[i]},{NAMES[j]},{P[i, j]}\n" for i, j in np.argwhere(P))
NUMBERED_EDGES = "".join(f"{i},{j},{P[i, j]}\n" for i, j in np.argwhere(P))


def prefixed(prefixes, text):
    return "".join(map(str.__add__, map(str, prefixes), text.splitlines(keepends=True)))


def european(text, separator=";"):
    return text.replace(",", separator).replace(".", ",")


NAMED = {
    "clean": CLEAN,
    "corner": "from/to" + CLEAN,
    "rows only": ROWS,
    "columns only": "sun,rain,snow\n" + BARE,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "space after comma": CLEAN.replace(",", ", "),
    "decimal comma": european(CLEAN),
    "decimal comma, tabs": european(CLEAN, "\t"),
    "decimal comma, spaces": european(ROWS, " "),
    "decimal comma, quoted": '"' + european(ROWS, '","').replace("\n", '"\n"')[:-1],
    "separator line": "sep=;\n" + european(CLEAN),
    "old Mac": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "titles": "Weather, 2020\nExported,2020-01-05,,\nDays,365\n\n,,,\n" + CLEAN,
    "title, rows only": "Weather in 2020\n\n" + ROWS,
    "title, spaces": "Table 1 of 2\n" + CLEAN.replace(",", " "),
    "two header rows": ",to,to,to\nfrom,sun,rain,snow\n,%,%,%\n" + ROWS,
    "margins": prefixed([",", "From,", ",", ","], CLEAN).replace("\n", ",,\n") + ",,,\n",
    "footer": CLEAN + "\nSource: the almanac\n",
    "percent": ",sun,rain,snow\nsun,80%,15%,5%\nrain,25 %,50.0%,25%\nsnow,0%,40%,60%\n",
    "percent, no sign": ",sun,rain,snow\nsun,80,15,5\nrain,25,50,25\nsnow,0,40,60\n",
    "fractions": ",sun,rain,snow\nsun,4/5,3/20,1/20\nrain,1/4,1/2,0.25\nsnow,0,2/5,3/5\n",
    "blank zero": CLEAN.replace(",0,", ",,"),
    "dash zero": CLEAN.replace(",0,", ",-,"),
    "columns reordered": ",snow,sun,rain\nsun,.05,.8,.15\nrain,.25,.25,.5\nsnow,.6,0,.4\n",
    "labels last": "sun,rain,snow,from\n0.8,.15,.05,sun\n.25,.5,.25,rain\n0,.4,.6,snow\n",
    "capitals": ",SUN,Rain,Snow\n" + ROWS,
    "from and to": ",to sun,to rain,to snow\n" + prefixed(["from "] * 3, ROWS),
    "R write.table": '"sun" "rain" "snow"\n' + ROWS.replace(",", " "),
    "R without row names": '"","sun","rain","snow"\n' + prefixed(['"1",', '"2",', '"3",'], BARE),
    "R without column names": '"","V1","V2","V3"\n' + ROWS,
    "R table, long": '"","Var1","Var2","Freq"\n'
    + prefixed([f'"{i}",' for i in range(1, 9)], EDGES),
    "R write.table, edges": "from,to,p\n" + prefixed([f'"{i}",' for i in range(1, 9)], EDGES),
    "pandas": pd.DataFrame(P, NAMES, NAMES).to_csv(),
    "pandas, default index": pd.DataFrame(P, columns=NAMES).to_csv(),
    "pandas, default columns": pd.DataFrame(P, NAMES).to_csv(),
    "pandas, saved twice": pd.DataFrame(P, NAMES, NAMES).reset_index(names="Unnamed: 0").to_csv(),
    "pandas, printed": str(pd.DataFrame(P, pd.Index(NAMES, name="a"), pd.Index(NAMES, name="b"))),
    "savetxt header": "# sun,rain,snow\n" + BARE,
    "Markdown": "| | sun | rain | snow |\n|---|---|---|---|\n"
    + prefixed("|||", ROWS.replace(",", " | ").replace("\n", " |\n")),
    "edges": "from,to,probability\n" + EDGES,
    "edges, no header": EDGES,
    "edges, pandas defaults": ",0,1,2\n" + prefixed([f"{i}," for i in range(8)], EDGES),
    "edges, pandas header": "0,1,2\n" + EDGES,
    "edges, R defaults": '"","V1","V2","V3"\n' + prefixed([f'"{i}",' for i in range(1, 9)], EDGES),
    "edges, other header": "von,nach,Anteil\n" + EDGES,
    "edges, title": "Weather\n\nSource,Target,Weight\n" + EDGES.replace("\nrain", "\n,,\nrain"),
    "edges, European": european("From state,To state,P\n" + EDGES),
    "edges, spaces": EDGES.replace(",", "  "),
    "edges, padded": "from, to, p\n" + EDGES.replace(",", " , "),
    "edges, reordered": pd.DataFrame(
        [(P[i, j], NAMES[j], "x", NAMES[i]) for i, j in np.argwhere(P)],
        columns=["prob", "target", "remark", "source"],
    ).to_csv(),
}
NUMBERED = {
    "bare": BARE,
    "bare, European": european(BARE),
    "bare, percent": "80,15,5\n25,50,25\n0,40,60\n",
    "bare, blank": BARE.replace("\n0,", "\n,"),
    "title": "Weather\n2020\n\n" + BARE,
    "comment": "# made by hand on 3 May\n" + BARE.replace(",", " "),
    "header": "0,1,2\n" + BARE,
    "index": prefixed(["0,", "1,", "2,"], BARE),
    "pandas": pd.DataFrame(P).to_csv(),
    "pandas, named index": pd.DataFrame(P).to_csv(index_label="state"),
    "pandas, reordered": pd.DataFrame(P)[[2, 0, 1]].to_csv(),
    "pandas, printed": str(pd.DataFrame(P)),
    "R, names mangled": '"","X0","X1","X2"\n' + prefixed(['"0",', '"1",', '"2",'], BARE),
    "R, no row names": '"V1","V2","V3"\n' + BARE,
    "edges": NUMBERED_EDGES,
    "edges, pandas defaults": ",0,1,2\n" + prefixed([f"{i}," for i in range(8)], NUMBERED_EDGES),
    "edges, header": "i,j,p\n" + NUMBERED_EDGES,
    "edges, reversed": "".join(NUMBERED_EDGES.splitlines(keepends=True)[::-1]),
    "edges, savetxt": "".join(f"{i:.18e} {j:.18e} {P[i, j]:.18e}\n" for i, j in np.argwhere(P)),
}
FROM_ONE = {
    "R": '"","V1","V2","V3"\n' + prefixed(['"1",', '"2",', '"3",'], BARE),
    "R write.table": '"V1" "V2" "V3"\n'
    + prefixed(['"1" ', '"2" ', '"3" '], BARE.replace(",", " ")),
    "R, printed": "  [,1] [,2] [,3]\n"
    + prefixed(["[1,] ", "[2,] ", "[3,] "], BARE.replace(",", " ")),
    "header": "1,2,3\n" + BARE,
    "edges": "".join(f"{i + 1},{j + 1},{P[i, j]}\n" for i, j in np.argwhere(P)),
}


def assert_weather(chain, states):
    assert isinstance(chain, DTMC)
    assert list(chain.states) == states
    assert_allclose(chain.matrix.toarray(), P, rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "states"),
    [
        pytest.param(text, states, id=f"{states[0]}: {name}")
        for group, states in ((NAMED, NAMES), (NUMBERED, [0, 1, 2]), (FROM_ONE, [1, 2, 3]))
        for name, text in group.items()
    ],
)
def test_every_form_gives_the_same_chain(saved, text, states):
    assert_weather(read(saved(text)), states)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_needs_no_option(saved, encoding):
    packed = gzip.compress(CLEAN.replace("sun", "été").encode(encoding))
    assert_weather(read(saved(packed, "chain.CSV.gz")), ["été", "rain", "snow"])


def test_a_code_page_is_guessed_aloud_or_named(saved):
    with pytest.warns(ChainWarning, match="line 1.*encoding="):
        assert read(saved(CLEAN.replace("sun", "été €").encode("cp1252"))).states[0] == "été €"
    path = saved(CLEAN.replace("sun", "солнце").encode("cp1251"))
    assert read(path, encoding="cp1251").states[0] == "солнце"


@pytest.mark.parametrize(
    ("text", "states", "matrix"),
    [
        ("1\n", [0], [[1]]),
        (",a\na,1\n", ["a"], [[1]]),
        ("0,1\n1,0\n", [0, 1], [[0, 1], [1, 0]]),
        ("0,1\n0,1\n1,0\n", [0, 1], [[0, 1], [1, 0]]),
        ("0,1,0\n0,0,1\n1,0,0\n", [0, 1, 2], np.eye(3)[[1, 2, 0]]),
        ("a,b,c\n0,1,0\n0,0,1\n1,0,0\n", ["a", "b", "c"], np.eye(3)[[1, 2, 0]]),
        ("0,1,1\n1,2,1\n2,0,1\n", [0, 1, 2], np.eye(3)[[1, 2, 0]]),
        ("0,1,1\n1,0,1\n", [0, 1], [[0, 1], [1, 0]]),
        (",0,1\n0,0,1\n1,0,1\n", [0, 1], [[0, 1], [0, 1]]),
        ("a,0,1\nb,1,0\n", ["a", "b"], [[0, 1], [1, 0]]),
        ("Year,2020\n0.5,0.5\n0,1\n", None, [[0.5, 0.5], [0, 1]]),
        (",0,1+\n0,0.5,0.5\n1+,0,1\n", [0, "1+"], [[0.5, 0.5], [0, 1]]),
        (",from,to\nfrom,0.5,0.5\nto,0,1\n", ["from", "to"], [[0.5, 0.5], [0, 1]]),
        (",None,All\nNone,.5,.5\nAll,.5,.5\n", ["None", "All"], [[0.5, 0.5], [0.5, 0.5]]),
        (",NA,nan\nNA,0.5,0.5\nnan,0,1\n", ["NA", "nan"], [[0.5, 0.5], [0, 1]]),
        (",A.B,X30.d\nA/B,0.5,0.5\n30 d,0,1\n", ["A/B", "30 d"], [[0.5, 0.5], [0, 1]]),
        (",A+,A-\nA-,0.5,0.5\nA+,1,0\n", ["A-", "A+"], [[0.5, 0.5], [0, 1]]),
        ("\tS 1\tS 2\nS 1\t1\t0\nS 2\t0\t1\n", ["S 1", "S 2"], np.eye(2)),
        (",a,b,c\na,,1,\nb,,,1\nc,1,,\n", ["a", "b", "c"], np.eye(3)[[1, 2, 0]]),
        (
            ",a,b,c\na,,1,\nb,,,1\nc,,.5,.5\n",
            ["a", "b", "c"],
            [[0, 1, 0], [0, 0, 1], [0, 0.5, 0.5]],
        ),
        ("1,,\n.5,.5,\n.5,.25,.25\n", [0, 1, 2], [[1, 0, 0], [0.5, 0.5, 0], [0.5, 0.25, 0.25]]),
        ("from,to,p\n10,20,1\n20,10,1\n", [10, 20], [[0, 1], [1, 0]]),
    ],
)
def test_small_tables_that_look_like_something_else(saved, text, states, matrix):
    chain = read(saved(text))
    assert states is None or list(chain.states) == states
    assert_array_equal(chain.matrix.toarray(), matrix)


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"quoting": 2}, {"sep": " "}]
)
def test_wide_tables(saved, options):
    matrix = np.random.default_rng(0).dirichlet(np.ones(60), 60)
    names = [f"state {i}, left" for i in range(60)]
    chain = read(saved(pd.DataFrame(matrix, names, names).iloc[:, ::-1].to_csv(**options)))
    assert list(chain.states) == names
    assert_array_equal(chain.matrix.toarray(), matrix)


def test_a_long_name_late_in_a_long_list_is_not_cut(saved):
    names = [f"s{i}" for i in range(3000)]
    names[1501], names[1502] = "x" * 90 + "a", "x" * 90 + "b"
    chain = read(saved("".join(f"{a},{names[i - 1]},1\n" for i, a in enumerate(names))))
    assert list(chain.states) == names


def test_names_that_share_a_hash_stay_apart(monkeypatch):
    names = np.array(["b", "a", "b", "c", "a"], "S8")
    expected = numbering.number_texts(names)
    monkeypatch.setattr(numbering, "_MULTIPLIER", np.uint64(0))
    for found, positions in expected, numbering.number_texts(names):
        assert found.tolist() == [b"b", b"a", b"c"]
        assert positions.tolist() == [0, 1, 0, 2, 1]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("-2,2\n3,-3\n", {}),
        ("\N{MINUS SIGN}2;2\n3;\N{MINUS SIGN}3,0\n", {}),
        ("0,2\n3,0\n", {"kind": "CTMC"}),
        (",a,b\na,-,2\nb,3,-\n", {"kind": CTMC}),
        ("-2,3\n2,-3\n", {"transpose": True}),
        ("-5,2\n3,-3\n", {"normalize": True}),
        ("from,to,rate\nup,down,2\ndown,up,3\n", {}),
        ("0,1,2\n1,0,3\n", {"kind": "ctmc"}),
    ],
)
def test_rates(saved, text, options):
    chain = read(saved(text), **options)
    assert isinstance(chain, CTMC)
    assert_array_equal(chain.matrix.toarray(), [[-2, 2], [3, -3]])


@pytest.mark.parametrize(
    "row",
    [
        "0.33,0.33,0.33",
        "33,33,33",
        "16.7%,16.7%,66.7%",
        "0.13,0.88,0",
        "0.99,0.00,0.00",
        "0.5,0.3333,0.1666",
        "0.33333334,0.33333334,0.33333334",
        "9.99e-01,6.66e-04,0",
    ],
)
def test_rows_off_by_their_rounding_are_rescaled(saved, row):
    with pytest.warns(ChainWarning, match="3 rows were off by the rounding"):
        chain = read(saved(f"{row}\n" * 3))
    assert_allclose(chain.matrix.sum(axis=1), 1, rtol=1e-15)


@pytest.mark.parametrize(
    "row",
    ["0.330,0.330,0.330", "0.5,0.4,0", "0.5,0.3,0.1", "0.9,0.05,0", "1/3,1/3,33/100", "0,0,0"],
)
def test_rows_off_by_more_are_refused_unless_asked(saved, row):
    path = saved(f"0.25,0.25,0.5\n{row}\n0,0,1\n")
    with pytest.raises(InvalidChain, match=r"chain.csv, line 2: .* state 1 sums .*normalize=True"):
        read(path)
    if row != "0,0,0":
        assert_allclose(read(path, normalize=True).matrix.sum(axis=1), 1, rtol=1e-15)


def test_one_fault_among_many_rounded_rows_is_found(saved):
    lines = [f"{i},{(i + k) % 500},0.333\n" for i in range(500) for k in range(3)]
    lines[900] = "300,300,0.303\n"
    with pytest.raises(InvalidChain, match=r"line 901: the row of state 300 sums to 0\.969"):
        read(saved("".join(lines)))


def test_a_rounded_generator_gets_an_exact_diagonal(saved):
    with pytest.warns(ChainWarning, match="rounding"):
        chain = read(saved("-0.667,0.333,0.333\n1,-1,0\n1,0,-1\n"))
    assert chain.matrix[0, 0] == -0.666


@pytest.mark.parametrize(
    "text", [",a,end,b\na,0,.5,.5\nb,1,0,0\n", "from,to,p\na,end,.5\na,b,.5\nb,a,1\n"]
)
def test_a_state_without_a_row_absorbs(saved, text):
    with pytest.warns(ChainWarning, match="'end' has no row"):
        chain = read(saved(text))
    assert chain.classes(closed=True) == [["end"]]


@pytest.mark.parametrize(
    "cell", ["1234567.5", "1,234,567.5", "1.234.567,5", "1\xa0234\xa0567,5", "\uff11234567\uff0e5"]
)
def test_large_numbers_in_any_country(saved, cell):
    assert read(saved(f"from;to;rate\na;b;{cell}\nb;a;1\n")).matrix[0, 1] == 1234567.5


def test_a_note_with_a_number_is_left_out_aloud(saved):
    with pytest.warns(ChainWarning, match="line 6: .*note"):
        assert_weather(read(saved(CLEAN + ",,,\nSource: almanac,2016,,\n")), NAMES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows of numbers"),
        (CLEAN.replace("0.5,", "n/a,"), "line 3: 'n/a' in column 3 is not a number"),
        (CLEAN.replace("0.8,", "#DIV/0!,"), "line 2: '#DIV/0!'"),
        (CLEAN.replace("0.8,0.15,0.05", "NA,NA,NA"), "line 2: 'NA'"),
        (CLEAN.replace("0.8", "inf"), "line 2: 'inf'"),
        (CLEAN.replace("0.8,0.15", "1.1,-0.15"), "line 2: .*'-0.15'.*'sun'.*'rain' is negative"),
        (CLEAN.replace("0.4,0.6", "0.4,0.3,0.3"), "line 4: .* no name in the header"),
        (CLEAN + CLEAN, "line 5: .*another matrix"),
        (CLEAN + ROWS, "line 5: two rows are called 'sun'"),
        (BARE + BARE, "6 rows of numbers but 3 columns"),
        ("a,b,c\n0.5,0.5,0\n0,0.5,0.5\n", "2 rows of numbers but 3 columns"),
        (",x,y,z\n" + ROWS, "no row has the name of a column"),
        ("0.9,0.5\n0.1,0.5\n", "columns sum to 1, so pass transpose=True"),
        ("90,50\n10,50\n", "columns sum to 100, so pass transpose=True"),
        ("-2,3\n2,-3\n", "columns sum to 0, so pass transpose=True"),
        ("-2,1\n3,-3\n", "line 1: .*sums to -1, not 0"),
        ('from,to,rate\na,b,"1,200.5"\nb,a,"2,500"\n', "line 3: .*decimals or thousands"),
        ("from;to;rate\na;b;1.200,5\nb;a;2.500\n", "line 3: .*decimals or thousands"),
        (",0,1\n1,.5,.5\n2,.2,.8\n", "numbered from different starts"),
        ("New York .5 .5\nOld Town .2 .8\n", "line 1: .*'New York'.*double quotes"),
        ("0,2\n3,0\n", 'kind="ctmc".*normalize=True'),
        ("from,to,rate\na,a,.5\na,b,.5\nb,a,1\n", 'kind="dtmc" or kind="ctmc"'),
        ("0,1,2\n1,2,3\n2,0,4\n", 'form="matrix" or form="edges"'),
        ("from,to,p\na,b,1\nb,a,one\n", "line 3: .*'one'"),
        ("from,to,rate\na,b,?\nb,a,1\n", "line 2: .*'?'"),
        ("0,1,NA\n" + NUMBERED_EDGES, "line 1: .*'NA'"),
        ("from,to,rate\na,b,1\nb,a,1\nb\n", "line 4: .*cut short"),
        ("from,to,p\na,b,1\nb\nb,a,1\n", "line 3: expected 'from, to, value'"),
        ("from,to,p\na,b,0,5\na,a,0,5\nb,a,1\n", "line 2"),
        ("state,action,next,p\na,go,b,1\na,stay,a,1\nb,go,a,1\n", "line 3: .*MDP"),
        ("\ta\tb\na\t1,200\t300\nb\t5\t5\n", "line 2: .*decimals or thousands"),
        ('a,"0.5,0.5\n' + "b,0,1\n" * 30, "line 1: a quotation mark is never closed"),
        (b"\xd0\xcf\x11\xe0\xa1", "save the sheet as CSV"),
    ],
)
def test_faults_name_the_place_and_the_remedy(saved, text, message):
    with pytest.raises(InvalidChain, match=message):
        read(saved(text))


@pytest.mark.parametrize("option", [{"kind": "mdp"}, {"form": "long"}, {"encoding": "klingon"}])
def test_unknown_options_are_refused(saved, option):
    with pytest.raises(ChainError, match=next(iter(option))):
        read(saved(CLEAN), **option)
