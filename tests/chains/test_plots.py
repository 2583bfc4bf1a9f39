"""Pictures show the right numbers, on the axes given, with users' labels as plain text."""

from collections import namedtuple

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse

import chains
from chains import (
    CTMC,
    DTMC,
    ChainError,
    Distribution,
    Report,
    TimedChain,
    Timer,
    TooLarge,
    Trajectory,
)
from chains.laws import Computed
from solvers import first_passage

REPORT = Report("by hand", 3, 1e-12, True)
# As mathtext the first would not parse; a legend would drop the second.
AWKWARD = [r"$\frac$", "_hidden", "plain"]
WEATHER = DTMC([[0.8, 0.15, 0.05], [0.25, 0.5, 0.25], [0, 0, 1]], AWKWARD)
Place = namedtuple("Place", "customers busy")


@pytest.fixture
def ax():
    return Figure(figsize=(4, 3), dpi=30).add_subplot()


def line_of(size):
    return CTMC(sparse.diags_array([np.ones(size - 1)] * 2, offsets=[-1, 1]))


def rendered(ax):
    ax.figure.draw_without_rendering()
    return ax


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    "law",
    [chains.Gamma(0.5, 1), chains.Exponential(1e-6), chains.Uniform(1, 3), chains.Pareto(0.5, 1)],
    ids=repr,
)
def test_a_density_covers_the_law(ax, law, log):
    assert law.plot(ax, log=log) is ax
    x, y = ax.lines[0].get_data()
    assert_allclose(y[1:], law.pdf(x[1:]))
    assert law.cdf(x[-1]) > 0.9
    assert ax.get_yscale() == ("log" if log else "linear")


def test_a_discrete_law_has_bars_at_its_values(ax):
    law = chains.Geometric(0.3)
    bars = law.plot(ax).patches
    assert_allclose([bar.get_height() for bar in bars], law.pmf(np.arange(1, len(bars) + 1)))
    assert law.sf(len(bars)) <= 1e-3


def test_a_law_with_a_jump_shows_its_distribution_function(ax):
    law = Computed(lambda x: 1 - 0.8 * np.exp(-x), lambda n: 0.8, REPORT, atoms=([0], [0.2]))
    assert law.plot(ax).lines[0].get_ydata()[0] == pytest.approx(0.2)
    assert ax.get_ylabel() == "P(X ≤ x)"


def test_a_passage_that_may_never_end_has_a_finite_picture(ax):
    law = first_passage(CTMC([[0, 1, 1], [0, 0, 0], [0, 0, 0]]), [1]).law(0)
    assert 2 < law.plot(ax).lines[0].get_xdata()[-1] < 10


def test_new_axes_need_no_display_and_change_no_settings():
    before = dict(pyplot.rcParams)
    ax = chains.Deterministic(2.5).plot()
    pyplot.close(ax.figure)
    assert ax.lines[0].get_xydata().tolist() == [[2.5, 1]]
    assert dict(pyplot.rcParams) == before


def test_pictures_on_the_same_axes_differ_in_colour(ax):
    chains.Gamma(2, 1).plot(chains.Gamma(3, 1).plot(ax))
    assert len({line.get_color() for line in ax.lines}) == 2


def test_named_states_get_bars(ax):
    rendered(Distribution(np.array([0.5, 0.3, 0.2]), WEATHER.states, REPORT).plot(ax))
    assert [bar.get_height() for bar in ax.patches] == [0.5, 0.3, 0.2]
    assert ax.get_xticklabels()[0].get_text() == r"\$\frac\$"


def test_a_long_distribution_keeps_its_peak_and_its_smallest(ax):
    masses = np.full(100_000, 1e-6)
    masses[[12_345, 77_777]] = 0.9, 1e-300
    y = (
        Distribution(masses, line_of(100_000).states, REPORT)
        .plot(ax, log=True)
        .lines[0]
        .get_ydata()
    )
    assert (y.max(), y.min()) == (0.9, 1e-300)
    assert len(y) <= 4000


def test_curves_are_in_order_of_time_and_all_in_the_legend(ax):
    rows = np.array([[0.2, 0.3, 0.5], [1, 0, 0]])
    rendered(Trajectory(np.array([5.0, 0.0]), rows, WEATHER.states, REPORT).plot(ax=ax))
    assert ax.lines[0].get_xydata().tolist() == [[0, 1], [5, 0.2]]
    assert len(ax.get_legend().get_texts()) == 3


def test_a_heat_map_adds_up_over_the_other_fields(ax):
    states = DTMC(np.eye(30), [Place(k, b) for k in range(15) for b in (False, True)]).states
    trajectory = Trajectory(np.arange(4.0), np.full((4, 30), 1 / 30), states, REPORT)
    assert_allclose(trajectory.plot(ax=ax).collections[0].get_array(), np.full((15, 4), 1 / 15))
    assert ax.get_ylabel() == "customers"
    assert_allclose(trajectory.plot("busy", ax).lines[0].get_ydata(), 0.5)


@pytest.mark.parametrize("size", [5, 200_000])
def test_the_sparsity_pattern_counts_every_move(ax, size):
    image = line_of(size).plot(ax, kind="sparsity").images[0].get_array()
    assert image.sum() == 2 * (size - 1)
    assert len(image) <= 250


def test_a_diagram_shows_each_state_and_each_probability(ax):
    texts = {text.get_text() for text in rendered(WEATHER.plot(ax)).texts}
    assert {"plain", r"\$\frac\$", "0.8", "0.15", "0.05", "0.25", "0.5", "1"} <= texts


def test_a_timed_diagram_names_its_timers(ax):
    states = [Place(0, False), Place(1, True)]
    timer = Timer("$service$", 2, {states[0]: 0.75, states[1]: 0.25})
    rendered(TimedChain([[0, 3], [0, 0]], [None, timer], states).plot(ax))
    assert ax.get_legend().get_texts()[0].get_text().startswith(r"\$service\$: Deterministic")
    assert {"3", "0.75", "0.25"} <= {text.get_text() for text in ax.texts}


@pytest.mark.parametrize("matrix", [[[1]], np.eye(7), np.roll(np.eye(9), 1, axis=1)])
def test_diagrams_of_odd_shapes_keep_their_states_apart(ax, matrix):
    centres = [complex(*p.center) for p in DTMC(matrix).plot(ax).patches if hasattr(p, "center")]
    assert len(centres) == len(matrix)
    assert all(abs(a - b) > 0.4 for i, a in enumerate(centres) for b in centres[:i])


def test_refusals_name_the_remedy(ax):
    with pytest.raises(TooLarge, match='kind="sparsity"'):
        line_of(100).plot(ax, kind="diagram")
    with pytest.raises(ChainError, match="'diagram', 'sparsity'"):
        WEATHER.plot(ax, kind="pie")
