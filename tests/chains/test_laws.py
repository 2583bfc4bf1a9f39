"""The input laws, against scipy.stats and against their own other methods."""

import copy
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from chains import (
    ChainError,
    Deterministic,
    Discrete,
    Empirical,
    Erlang,
    Exponential,
    Gamma,
    Geometric,
    HyperExponential,
    InvalidModel,
    LogNormal,
    Pareto,
    PhaseType,
    TooLarge,
    Uniform,
    Weibull,
)
from chains.laws import as_law

shapes = st.floats(0.3, 8)
units = st.sampled_from([1e-6, 0.01, 1.0, 7.0, 1e6])


@st.composite
def twins(draw):
    """A law, and the same law in scipy.stats."""
    a, unit = draw(shapes), draw(units)
    k = math.ceil(a)
    return draw(
        st.sampled_from(
            [
                (Exponential(1 / unit), stats.expon(scale=unit)),
                (Erlang(k, 1 / unit), stats.erlang(k, scale=unit)),
                (Gamma(a, 1 / unit), stats.gamma(a, scale=unit)),
                (Uniform(a * unit, (a + 2) * unit), stats.uniform(a * unit, 2 * unit)),
                (LogNormal(math.log(unit), a / 4), stats.lognorm(a / 4, scale=unit)),
                (Weibull(a, unit), stats.weibull_min(a, scale=unit)),
                (Pareto(a + 3, unit), stats.pareto(a + 3, scale=unit)),
                (PhaseType(*Erlang(k, 1 / unit).phase_type()), stats.erlang(k, scale=unit)),
                (Geometric(0.25 / a), stats.geom(0.25 / a)),
            ]
        )
    )


def every_law(a, unit):
    return [
        Exponential(1 / unit),
        Gamma(a, 1 / unit),
        Uniform(0, a * unit),
        Uniform(unit, (1 + a) * unit),
        LogNormal(math.log(unit), a / 5),
        Weibull(a, unit),
        Pareto(a + 2.5, unit),
        HyperExponential([0.9, 0.1], [10 / unit, 0.1 * a / unit]),
        PhaseType([0.2, 0.8], np.array([[-a - 1, a], [2, -3]]) / unit),
        Deterministic(a * unit),
        Discrete([0, unit, a * unit], [0.2, 0.3, 0.5]),
        Empirical(np.array([1, 1, a, 9]) * unit),
        as_law(stats.gamma(a, loc=unit, scale=unit)),
        as_law(stats.fisk(a + 2.5, scale=unit)),
        as_law(stats.triang(a / 9, loc=unit, scale=unit)),
        Geometric(0.25 / a),
        as_law(stats.poisson(a)),
    ]


EXAMPLES = every_law(0.7, 1.0)
each_family = pytest.mark.parametrize(
    "family", range(len(EXAMPLES)), ids=[repr(law)[:24] for law in EXAMPLES]
)
laws = st.builds(
    lambda a, unit, family: every_law(a, unit)[family],
    shapes,
    units,
    st.integers(0, len(EXAMPLES) - 1),
)


@given(twins(), st.lists(st.floats(1e-6, 1 - 1e-6), min_size=1, max_size=5))
def test_methods_agree_with_scipy(pair, levels):
    law, twin = pair
    x = twin.ppf(levels)
    mass = "pmf" if law.discrete else "pdf"
    for name in "cdf", "sf", mass:
        assert_allclose(getattr(law, name)(x), getattr(twin, name)(x), rtol=1e-8)
    assert_allclose(law.ppf(levels), x, rtol=1e-8)
    assert_allclose([law.mean(), law.var()], [twin.mean(), twin.var()], rtol=1e-11)
    assert_allclose(law.moment(3), twin.moment(3), rtol=1e-10)
    assert_allclose(law.support(), twin.support(), rtol=1e-15)


@given(laws, st.floats(1e-4, 1 - 1e-4))
def test_quantiles_invert_the_cdf(law, level):
    for x in law.ppf(level), law.isf(1 - level):
        assert law.cdf(x * (1 + 1e-9)) >= level - 1e-12
        assert law.cdf(x * (1 - 1e-9) - 1e-300) <= level + 1e-12
        assert law.cdf(x) + law.sf(x) == pytest.approx(1, abs=1e-14)


