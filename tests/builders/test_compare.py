import math
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib import pyplot

from builders import MG1, FiniteSourceMG1, MMc, NTPolicyQueue, compare
from chains import ChainError, HyperExponential, InvalidModel, Pareto
from support.policies import Threshold, lamp, rules

QUICK = {"events": 20_000}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_three_routes_agree():
    table = compare(MMc(0.5, 1.0, 1), simulate=QUICK, seed=1)
    assert table.agree is True
    row = table.to_pandas().set_index("measure").loc["mean_response_time"]
    assert (row.chain, row.closed_form) == pytest.approx((2, 2), rel=1e-12)
    assert row.low < row.simulation < row.high and row.allowed < 1e-10
    assert "agree within their reported errors" in repr(table)

    ax = pyplot.subplots()[1]
    assert table.plot(ax=ax) is ax
    assert [bar.get_height() for bar in ax.patches[:3]] == pytest.approx([0.5, 0.25, 0.125])
    assert len(table.plot("waiting_time", log=True).get_legend().get_texts()) == 3
    with pytest.raises(ChainError, match="not a law"):
        table.plot("throughput")


def test_given_times_and_start():
    model = NTPolicyQueue(0.4, N=3, T=5)
    table = compare(model, [8, 3], customers=2, busy=True, simulate={"runs": 2000}, seed=1)
    means = [row["chain"] for row in table if row["measure"] == "mean_queue_length"]
    assert table.agree and table.closed_form is not None
    assert means == pytest.approx(model.transient([8, 3], customers=2).mean_queue_length)
    assert list(table.plot().lines[0].get_ydata()) == means[::-1]


def test_a_wrong_formula_is_caught():
    class Misprinted(MMc):
        closed_form = MMc(0.5 + 1e-8, 1.0, 1).closed_form

    table = compare(Misprinted(0.5, 1.0, 1))
    assert table.agree is False and not table
    assert "DISAGREE" in repr(table) and " NO" in repr(table)


def test_a_wrong_chain_is_caught_by_simulation():
    class Missolved(Threshold):
        def stationary(self, **options):
            return Threshold(0.45).stationary(**options)

    assert compare(Missolved(0.5), simulate=QUICK, seed=1).agree is False


def test_a_policy_without_formulas():
    alone = compare(Threshold(0.5, N=2))
    assert alone.agree is None and "simulate=True" in repr(alone)
    assert compare(Threshold(0.5, N=2), simulate=QUICK, seed=1).agree is True


def test_a_policy_without_customers():
    table = compare(lamp(3.0), simulate=QUICK, seed=1)
    assert table.agree
    assert {row["measure"]: row["chain"] for row in table} == pytest.approx(
        {"P('on')": 0.75, "P('off')": 0.25}
    )


def test_chosen_measures():
    table = compare(MMc(0.5, 1.0, 1), measures={"tail": lambda s: s.response_time.sf(4)})
    (row,) = table
    assert row["closed_form"] == pytest.approx(math.exp(-2)) and row["agree"]
    with pytest.raises(ChainError, match="not one number"):
        compare(MMc(0.5, 1.0, 1), measures="queue_length")


def test_infinite_means_agree():
    table = compare(MG1(0.1, Pareto(1.8, 1.0)), measures=["mean_queue_length", "utilization"])
    assert table.agree and next(iter(table))["chain"] == np.inf


def test_a_users_text_stays_text():
    @dataclass(frozen=True)
    class Named(Threshold):
        name: str = "<script>alert(1)</script>"

    for model in Named(), rules("<script>", lambda s: [("<script>", 1.0), ("b", 1.0)]):
        page = compare(model)._repr_html_()
        assert "<script>" not in page and "&lt;script&gt;" in page


def test_bad_arguments():
    with pytest.raises(InvalidModel, match="not a model"):
        compare(MMc)
    with pytest.raises(ChainError, match="give the times"):
        compare(Threshold(), customers=2)


def test_the_rounding_of_a_huge_value_is_no_disagreement():
    model = FiniteSourceMG1(30, 818.2562051095554, HyperExponential([0.9999, 0.0001], [1, 1e-3]))
    (row,) = compare(model, measures=["mean_cycle"])
    assert row["agree"] and row["allowed"] < 1e-10 * row["chain"]


def test_only_a_field_that_is_really_missing_is_left_out():
    class Formulas:
        report = MMc(0.5, 1.0, 1).stationary().report

        def stationary(self, tol):
            return self

        @property
        def throughput(self):
            return self.mistyped

    class Partial(MMc):
        closed_form = Formulas()

    table = compare(Partial(0.5, 1.0, 1), measures={"busy": lambda s: s.utilization})
    assert table.agree is None and "left out, busy by the closed form" in repr(table)
    with pytest.raises(AttributeError, match="mistyped"):
        compare(Partial(0.5, 1.0, 1))
