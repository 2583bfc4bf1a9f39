"""Totals, direction, observed pairs and near names, in files and in DataFrames."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from chains import CTMC, DTMC, ChainError, ChainWarning, InvalidChain, read
from chains.parsing.tables.spelling import nearly_agree

pytestmark = pytest.mark.filterwarnings("ignore::chains.ChainWarning")

TWO = {"a": {"a": 9, "b": 1}, "b": {"a": 3, "b": 7}}
WITH_END = {"a": {"a": 108, "b": 11, "d": 1}, "b": {"a": 8, "b": 64, "d": 8}, "d": {"d": 1}}
SHARES = {"a": {"a": 90, "b": 9, "d": 1}, "b": {"a": 10, "b": 80, "d": 10}, "d": {"d": 1}}
PAIRS = {"a": {"a": 1, "b": 2}, "b": {"a": 1}}
NUMBERED_PAIRS = {1: {1: 1, 2: 2}, 2: {1: 1}}


@pytest.fixture
def table(saved):
    """Read a table whose lines are written with bars between them."""
    return lambda text, **options: read(saved(text.replace(" | ", "\n") + "\n"), **options)


def assert_counts(chain, counts):
    assert set(chain.states) == set(counts)
    rows = np.array([[counts[a].get(b, 0) for b in chain.states] for a in chain.states], float)
    assert_allclose(chain.matrix.toarray(), rows / rows.sum(axis=1, keepdims=True), rtol=1e-13)


def frames_of(text):
    """The frames that pandas makes of a table, with and without its first column as the index."""
    return [pd.read_csv(io.StringIO(text.replace(" | ", "\n")), index_col=k) for k in (0, None)]


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        (",a,b,Yht. | a,9,1,10 | b,3,7,10 | Yht.,12,8,20", TWO),
        (",Z,a,b | Z,20,12,8 | a,10,9,1 | b,10,3,7", TWO),
        (",a,Z,b | a,9,10,1 | Z,12,20,8 | b,3,10,7", TWO),
        (",a,b,in 1990 | a,9,1,10 | b,3,7,10 | in 2000,12,8,20", TWO),
        (",a,b,Z | a,90,10,100 | b,33,77,110 | Z,123,87,", TWO),
        (",a,b | a,9,1 | b,3,7 | Z,12,8", TWO),
        (",a,b,Z | a,.9,.1,120 | b,.3,.7,80 | Z,132,68,200", TWO),
        (",a,b | a,.9,.1 | b,.3,.7 | Z,120,80", TWO),
        (",a,b,Z | a,9,1,10 | b,3,7,10 | Z,12,8,20 | Y,24,16,40", TWO),
        (",a,b,Z | a,900,100,1001 | b,300,700,1000 | Z,1200,801,2000", TWO),
        (",a,b,Z | a,.9,.1,1 | b,.3,.7,1 | Z,1.2,.8,2", TWO),
        (",a,b,Z | a,90,10,100 | b,30,70,100 | Z,55,45,100", TWO),
        (",a,b | a,.9,.1 | b,.3,.7 | All,.6,.4", TWO),
        (",a,b,N | a,45,5,50 | b,15,35,50", TWO),
        (",a,b,Z,Loss | a,9,1,10,1 | b,3,7,10,3 | Z,12,8,20,4 | Gain,3,1,4,", TWO),
        (",to a,to b,Z | from a,9,1,10 | from b,3,7,10 | Z,12,8,20", TWO),
        (",to a,to b,Z | from a,9,1,10 | from b,3,7,10", TWO),
        ("x,a,b,d,Z | a,108,11,1,120 | b,8,64,8,80", WITH_END),
        ("x,Z,a,b,d | a,120,108,11,1 | b,80,8,64,8", WITH_END),
        ("x,a,b,d,Z | a,.9,.09,.01,120 | b,.1,.8,.1,80", SHARES),
        ("x,Z,a,b,d | a,120,90,9,1 | b,80,10,80,10", SHARES),
        ("x,Z,a,b,d,Y | a,120,90%,9%,1%,100% | b,80,10%,80%,10%,100%", SHARES),
        (
            "from,to,n | a,a,9 | a,b,1 | a,Z,10 | b,a,3 | b,b,7 | b,Z,10 | Z,a,12 | Z,b,8 | Z,Z,20",
            TWO,
        ),
    ],
)
def test_totals_and_counts_are_left_out_aloud(table, text, counts):
    with pytest.warns(ChainWarning, match="left out as totals"):
        assert_counts(table(text, normalize=True), counts)
    for frame in frames_of(text):
        with pytest.warns(ChainWarning, match="left out as totals"):
            assert_counts(DTMC(frame, normalize=True), counts)


@pytest.mark.parametrize("text", ["9,1,10 | 3,7,10 | 12,8,20", "18,2,20 | 3,7,10"])
def test_totals_without_labels(table, text):
    assert_allclose(table(text, normalize=True).matrix.toarray(), [[0.9, 0.1], [0.3, 0.7]])


def test_a_narrow_matrix_of_numbered_states_is_no_list(table):
    chain = table("from \\ to,1,2 | 1,10,20 | 2,30,0 | 3,5,0 | Z,45,20", normalize=True)
    assert_counts(chain, NUMBERED_PAIRS | {3: {1: 1}})


@pytest.mark.parametrize("ends", [(0, 0), (0, "0 | Z,-1,1,0"), (120, 80)])
def test_the_totals_of_a_generator(table, ends):
    chain = table(",a,b,Z | a,-2,2,{} | b,1,-1,{}".format(*ends))
    assert chain.matrix.toarray().tolist() == [[-2, 2], [1, -1]]


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,z | a,.25,.25,.5 | b,.1,.4,.5",
        ",a,b,z | a,25,25,50 | b,10,40,50",
        ",a,b,Total | a,.25,.25,.5 | b,.1,.4,.5",
        ",a,b,z | a,.25,.25,.5 | b,.25,.25,.5 | z,.25,.25,.5",
        ",a,b,z | a,1,2,3 | b,4,1,5 | z,1,1,2",
        ",a,b,z | a,1,2,4 | b,4,1,1 | z,5,3,5",
        ",a,b,z | a,-,1,1 | b,1,-,1 | z,1,1,-",
        ",a,b,z | a,0,1,3 | b,1,0,2",
        ",a,b,z | a,5,5,10",
        ",a,b,z | a,80,20,5 | b,30,70,10",
        ",a,b | z,150,50 | a,80,20 | b,30,70",
        ",a,b,z | a,9,1,10 | b,3,7,11",
        ",a,b,z | a,9,1,0 | b,3,7,0",
        ",a,b | a,9,1 | b,3,7 | z,12,9",
        ",a,b,Total | a,90,8,2 | b,30,60,4",
        ",None,Some,All | None,9,1,2 | Some,3,7,4 | All,1,2,8",
        ",a,b | All,1,0 | a,.9,.1 | b,.3,.7",
        ",a,b | z,.5,.5 | a,.9,.1 | b,.1,.9",
        ",a,b,z | a,-1.000001,1,1e-6 | b,2,-2.000001,1e-6",
        ",a,b,z | a,-1,1,1e-20 | b,2,-2,1e-20",
        "from,to,rate | All,a,3 | a,b,1 | b,a,2",
        "s,x,3 | s,y,5",
        "from,to,n | a,b,1 | a,z,1 | b,a,2 | b,z,2",
    ],
)
def test_states_that_only_look_like_totals_stay(table, text):
    assert len(table(text, normalize=True)) == 3


def test_totals_can_be_kept(table):
    assert len(table("1,1,2 | 1,1,2 | 2,2,4", normalize=True, keep_totals=True)) == 3


@pytest.mark.parametrize(
    "text",
    [
        "To \\ From,a,b | a,9,3 | b,1,7",
        "to/from,a,b,Z | a,9,3,12 | b,1,7,8 | Z,10,10,20",
        "to_from,a,b | a,9,3 | b,1,7",
        "to (rows) from (columns),a,b | a,9,3 | b,1,7",
        "From → / To ↓,a,b | a,9,3 | b,1,7",
        "t+1 \\ t,a,b | a,.9,.3 | b,.1,.7",
        "2010 \\ 2000,a,b | a,9,3 | b,1,7",
        "next state,a,b | a,9,3 | b,1,7",
        ",From, | ,a,b | a,9,3 | b,1,7",
        ",,Previous rating, | ,,a,b | Rating,a,9,3 | ,b,1,7",
        "previous,a,b | state,, | a,9,3 | b,1,7",
        ",from a,from b | to a,9,3 | to b,1,7",
        ",a today,b today | a tomorrow,9,3 | b tomorrow,1,7",
        "state,previous_state,n | a,a,9 | b,a,1 | a,b,3 | b,b,7",
        "regime,lagRegime,Freq | a,a,9 | b,a,1 | a,b,3 | b,b,7",
        "use2010,use2000,ha | a,a,9 | b,a,1 | a,b,3 | b,b,7",
        "land,previous cover,ha | a,a,9 | b,a,1 | a,b,3 | b,b,7",
    ],
)
def test_headings_that_reverse_the_direction(table, text):
    assert_counts(table(text, normalize=True), TWO)
    if "2010," not in text:  # those who knew, and said so, get the same
        assert_counts(table(text, normalize=True, transpose=True), TWO)


@pytest.mark.parametrize(
    "text",
    [
        "From \\ To,a,b | a,9,1 | b,3,7",
        "To \\ From,a,b | a,.9,.1 | b,.3,.7",
        "previous,a,b | a,9,1 | b,3,7",
        ",Data from survey, | ,a,b | a,9,1 | b,3,7",
        "Data from survey,a,b | a,9,1 | b,3,7",
        "to column from row,a,b | a,9,1 | b,3,7",
        "from,to,total,n | a,a,10,9 | a,b,10,1 | b,a,10,3 | b,b,10,7",
        "New York,a,b | a,9,1 | b,3,7",
        "From,To, | ,a,b | a,9,1 | b,3,7",
        ",To, | From,a,b | a,9,1 | b,3,7",
        "id,a,b | a,9,1 | b,3,7",
        "state,from,to,n | NY,a,a,9 | NY,a,b,1 | NY,b,a,3 | NY,b,b,7",
        "previous,state,next,n | b,a,a,9 | b,a,b,1 | a,b,a,3 | a,b,b,7",
        "trips,from,to | 9,a,a | 1,a,b | 3,b,a | 7,b,b",
        "id,from,to,Menge,year | 1,a,a,9,2020 | 2,a,b,1,2020 | 3,b,a,3,2020 | 4,b,b,7,2020",
        "from,to,count | a,a,4 | a,a,5 | a,b,1 | b,a,3 | b,b,7 | Yht.,,20",
    ],
)
def test_headings_that_keep_the_direction(table, text):
    assert_counts(table(text, normalize=True), TWO)


@pytest.mark.parametrize("names", [("Old", "New"), ("Start", "End"), ("year1", "year2")])
@pytest.mark.parametrize(
    "form",
    [",{0},{1} | {0},9,1 | {1},3,7", "{0},{1} | 9,1 | 3,7", "{0},{1},Total | 9,1,10 | 3,7,10"],
)
def test_states_may_have_the_names_of_headings(table, names, form):
    chain = table(form.format(*names), normalize=True)
    assert chain.states == list(names)
    assert_allclose(chain.matrix.toarray(), [[0.9, 0.1], [0.3, 0.7]])


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("from,to | a,b | b,a | a,a | a,b", PAIRS),
        ("ennen,jälkeen | a,b | b,a | a,a | a,b", PAIRS),
        ("state,previous | a, | b,a | a,b | a,a | b,a", PAIRS),
        ("state,next_state | a,b | b,a | a,a | a,b | b,NA", PAIRS),
        ("name,before,after | Ann,a,b | Bo,b,a | Cy,a,a | Di,a,b", PAIRS),
        ("from,to,year | a,b,2001 | b,a,2002 | a,a,2003 | a,b,2004", PAIRS),
        ("id,start,end,from,to | 7,0,2,a,b | 7,2,5,b,a | 8,0,1,a,a | 8,1,4,a,b", PAIRS),
        ("id,wave1,wave2 | 1,a,b | 2,b,a | 3,a,a | 4,a,b", PAIRS),
        ("number,from,to | 1,a,b | 2,b,a | 3,a,a | 4,a,b", PAIRS),
        ("from,to | 1,2 | 2,1 | 1,1 | 1,2", NUMBERED_PAIRS),
        ("id,from,to | 1,1,2 | 2,2,1 | 3,1,1 | 4,1,2", NUMBERED_PAIRS),
        ("Fall,from,to | 11,1,2 | 12,2,1 | 17,1,1 | 19,1,2", NUMBERED_PAIRS),
        ("from,to,customer number | 1,2,5 | 2,1,6 | 1,1,7 | 1,2,8", NUMBERED_PAIRS),
        (",from,to | 0,1,2.0 | 1,2,1.0 | 2,1,1.0 | 3,1,2.0 | 4,2,", NUMBERED_PAIRS),
    ],
)
def test_observed_pairs_are_counted(table, text, counts):
    with pytest.warns(ChainWarning, match="counted as one"):
        assert_counts(table(text), counts)
    assert_counts(DTMC(frames_of(text)[1], normalize=True), counts)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,year,state | 1,1,1 | 1,2,2 | 1,3,2 | 2,1,1 | 2,2,1 | 2,3,3", "panel.*DTMC.fit"),
        ("firm,date,rating | x,2020-01,A | x,2021-01,B | y,2020-01,A", "panel"),
        ("id,state | 1,1 | 1,2 | 2,2 | 2,1", "panel"),
        ("id,start,end,state | 1,0,3,a | 1,3,4,b | 2,0,1,a | 2,1,3,b", "panel"),
        ("id,t1,t2,t3 | 1,1,2,2 | 2,1,1,3 | 3,2,2,1 | 4,1,3,3 | 5,1,1,1", "panel"),
        ("kuka,vuosi,tila | 1,2001,1 | 1,2002,2 | 1,2003,2 | 2,2001,1 | 2,2002,1", "panel"),
        ("id,vuosi,tila | 1,1,1 | 1,2,2 | 1,3,2 | 2,1,1 | 2,2,1 | 2,3,3", "panel"),
        ("ptnum,years,state | 1,0,1 | 1,1,2 | 1,2,2 | 2,0,1 | 2,1,1 | 2,2,3", "panel"),
        ("from,to,nro | a,b,1 | b,c,2 | c,a,3 | a,c,4 | c,b,5", "numbers the lines"),
        ("x,B,CCC to C,D | B,7,2,1 | CCC/C,2,5,3", "'CCC/C'.*'CCC to C'"),
        ("nro,ennen,nyt | 1,1,2 | 2,2,1 | 3,1,1 | 4,1,2 | 5,2,2", "may be an id"),
        ("from,to,bmi | a,b,22 | b,a,25 | a,b,31", "'bmi' may not hold weights"),
        ("from,to,bmi,dose | a,b,22,1 | b,a,25,2", "any of 'bmi', 'dose'"),
        (",a,b,Total | a,9,1,15 | b,3,7,10", "'Total' looks like a total, but has 15"),
        (",a,b,c,Z | a,90,10,7,107 | b,30,70,40,140 | c,5,60,200,256", "has 256 where.* 265"),
        (",a,b,Z,area | a,90,11,101,7 | b,30,170,200,9", "without 'area'"),
        (",a,b,cost | a,.9,.1,.37 | b,.3,.7,.82", "without 'cost'"),
        (",up,down | up,-3,1 | down,3,-1", r"columns sum to 0, so pass (transpose|frame\.T)"),
        ("x,Sunny,Rainy | Suny,7,3 | Rainy,2,8", "'Suny'.*'Sunny'"),
        ("x,B,CCC,D | B,7,2,1 | CCC/C,2,5,3", "'CCC/C'.*'CCC'"),
        ("from,to,n | Suny,Rainy,1 | Rainy,Sunny,1", "'Suny'.*'Sunny'"),
    ],
)
def test_doubtful_tables_are_refused_by_name(table, text, message):
    with pytest.raises(InvalidChain, match=message):
        table(text, normalize=True)
    frame = frames_of(text)[1]
    with pytest.raises(InvalidChain, match=message):
        CTMC(frame) if "-3" in text else DTMC(frame, normalize=True)


@pytest.mark.parametrize(
    "text",
    [
        "From,New,Current,N | New,1,2,4 | Current,3,1,1 | N,1,1,5",
        "night,day,status | 7,1,14 | 19,71,1 | 1,34,0",
    ],
)
def test_a_matrix_is_no_list_whatever_its_states_are_called(table, text):
    assert table(text, normalize=True).states == text.split(" | ")[0].split(",")[-3:]


@pytest.mark.parametrize(
    "text",
    [
        ",S1,S2,S3 | 0,9,2,3 | 1,1,1,2 | 2,0,3,1",
        "S1,9,2,3 | S2,1,1,2 | S3,0,3,1",
        ",u,v,n | 0,S1,S1,9 | 1,S1,S2,2 | 2,S1,S3,3 | 3,S2,S1,1 | 4,S2,S2,1 | 5,S2,S3,2 | 7,S3,S2,3"
        " | 8,S3,S3,1",
    ],
)
def test_numbers_beside_numbered_names_are_no_labels(table, text):
    rows = [{"S1": 9, "S2": 2, "S3": 3}, {"S1": 1, "S2": 1, "S3": 2}, {"S2": 3, "S3": 1}]
    assert_counts(table(text, normalize=True), dict(zip(rows[0], rows, strict=True)))


def test_observed_pairs_give_no_rates(table):
    with pytest.raises(InvalidChain, match="no column holds rates"):
        table("from,to,id | a,b,1 | b,a,2", kind="ctmc")


@pytest.mark.parametrize(
    "pair",
    [
        "Suny:Sunny",
        "Cluody:Cloudy",
        "CCC/C:CCC",
        "Def:Default",
        "Default (D):default",
        "Été:Ete",
        "Stage 1:Stag 1",
        "S01:S1",
        "Unemploied:Unemployd",
        "non-smoker:Nonsmoker",
        "ainy:Rainy",
    ],
)
def test_names_that_nearly_agree(pair):
    assert nearly_agree(*pair.split(":"))


@pytest.mark.parametrize(
    "pair",
    [
        "S1:S2",
        "State 1:State 10",
        "StateA:StateD",
        "Stage II:Stage III",
        "B+:B-",
        "-1:1",
        "<5:>5",
        "Hired:Fired",
        "Start:Stop",
        "Login:Logout",
        "Check-in:Check-out",
        "Active:Inactive",
        "Import:Export",
        "Immigrant:Emigrant",
        "Trial:Trial ended",
        "状态甲:状态丁",
        "c:d",
        "Source:Sink",
        "Entry:Exit",
        "0.5:5",
        "AAA:D",
    ],
)
def test_true_start_and_end_states(table, pair):
    start, end = pair.split(":")
    chain = table(f"x,u,v,{end} | {start},3,1,1 | u,2,5,1 | v,4,1,2", normalize=True)
    assert list(map(str, chain.states)) == [start, "u", "v", end]


@pytest.mark.parametrize("name", ["SUN", "sun.", "sunn"])
def test_a_stray_spelling_in_a_list_is_mentioned(table, name):
    with pytest.warns(ChainWarning, match=f"'{name}' and 'sun' were read as two"):
        table(f"from,to | {name},rain | rain,sun | sun,sun")


def test_a_state_seen_only_beside_a_gap_is_not_misspelt(table):
    assert len(table("id,from,to | 1,,snow | 2,rain,sun | 3,sun,rain")) == 3


def test_a_point_that_may_mark_thousands_is_mentioned(table):
    with pytest.warns(ChainWarning, match=r"line 2: the point in '1\.200'"):
        table(",a,b | a,1.200,45 | b,3,7", normalize=True)


def test_one_minus_the_rest_is_zero(table):
    chain = table(",a,b,c | a,-5.55112E-17,0.8,0.2 | b,.5,.5,-1e-16 | c,.5,1e-17,.5")
    assert chain.matrix.toarray().tolist() == [[0, 0.8, 0.2], [0.5, 0.5, 0], [0.5, 1e-17, 0.5]]


@pytest.mark.parametrize(
    "text",
    [
        ",H,S,D | H,,0.1,0.02 | S,0.3,,0.2 | D,0,0,1",
        ",S,D,H | H,10%,2%,- | S,-,20%,30%",
        ",H,S,D | H,,10,2 | S,30,,20 | D,,,100",
    ],
)
def test_a_blank_diagonal_is_the_rest_of_its_row(table, text):
    counts = {"H": {"H": 88, "S": 10, "D": 2}, "S": {"H": 30, "S": 50, "D": 20}, "D": {"D": 1}}
    with pytest.warns(ChainWarning, match="rest of its row"):
        assert_counts(table(text, kind="dtmc"), counts)
    assert_counts(DTMC(frames_of(text)[0]), counts)
    with pytest.raises(InvalidChain, match='diagonal is blank, so pass kind="dtmc"'):
        table(text)


def test_a_blank_diagonal_is_zero_in_counts_and_in_full_rows(table):
    assert not table(",a,b | a,,7 | b,3,", kind="dtmc", normalize=True).stay.any()
    rounded = ",.33,.33,.33 | .33,,.33,.33 | .33,.33,,.33 | .33,.33,.33,"
    assert not table(rounded, kind="dtmc").stay.any()


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("1,1e-400\n.5,.5\n", "a.csv"),
        ("1,0." + "0" * 400 + "1\n.5,.5\n", "a.csv"),
        ("from,to,rate\na,b,1E-999\nb,a,1\n", "a.csv"),
        ("ctmc\n0 1 1e-400\n1 0 1\n", "a.tra"),
        ("ctmc\n0 1 1/1" + "0" * 400 + "\n1 0 1\n", "a.tra"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 1e-400\n", "a.mtx"),
    ],
    ids=range(6),
)
def test_a_value_too_small_for_a_float_is_refused(saved, text, name):
    with pytest.raises(InvalidChain, match=r"line \d: .*smallest float"):
        read(saved(text, name))


def test_small_values_and_names_like_them_are_kept(table):
    assert table(",x1e-400,b | x1e-400,1,0e-400 | b,1e-300,1").matrix[1, 0] == 1e-300


@pytest.mark.parametrize(
    ("first", "states", "told"),
    [
        ("Weather in town", [0, 1, 2], "for a title"),
        ("# my transition matrix", [0, 1, 2], "for a title"),
        ("sun rain snow", ["sun", "rain", "snow"], "for the names"),
    ],
)
def test_a_line_of_n_words_is_read_aloud(table, first, states, told):
    with pytest.warns(ChainWarning, match=told):
        assert table(first + " | 0.5 0.5 0 | 0 0.5 0.5 | 0.5 0 0.5").states == states


def test_crosstabs():
    seen = pd.Series([0, 1, 2, 1, 1, 2, 2, 1, 3], name="state")
    counts = {0: {1: 1}, 1: {1: 1, 2: 2, 3: 1}, 2: {1: 2, 2: 1}, 3: {3: 1}}
    before, after = seen.shift().rename("previous"), seen.shift(-1).rename("next")
    for sides in (seen, after), (before, seen), (seen, before), (after, seen):
        for options in {}, {"margins": True}, {"margins": True, "margins_name": "Z"}:
            chain = DTMC(pd.crosstab(*sides, **options), normalize=True)
            assert_counts(chain, counts)
            assert {type(state) for state in chain.states} == {int}
    assert_counts(DTMC(pd.crosstab(seen, after, normalize="index", margins=True)), counts)
    assert_counts(DTMC(pd.crosstab(after.values, seen.values).T, normalize=True), counts)
    long = pd.concat([seen, after], axis=1).value_counts().to_frame()
    assert_counts(DTMC(long, normalize=True), counts)
    wide = long.reset_index().pivot(index="state", columns="next")
    assert_counts(DTMC(wide, normalize=True), counts)


def test_default_labels_give_way_only_where_they_cannot_be_states():
    values = [[0.9, 0.1], [0.3, 0.7]]
    assert DTMC(pd.DataFrame(values, columns=[1, 0])).matrix[0, 1] == 0.9
    with pytest.warns(ChainWarning, match="default labels"):
        assert DTMC(pd.DataFrame(values, columns=[1, 2])).states == [1, 2]
    assert DTMC(pd.DataFrame(values, [0, 1], [1, 2])).states == [0, 1, 2]


@pytest.mark.parametrize(
    "names",
    [
        [(0, "x"), (1, "y")],
        list(pd.interval_range(0, 2)),
        list(pd.date_range("2020", periods=2)),
        ["1", "01"],
        [1, "1"],
        [True, False],
        ["", " "],
    ],
    ids=repr,
)
def test_the_labels_of_a_frame_stay_what_they_are(names):
    frame = pd.DataFrame([[0.1, 0.9], [0.7, 0.3]], names, names[::-1])
    before = frame.copy()
    with warnings.catch_warnings(action="error"):
        chain = DTMC(frame)
    assert repr(list(chain.states)) == repr(names)
    assert chain.matrix.toarray().tolist() == [[0.9, 0.1], [0.3, 0.7]]
    pd.testing.assert_frame_equal(frame, before)


def test_the_first_column_of_a_square_frame_holds_no_labels():
    counts = pd.DataFrame([[1, 4, 4], [2, 1, 1], [0, 3, 3]], columns=["S0", "S1", "S2"])
    for frame in counts, counts > 0:
        assert DTMC(frame, normalize=True).states == ["S0", "S1", "S2"]


def test_states_reorder_a_frame_or_rename_it():
    frame = pd.DataFrame([[9, 1], [3, 7]], list("ab"), list("ab"))
    assert_counts(DTMC(frame, ["b", "a"], normalize=True), TWO)
    assert_counts(DTMC(frame / 10, ["b", "a"]), TWO)
    assert DTMC(frame, ["y", "x"], normalize=True).matrix[0, 0] == 0.9


def test_frames_of_other_number_types():
    with warnings.catch_warnings(action="error"):
        assert len(DTMC(pd.DataFrame(np.full((3, 3), 1 / 3, "f4")))) == 3
        gaps = pd.DataFrame([[None, 2], [3, None]], dtype="Int64")
        assert CTMC(gaps).exit_rates.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DTMC(pd.DataFrame()), "shape"),
        (lambda: DTMC(pd.DataFrame([[0.5, "?"], [0, 1]])), r"'\?' in row 0 and column 1"),
        (lambda: DTMC(pd.DataFrame([[0.9, 0.5], [0.1, 0.5]])), r"frame\.T"),
        (lambda: DTMC(pd.DataFrame([[-1, 1], [1, -1]])), "needs CTMC"),
        (lambda: CTMC(pd.DataFrame([[0.5, 0.5], [0, 1]])), "use DTMC"),
        (lambda: DTMC(pd.DataFrame(np.eye(2), list("aa"), list("ab"))), "two rows"),
        (lambda: DTMC(pd.DataFrame(np.eye(2), [1, np.nan], [1, 2])), "a label is nan"),
    ],
)
def test_faulty_frames(make, message):
    with pytest.raises(InvalidChain, match=message):
        make()


def dressed(rng):
    """Return random counts, and a frame that shows them as someone might."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    size = rng.integers(3, 7)
    words = ["Wood", "Farm", "Town", "Lake", "Moor", "Sand"]
    names = pick(words, [f"S{i}" for i in range(6)], range(6), range(1, 7))[:size]
    frame = pd.DataFrame(rng.integers(1, pick(9, 60, 5000), (size, size)), list(names), list(names))
    frame = frame.iloc[: pick(size, size - 1), pick(0, 0, 1) :]  # an end state, a start state
    counts = {name: {name: 1} for name in names} | frame.to_dict("index")
    sums, total = frame.sum(axis=1), pick("Total", "All", "Yhteensä", "合计", "N (2020)")
    origin, target = pick(("from", "to"), ("previous", "state"), ("state", "next state"))
    frame = frame.rename_axis(index=origin, columns=target)
    dress = pick("plain", "row", "column", "both", "both", "shares", "edges", "pairs")
    if dress == "edges" or (dress == "pairs" and sums.sum() < 500):
        frame = frame.stack().reset_index(name="count")
        if dress == "pairs":
            frame = frame.loc[frame.index.repeat(frame.pop("count"))]
        if pick(True, False):
            frame["id"] = rng.permutation(len(frame))
        order = [rng.permutation(length) for length in frame.shape]
        return counts, frame.iloc[order[0], order[1]].reset_index(drop=True)
    if dress == "shares":
        frame = frame.div(sums, axis=0) * pick(1, 100)
    if dress in ("column", "both", "shares"):
        frame[total] = sums
    if dress in ("row", "both"):
        frame.loc[total] = frame.sum()
    frame = frame.iloc[rng.permutation(frame.shape[0]), rng.permutation(frame.shape[1])]
    return counts, pick(frame, frame.T)


