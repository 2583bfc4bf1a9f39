"""scipy.stats distributions as laws."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from chains import (
    Deterministic,
    Discrete,
    Erlang,
    Exponential,
    Gamma,
    Geometric,
    InvalidModel,
    LogNormal,
    Pareto,
    Uniform,
    Weibull,
)
from chains.laws import as_law


class OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return x * np.exp(-x)


class HalfDensity(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-x) / 2

    def _cdf(self, x):
        return -np.expm1(-x)


@pytest.mark.parametrize(
    ("given", "law"),
    [
        (np.int64(2), Deterministic(2)),
        (stats.expon(scale=4), Exponential(0.25)),
        (stats.gamma(3, 0, 0.5), Erlang(3, 2)),
        (stats.chi2(df=1), Gamma(0.5, 0.5)),
        (stats.uniform(1, 2), Uniform(1, 3)),
        (stats.lognorm(s=1.5), LogNormal(0, 1.5)),
        (stats.weibull_min(2, scale=3), Weibull(2, 3)),
        (stats.pareto(2.5, scale=2), Pareto(2.5, 2)),
        (stats.geom(0.3), Geometric(0.3)),
        (stats.randint(1, 3, loc=2), Discrete([3, 4], [0.5, 0.5])),
        (stats.rv_discrete(values=([1.5, 4], [0.25, 0.75])), Discrete([1.5, 4], [0.25, 0.75])),
    ],
)
def test_known_families_become_ours(given, law):
    assert as_law(given) == law


@pytest.mark.parametrize(
    "given",
    [
        stats.expon(2, 3),
        stats.rayleigh(scale=2),
        stats.pareto(4, loc=-1),
        stats.truncnorm(-2, np.inf, loc=2),
        stats.beta(0.4, 0.6, loc=1, scale=2),
        stats.burr12(2, 3),
        stats.rv_histogram(([1, 3, 0, 2], [0, 1, 2, 3, 4.0]), density=True)(),
        stats.poisson(3, loc=1),
        stats.zipf(4.5),
    ],
    ids=lambda given: given.dist.name,
)
def test_other_families_keep_their_law(given):
    law, x = as_law(given), given.ppf([0.01, 0.3, 0.9, 0.9999])
    assert_allclose([law.cdf(x), law.sf(x)], [given.cdf(x), given.sf(x)], rtol=1e-9)
    assert_allclose([law.mean(), law.var()], [given.mean(), given.var()], rtol=1e-10)
    nodes, weights = law.quadrature(upto=100)
    assert_allclose([weights.sum(), weights @ nodes], [1, given.mean()], rtol=1e-10)


def test_the_newer_random_variables():
    law = as_law(stats.exp(stats.Normal()))
    assert_allclose(
        law.poisson_weights(1, 500), LogNormal(0, 1).poisson_weights(1, 500), rtol=1e-11
    )
    assert as_law(stats.Uniform(a=1, b=3)).var() == pytest.approx(1 / 3)


def test_a_class_with_only_a_density():
    law = as_law(OnlyDensity(a=0))
    assert law.origin_power == 2
    assert law.sf(200) == pytest.approx(Erlang(2, 1).sf(200), rel=1e-12, abs=0)
    assert law.lst(1 + 9j) == pytest.approx(Erlang(2, 1).lst(1 + 9j), abs=1e-14)


def test_heavy_tails_have_the_right_moments():
    assert as_law(stats.lomax(2.01)).moment(2) == pytest.approx(2 / 1.01 / 0.01, rel=1e-9)
    assert as_law(stats.fisk(2)).var() == as_law(stats.lomax(1)).mean() == math.inf
    assert as_law(stats.zipf(2.5)).var() == math.inf


def test_a_lattice_with_a_fractional_shift_finds_its_own_atoms():
    law = as_law(stats.poisson(3, loc=0.1))
    values, probs = law.atoms(20)
    assert_allclose(probs, stats.poisson(3).pmf(np.arange(20)))
    assert_allclose(law.cdf(values), np.cumsum(probs))


def test_corners_are_known():
    assert as_law(stats.triang(0.25, loc=1, scale=4)).kinks().tolist() == [1, 2, 5]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (stats.norm(1, 1), "negative with probability 0.159"),
        (stats.expon(loc=-1), "negative"),
        (stats.gamma(-1), "outside the range"),
        (stats.expon(scale=0), "outside the range"),
        (stats.gamma([1, 2]), "arrays"),
        (stats.gamma, "give its parameters"),
        (stats.multivariate_normal([0, 0]), "one number"),
        (stats.poisson(0), "always 0"),
    ],
)
def test_what_is_no_time_is_refused(given, words):
    with pytest.raises(InvalidModel, match=f"service: .*{words}"):
        as_law(given, "service")


def test_a_density_that_loses_mass_is_refused():
    with pytest.raises(InvalidModel, match=r"integrates to 0\.5"):
        as_law(HalfDensity(a=0)).mean()


def test_the_far_tail_of_a_lattice_is_not_listed():
    assert as_law(stats.zipf(3.5)).sf(1e12) == pytest.approx(
        special.zeta(3.5, 1e12 + 1) / special.zeta(3.5), rel=1e-9, abs=0
    )
    last = as_law(stats.poisson(2)).isf(1e-18)
    assert stats.poisson(2).sf(last) <= 1e-18 < stats.poisson(2).sf(last - 1)