@given(laws, st.floats(0.05, 0.95))
def test_quadrature_gives_the_moments_and_their_parts(law, level):
    cut = law.ppf(level)
    nodes, weights = law.quadrature(breaks=[cut])
    assert (weights > 0).all()
    assert (np.diff(nodes) >= 0).all()
    for n in range(3):
        terms = weights * nodes**n
        assert_allclose(terms.sum(), law.moment(n), rtol=1e-12)
        assert_allclose(terms[nodes > cut].sum(), law.partial_moment(n, cut), rtol=1e-11)


@each_family
def test_quadrature_follows_a_function_on_its_scale(family):
    law = EXAMPLES[family]
    nodes, weights = law.quadrature(scale=1 / 40, upto=80)
    assert_allclose(weights @ np.exp(-(0.5 + 40j) * nodes), law.lst(0.5 + 40j), rtol=0, atol=1e-13)


@each_family
def test_quadrature_of_low_degree_is_as_good_on_polynomials(family):
    law, breaks = EXAMPLES[family], np.linspace(0, 3, 2001)
    results = []
    for degree in None, 2:
        nodes, weights = law.quadrature(breaks=breaks, degree=degree)
        ripple = (nodes - breaks[np.searchsorted(breaks, nodes, "right") - 1]) / breaks[1]
        results.append(weights @ np.where(nodes < 3, ripple**2, 0))
    assert results[1] == pytest.approx(results[0], abs=1e-12)


@each_family
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_time_changes_nothing(family, unit):
    law, scaled = EXAMPLES[family], every_law(0.7, unit)[family]
    unit = 1 if scaled == law else unit  # the lattice laws have no unit
    s = np.array([1e-9, 0.3 + 2j, 0.1 + 50j])
    assert_allclose(scaled.lst(s / unit), law.lst(s), rtol=0, atol=1e-13)
    assert_allclose(
        scaled.poisson_weights(0.8 / unit, 60), law.poisson_weights(0.8, 60), rtol=1e-11
    )
    assert scaled.origin_power == law.origin_power


@each_family
def test_random_values_follow_the_law(family):
    law = EXAMPLES[family]
    values = law.rvs(4000, random_state=family)
    points = law.ppf([0.1, 0.5, 0.9])
    assert_allclose((values[:, None] <= points).mean(axis=0), law.cdf(points), atol=0.03)
    assert_allclose(values, law.rvs(4000, np.random.default_rng(family)), rtol=0)
    assert isinstance(law.rvs(), float)


@each_family
def test_laws_are_values(family):
    law, again = EXAMPLES[family], every_law(0.7, 1.0)[family]
    assert law == again == pickle.loads(pickle.dumps(law)) == copy.deepcopy(law)
    assert hash(law) == hash(again)
    assert [other == law for other in EXAMPLES].count(True) == 1
    with pytest.raises(AttributeError, match="immutable"):
        law.rate = 2


@each_family
def test_shapes_and_far_points(family):
    law = EXAMPLES[family]
    assert type(law.cdf(1)) is float
    assert law.sf(np.ones((2, 3))).shape == (2, 3)
    assert law.cdf([]).shape == (0,)
    assert law.cdf([-np.inf, -1, 1e300, np.inf]).tolist() == [0, 0, 1, 1]
    assert law.pmf([-1, 0.123, np.inf]).tolist() == [0, 0, 0]
    assert tuple(law.ppf([0, 1])) == law.support()


def test_infinite_moments_are_inf():
    assert Pareto(1, 1).mean() == Pareto(2, 1).var() == Pareto(2.5, 1).moment(3) == math.inf
    assert Pareto(2, 1).partial_moment(2, 10) == math.inf
    assert Pareto(2, 1).partial_moment(1, 10) == pytest.approx(0.2)


def test_phase_type_against_the_matrix_exponential():
    alpha, T = np.array([0.2, 0.8, 0]), np.array([[-3.0, 1, 1], [0, -2, 2], [0.5, 0, -1]])
    law = PhaseType(alpha, T)
    for x in 0.01, 1, 30:
        assert law.sf(x) == pytest.approx((alpha @ linalg.expm(T * x)).sum(), rel=1e-12)
    assert law.origin_power == 1
    assert PhaseType([0, 1, 0], T).origin_power == 2