def test_random_tables_give_their_chain_or_an_error(tmp_path):
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(50):
        counts, frame = dressed(rng)
        is_matrix = frame.index.name is not None
        corner = f"{frame.index.name} \\ {frame.columns.name}" if is_matrix else None
        separator, decimal = [(",", "."), (";", ","), ("\t", ".")][rng.integers(3)]
        path = tmp_path / "a.csv"
        frame.to_csv(path, sep=separator, decimal=decimal, index=is_matrix, index_label=corner)
        for make, given in (DTMC, frame), (read, path):
            try:
                assert_counts(make(given, normalize=True), counts)
                outcomes.append(True)
            except ChainError:
                outcomes.append(False)
    assert np.mean(outcomes) > 0.95


@pytest.mark.parametrize(
    "text",
    [
        ",b,a, | a,1,9,10 | b,7,3,10 | ,8,12,20",
        ",b,a | a,1,9,10 | b,7,3,10",
        "from,b,a | a,1,9,10 | b,7,3,10 | Z,8,12,20",
        ",a,b | a,9,1 | b,3,7 | ,12,8",
        "↓ to / from →,a,b | a,9,3 | b,1,7",
        "↓ to → from,a,b | a,9,3 | b,1,7",
    ],
)
def test_totals_without_a_name_and_arrows_before_the_words(table, text):
    assert_counts(table(text, normalize=True), TWO)


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,S,% | a,70,20,90,41.9 | b,15,110,125,58.1 | S,85,130,215,100 | %,39.5,60.5,100,",
        ",a,b,S,c | a,70,20,90,10 | b,15,110,125,25 | S,85,130,215,35 | c,10,10,20,80",
    ],
)
def test_a_subtotal_is_named(table, text):
    with pytest.raises(InvalidChain, match="'S' adds up some"):
        table(text, normalize=True)


def test_an_id_without_a_heading_is_no_weight(table):
    assert_counts(table("1,a,a | 2,a,b | 3,b,a | 4,a,b | 5,b,a"), PAIRS)
    with pytest.raises(InvalidChain, match="numbers the lines"):
        table("a,a,1 | a,b,2 | b,a,3 | a,b,4 | b,a,5", normalize=True)
