"""Transforms and Poisson weights, against arithmetic of higher precision."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from chains import (
    Deterministic,
    Discrete,
    Empirical,
    Exponential,
    Gamma,
    Geometric,
    HyperExponential,
    LogNormal,
    Pareto,
    PhaseType,
    Uniform,
    Weibull,
)
from chains.laws import as_law
from chains.laws.density import DensityLaw

POINTS = np.array([1e-7 + 1e-6j, 0.5, 0.2 - 3j, 1 + 40j, 0.01 + 3000j, 1e5j])
LAWS = [
    Exponential(2),
    Gamma(0.3, 2),
    Gamma(300.5, 200),
    Uniform(0.5, 1.5),
    LogNormal(0, 1.5),
    LogNormal(1, 0.02),
    Weibull(0.4, 1),
    Weibull(9, 2),
    Pareto(0.7, 1),
    Pareto(40, 2),
    HyperExponential([0.99, 0.01], [30, 0.05]),
    PhaseType([0.2, 0.8], [[-3, 2], [2, -2]]),
    Deterministic(3),
    Empirical([0, 0.1, 40]),
    Geometric(0.1),
    as_law(stats.beta(0.5, 0.5)),
    as_law(stats.lomax(1.5)),
    as_law(stats.weibull_min(0.5, loc=1)),
    as_law(stats.nbinom(3, 0.4)),
    as_law(stats.zipf(2.5)),
]


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(40):
        yield


@pytest.mark.parametrize(
    ("law", "transform"),
    [
        (Pareto(2.5, 1), lambda s: 2.5 * mp.expint(3.5, s)),
        (Pareto(0.5, 1), lambda s: 0.5 * mp.expint(1.5, s)),
        (Weibull(0.5, 1), lambda s: mp.sqrt(mp.pi / s / 4) * scaled_erfc(1 / mp.sqrt(4 * s))),
        (Weibull(2, 1), lambda s: 1 - s * mp.sqrt(mp.pi) / 2 * scaled_erfc(s / 2)),
        (Uniform(1, 3), lambda s: (mp.exp(-s) - mp.exp(-3 * s)) / (2 * s)),
        (Gamma(2.5, 2), lambda s: (1 + s / 2) ** -2.5),
        (as_law(stats.levy()), lambda s: mp.exp(-mp.sqrt(2 * s))),
        (as_law(stats.invgauss(0.5)), lambda s: mp.exp(2 - 2 * mp.sqrt(1 + s / 2))),
        (as_law(stats.triang(0.5, scale=2)), lambda s: (mp.expm1(-s) / s) ** 2),
    ],
    ids=lambda value: repr(value) if hasattr(value, "lst") else "",
)
def test_transforms_against_formulas(law, transform):
    exact = [transform(mp.mpc(s)) for s in POINTS]
    assert_allclose(law.lst(POINTS), [complex(value) for value in exact], rtol=0, atol=1e-13)
    assert_allclose(law.lst_complement(POINTS), [complex(1 - value) for value in exact], rtol=1e-12)
    assert law.lst(30.0) == pytest.approx(float(transform(mp.mpf(30))), rel=1e-12, abs=0)


def scaled_erfc(z):
    return mp.exp(z * z) * mp.erfc(z)


@pytest.mark.parametrize("law", LAWS[:12], ids=repr)
def test_transforms_against_integration_along_the_real_axis(law):
    points = POINTS.real + 1j * np.abs(POINTS.imag)
    assert_allclose(law.lst(points), DensityLaw._upper_transform(law, points, False), atol=1e-13)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_poisson_weights_have_the_transform_as_generating_function(law):
    rate, z = 0.9, np.array([0, 0.5, -0.6 + 0.5j])
    probs, tails = law.poisson_weights(rate, 200)
    powers = z[:, None] ** np.arange(200)
    assert_allclose(powers @ probs, law.lst(rate * (1 - z)), rtol=0, atol=1e-12)
    assert_allclose(powers @ tails * (1 - z), law.lst_complement(rate * (1 - z)), rtol=1e-12)
    assert_allclose(tails[:-1], tails[1:] + probs[1:], rtol=1e-11, atol=1e-280)


@pytest.mark.parametrize(
    ("law", "rate", "counts", "weight"),
    [
        (Deterministic(2), 5000, [8000, 10_000, 13_000], lambda k: poisson(k, 10_000)),
        (Uniform(0, 1), 2, [0, 50, 150], lambda k: mp.gammainc(k + 1, 0, 2, True) / 2),
        (Uniform(1, 2), 400, [0, 600, 1500], lambda k: mp.gammainc(k + 1, 400, 800, True) / 400),
        (Weibull(1, 1), 100, [0, 60_000], lambda k: (mp.mpf(100) / 101) ** k / 101),
        (Gamma(0.5, 1), 1, [0, 800], lambda k: mp.binomial(k - 0.5, k) / mp.mpf(2) ** (k + 0.5)),
        (
            Pareto(2.5, 1),
            1,
            [0, 100, 150_000],
            lambda k: 2.5 * mp.gammainc(k - 2.5, 1) / mp.factorial(k),
        ),
        (LogNormal(0, 1.5), 0.25, [3000, 120_000], lambda k: lognormal_weight(k, 0.25, 1.5)),
    ],
    ids=lambda value: repr(value) if hasattr(value, "lst") else "",
)
def test_poisson_weights_keep_their_digits_far_out(law, rate, counts, weight):
    probs = law.poisson_weights(rate, counts[-1] + 1)[0]
    assert_allclose(probs[counts], [float(weight(k)) for k in counts], rtol=2e-12)


def poisson(k, mean):
    return mp.exp(k * mp.log(mean) - mean - mp.loggamma(k + 1))


def lognormal_weight(k, rate, sigma):
    """The trapezoidal rule in log x, which is exact to 30 digits at this step."""
    step = 1 / mp.sqrt(k) / 2
    logs = [mp.log(k / rate) + step * j for j in range(-30, 31)]
    return step * sum(poisson(k, rate * mp.exp(u)) * mp.npdf(u, 0, sigma) for u in logs)


def test_no_events_without_a_rate():
    assert_allclose(LogNormal(0, 1).poisson_weights(0, 3), [[1, 0, 0], [0, 0, 0]])
    assert LogNormal(0, 1).lst(0) == 1


def test_a_long_geometric_law_needs_few_nodes():
    law = Geometric(5e-3)
    nodes, weights = law.quadrature(breaks=[77.5, 1000])
    assert len(nodes) < 5000
    assert weights[nodes > 1000].sum() == pytest.approx(law.sf(1000), rel=1e-14)
    listed = Discrete(*law.atoms()).poisson_weights(1e-3, 20)
    assert_allclose(law.poisson_weights(1e-3, 20), listed, rtol=1e-13)
