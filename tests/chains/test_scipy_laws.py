"""scipy.stats distributions as laws."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from builders import MG1
from chains import (
    ChainError,
    Deterministic,
    Discrete,
    Empirical,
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


class Rated(stats.rv_continuous):
    rate = 1.0

    def _pdf(self, x):
        return self.rate * np.exp(-self.rate * x)


class Bump(stats.rv_continuous):
    """An exponential time, or with probability `weight` a nearly constant one."""

    def __init__(self, centre, width, weight):
        super().__init__(a=0)
        self.centre, self.width, self.weight = centre, width, weight

    def _pdf(self, x):
        bump = np.exp(-(((x - self.centre) / self.width) ** 2) / 2) / math.sqrt(2 * math.pi)
        return (1 - self.weight) * np.exp(-x) + self.weight * bump / self.width


class BumpWithCdf(Bump):
    def _cdf(self, x):
        bump = special.ndtr((x - self.centre) / self.width)
        return (1 - self.weight) * -np.expm1(-x) + self.weight * bump


class DiscretePareto(stats.rv_discrete):
    def _pmf(self, k, power):
        return k**-power - (k + 1) ** -power


class ByMean(Gamma):
    def __init__(self, mean, name):
        super().__init__(4, 4 / mean)
        self._set(name=name)


def assert_pollaczek_khinchine(given):
    rate = 0.5 / given.mean()
    wait = MG1(rate, given).stationary().mean_waiting_time
    assert wait == pytest.approx(rate * given.moment(2), rel=1e-11)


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


def test_laws_are_equal_only_if_they_are_the_same():
    def histogram(*heights):
        return as_law(stats.rv_histogram((heights, np.arange(7.0)), density=False))

    first, second = histogram(50, 30, 12, 0, 8, 0), histogram(50, 30, 12, 4, 0, 4)
    assert first != second and first == histogram(50, 30, 12, 0, 8, 0)
    assert hash(first) == hash(pickle.loads(pickle.dumps(first)))
    assert as_law(stats.lomax(3)) == as_law(stats.lomax(c=3.0)) != as_law(stats.lomax(3 + 1e-15))
    assert as_law(Bump(5, 0.01, 1e-3)) != as_law(Bump(6, 0.01, 1e-3))
    assert as_law(DiscretePareto(a=1)(3.5)) != as_law(DiscretePareto(a=1)(3.50001))


def test_two_histograms_get_their_own_weights():
    for heights in [50, 30, 12, 0, 8, 0], [50, 30, 12, 4, 0, 4]:
        assert_pollaczek_khinchine(stats.rv_histogram((heights, np.arange(7.0)), density=False))


def test_a_law_keeps_the_attributes_that_it_was_given_with():
    given = Rated(a=0)
    given.rate = 2.0
    first = as_law(given)
    given.rate = 4.0
    assert_allclose([first.mean(), as_law(given).mean()], [0.5, 0.25], rtol=1e-13)


def test_a_law_whose_code_changes_is_noticed(monkeypatch):
    first = as_law(Rated(a=0))
    assert first.mean() == pytest.approx(1)
    sent = pickle.dumps(first)
    hash(first)
    monkeypatch.setattr(Rated, "rate", 3.0)
    assert as_law(Rated(a=0)) != first
    for law in first, pickle.loads(sent):
        with pytest.raises(InvalidModel, match="has changed since"):
            law.poisson_weights(1, 10)


def test_a_subclass_of_our_laws_is_compared_and_pickled_whole():
    law = ByMean(2.0, "short")
    assert law == ByMean(2.0, "short") != ByMean(2.0, "long")
    copy = pickle.loads(pickle.dumps(law))
    assert copy == law and copy.mean() == 2 and copy.name == "short"


@pytest.mark.parametrize(("far", "weight"), [(5, 0.01), (1e4, 1e-8), (1e7, 1e-20)])
def test_mixtures_with_narrow_and_rare_parts(far, weight):
    parts = [stats.Normal(mu=1, sigma=0.02), stats.Normal(mu=far, sigma=0.01)]
    given = stats.Mixture(parts, weights=[1 - weight, weight])
    assert_pollaczek_khinchine(given)
    assert as_law(given).sf(far) == pytest.approx(weight / 2, rel=1e-12, abs=0)


def test_a_normal_variable_survives_pickling():
    law = as_law(stats.truncate(stats.Normal(mu=3, sigma=0.5), lb=0))
    assert pickle.loads(pickle.dumps(law)).mean() == law.mean() == pytest.approx(3)


def test_a_rare_heavy_part_makes_a_moment_infinite():
    heavy = stats.make_distribution(stats.pareto)(b=1.5)
    law = as_law(stats.Mixture([stats.Uniform(a=0, b=1), heavy], weights=[1 - 1e-12, 1e-12]))
    assert law.mean() == pytest.approx(0.5 + 2.5e-12, rel=1e-14) and law.moment(2) == math.inf


@pytest.mark.parametrize(
    "given",
    [BumpWithCdf(5, 1e-4, 0.01), BumpWithCdf(1e4, 0.01, 1e-8), Bump(5, 1e-3, 0.01)],
    ids=["narrow", "rare", "no cdf"],
)
def test_narrow_parts_of_a_users_class_are_found(given):
    law, weight = as_law(given), given.weight
    second = 2 * (1 - weight) + weight * (given.centre**2 + given.width**2)
    assert law.moment(2) == pytest.approx(second, rel=1e-12)
    assert law.sf(given.centre) == pytest.approx(
        (1 - weight) * math.exp(-given.centre) + weight / 2, rel=1e-11, abs=0
    )


def test_a_part_that_cannot_be_found_is_not_ignored():
    with pytest.raises(InvalidModel, match=r"integrates to 0\.99999999 .*define its cdf"):
        as_law(Bump(1e4, 1e-8, 1e-8)).mean()


def test_a_density_is_held_to_the_moments_of_its_class():
    class Misstated(Rated):
        def _munp(self, n):
            return 1.001 * math.factorial(n)

    with pytest.raises(InvalidModel, match=r"moment 1, which its class says is 1\.001"):
        as_law(Misstated(a=0)).mean()


@pytest.mark.parametrize("power", [3.05, 3.5, 6])
def test_power_tails_of_lattices_keep_their_digits(power):
    law, k = as_law(stats.zipf(power)), np.array([3, 1e3, 65535, 65536, 1e5, 1e9, 1e30])
    for n in range(3):
        want = special.zeta(power - n, k + 1) / special.zeta(power)
        assert_allclose(law.partial_moment(n, k), want, rtol=1e-12)


@pytest.mark.parametrize(
    ("given", "moments"),
    [
        (stats.zipf(3.5), special.zeta([2.5, 1.5]) / special.zeta(3.5)),
        (DiscretePareto(a=1)(3), (special.zeta(3), 2 * special.zeta(2) - special.zeta(3))),
    ],
)
def test_queues_with_long_tailed_lattice_services(given, moments):
    rate = 0.5 / moments[0]
    steady = MG1(rate, given).stationary()
    assert steady.mean_waiting_time == pytest.approx(rate * moments[1], rel=1e-11)


def test_poisson_weights_of_a_lattice_that_is_too_long_to_list():
    law = as_law(stats.nbinom(1, 1e-6, loc=1))
    assert_allclose(law.poisson_weights(1e-6, 50), Geometric(1e-6).poisson_weights(1e-6, 50), 1e-11)


def test_a_pmf_that_has_lost_its_tail_is_refused():
    class FromCdf(stats.rv_discrete):
        def _cdf(self, k):
            return 1 - (k + 1.0) ** -2.5

    with pytest.raises(ChainError, match="without a subtraction"):
        as_law(FromCdf(a=1)).moment(2)


def test_masked_samples_are_left_out():
    assert Empirical(np.ma.array([1, 2, -300.0], mask=[0, 0, 1])) == Empirical([1, 2])
    with pytest.raises(InvalidModel, match="masked"):
        Discrete(np.ma.array([1, 2], mask=[0, 1]), [0.5, 0.5])


def test_timedeltas_are_refused_with_how_to_convert_them():
    spans = pd.to_timedelta([1, 2, 3], unit="s")
    for samples in spans, pd.Series(spans), spans.to_numpy(), list(spans), list(spans.to_numpy()):
        with pytest.raises(InvalidModel, match="total_seconds"):
            Empirical(samples)
    for call in as_law, Deterministic, Exponential(1).sf:
        for span in spans[0], spans.to_numpy()[0]:
            with pytest.raises(ChainError, match="total_seconds"):
                call(span)


def test_series_are_matched_by_label():
    times, shares = pd.Series({"a": 1.0, "b": 5.0}), pd.Series({"b": 0.1, "a": 0.9})
    assert Discrete(times, shares) == Discrete([1, 5], [0.9, 0.1])