def test_a_stiff_phase_type_law_keeps_its_digits():
    law = PhaseType([1, 0], [[-1e9, 1e9], [0, -1e-3]])
    assert law.sf(1e5) == pytest.approx(math.exp(-100) / (1 - 1e-12), rel=1e-11, abs=0)
    assert law.cdf(1e-15) == pytest.approx(1e6 * 1e-30 / 2, rel=1e-6, abs=0)


def test_atoms_kinks_and_the_origin():
    values, probs = Empirical([2, 1, 2, 5]).atoms(upto=2)
    assert (values.tolist(), probs.tolist()) == ([1, 2], [0.25, 0.5])
    assert_allclose(Geometric(0.5).atoms(3.5), [[1, 2, 3], [0.5, 0.25, 0.125]])
    assert Geometric(0.5).atoms()[1][-1] < 1e-300
    assert_allclose(Geometric(1).atoms(), [[1], [1]])
    assert len(Gamma(2, 1).atoms()[0]) == len(Gamma(2, 1).kinks()) == 0
    assert Uniform(1, 2).kinks().tolist() == [1, 2]
    powers = [law.origin_power for law in (Gamma(0.5, 1), Uniform(0, 1), LogNormal(0, 1))]
    assert powers == [0.5, 1, math.inf]
    assert Gamma(2.5, 1).phase_type() is None


def test_reprs_can_be_typed_back():
    for law in EXAMPLES[:12]:
        assert eval(repr(law)) == law
    assert repr(Empirical(range(1000))) == "Empirical(samples=<1,000 numbers>)"


def test_the_callers_arrays_are_neither_kept_nor_changed():
    values, probs = np.array([2.0, 1.0]), np.array([0.25, 0.75])
    law = Discrete(values, probs)
    values[0] = 9
    assert law.mean() == 1.25
    assert probs.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Exponential(0), "rate = 0 .* positive"),
        (lambda: Exponential("2"), "rate = '2'"),
        (lambda: Exponential(True), "rate = True"),
        (lambda: Exponential(10**400), "rate = 1000"),
        (lambda: Deterministic(math.inf), "value = inf"),
        (lambda: Erlang(2.5, 1), "k = 2.5 .* whole"),
        (lambda: Gamma(math.nan, 1), "shape = nan"),
        (lambda: Uniform(2, 1), "high = 1 .* above low = 2"),
        (lambda: Uniform(-1, 1), r"low = -1 .* \[0, inf\)"),
        (lambda: LogNormal(0, -1), "sigma = -1"),
        (lambda: Weibull(1, 0), "scale = 0"),
        (lambda: Pareto(-2, 1), "shape = -2"),
        (lambda: Geometric(1.5), r"p = 1.5 .* \(0, 1\]"),
        (lambda: HyperExponential([0.5, 0.4], [1, 2]), "probs sum to 0.9"),
        (lambda: HyperExponential([1], [1, 2]), "1 entries for 2 rates"),
        (lambda: HyperExponential([0.5, 0.5], [1, 0]), r"rates\[1\] = 0"),
        (lambda: Discrete([1, -2], [0.5, 0.5]), r"values\[1\] = -2"),
        (lambda: Discrete([1, 2], [1.5, -0.5]), r"probs\[1\] = -0.5"),
        (lambda: Empirical([]), "non-empty"),
        (lambda: Empirical([1, math.nan]), r"samples\[1\] = nan"),
        (lambda: Empirical([0, 0]), "all 0"),
        (lambda: PhaseType([1, 0], [[-1, 2], [0, -1]]), "row sum"),
        (lambda: PhaseType([1, 0], [[-1, 1], [1, -1]]), "never ends"),
        (lambda: PhaseType([1], [[-1, 0]]), "square"),
        (lambda: as_law(-1, "service"), "service = -1"),
        (lambda: as_law([1, 2], "service"), r"service = \[1, 2\].*Empirical"),
    ],
)
def test_bad_parameters_are_named(make, words):
    with pytest.raises(InvalidModel, match=words):
        make()


def test_bad_arguments_are_refused():
    law = Exponential(1)
    for call, argument in (law.cdf, math.nan), (law.sf, "x"), (law.ppf, 1.5), (law.moment, 0.5):
        with pytest.raises(ChainError, match=str(argument)):
            call(argument)
    with pytest.raises(ChainError, match="real part"):
        law.lst(-1)
    with pytest.raises(TooLarge):
        law.poisson_weights(1, 10**12)
    with pytest.raises(TooLarge):
        Geometric(1e-9).atoms()
