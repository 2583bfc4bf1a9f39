"""Laws that every transient result obeys, and each part against a plain version."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from chains import CTMC, DTMC, limits
from chains.numerics.poisson import poisson_window
from solvers import accumulated_reward, stationary, transient
from solvers.transients import steppers
from solvers.transients.ozaki import Precision
from solvers.transients.process import Process
from solvers.transients.resolvents import Resolvents
from solvers.transients.steppers import CompiledStepper, ExtendedStepper
from support.matrices import generator, independent, mm1, random_rates, tandem

TOLS = st.sampled_from([None, 1e-4, 1e-13])


def magnitudes(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def rate_matrices(draw, orders=8):
    size = draw(st.integers(2, 4))
    entries = st.one_of(st.just(0.0), magnitudes(-orders, 0), magnitudes(-1, 0))
    rates = np.array(draw(st.lists(entries, min_size=size**2, max_size=size**2)))
    return rates.reshape(size, size) * (1 - np.eye(size))


def worst_set(found, exact):
    errors = [mpmath.mpf(x) - y for x, y in zip(found.tolist(), exact, strict=True)]
    return max(sum(e for e in errors if e > 0), -sum(e for e in errors if e < 0))


@given(rate_matrices(orders=30), magnitudes(-3, 14), TOLS)
def test_the_bound_covers_the_error_in_continuous_time(rates, t, tol):
    size, result = len(rates), transient(CTMC(rates), 0, t, tol)
    earned = accumulated_reward(CTMC(rates), 0, {1: 1.0}, t, tol)
    with mpmath.workdps(50):
        bordered = mpmath.matrix(np.pad(rates, (0, 1)).tolist())
        for i in range(size):
            bordered[i, i] = -sum(bordered[i, :])
        bordered[1, size] = 1
        *exact, exactly_earned = mpmath.expm(bordered * t)[0, :]
        assert worst_set(result.probabilities, exact) <= result.report.error <= (tol or 1e-12)
        assert abs(float(earned) - exactly_earned) <= earned.report.error * t
    assert result.report.proven and result.probabilities.min() >= 0


@given(rate_matrices(orders=20), magnitudes(0, 20).map(int), st.booleans(), TOLS)
def test_the_bound_covers_the_error_in_discrete_time(weights, steps, lazy, tol):
    chain = DTMC(weights + np.diag(lazy | ~weights.any(axis=1)), normalize=True)
    result = transient(chain, 0, steps, tol)
    with mpmath.workdps(60):
        P = mpmath.matrix(chain.matrix.toarray().tolist())
        for i in range(P.rows):
            P[i, :] /= sum(P[i, :])
        assert worst_set(result.probabilities, list((P**steps)[0, :])) <= result.report.error
    assert result.report.error <= (tol or 1e-12)


@given(rate_matrices(), magnitudes(-2, 9), st.floats(0.5, 1))
def test_chapman_kolmogorov(rates, t, share):
    chain, first = CTMC(rates), t * share
    there = transient(chain, 0, first)
    onward, at_once = transient(chain, there, t - first), transient(chain, 0, t)
    errors = sum(result.report.error for result in (there, onward, at_once))
    assert np.abs(onward.probabilities - at_once.probabilities).max() <= 2 * errors


@given(rate_matrices(orders=4))
def test_the_long_run_is_the_stationary_law(rates):
    chain = CTMC(rates)
    limit = stationary(chain, initial=0).probabilities
    np.testing.assert_allclose(transient(chain, 0, 1e20).probabilities, limit, atol=1e-12)


@given(rate_matrices(), magnitudes(-2, 9), st.integers(-600, 600), st.randoms())
def test_numbering_and_the_unit_of_time_do_not_matter(rates, t, exponent, random):
    order, unit = np.array(random.sample(range(len(rates)), len(rates))), 2.0**exponent
    other = transient(CTMC(rates[np.ix_(order, order)] * unit, states=order), 0, t / unit)
    expected = transient(CTMC(rates), 0, t).probabilities[order]
    np.testing.assert_allclose(other.probabilities, expected, atol=2e-12)


@given(magnitudes(-12, 9), magnitudes(-290, -10))
def test_the_poisson_window_leaves_out_less_than_its_floor(mean, floor):
    (first,), (last,) = poisson_window(np.array([mean]), floor)
    assert stats.poisson.cdf(first - 1, mean) <= floor
    assert stats.poisson.sf(last - 2, mean) <= floor


@pytest.mark.parametrize("places", [2, 3, 6])
def test_digits_multiply_within_their_error(places):
    P = np.random.default_rng(places).random((6, 6)) ** 30
    P /= P.sum(axis=1, keepdims=True)
    precision, exactly = Precision(6, places), np.vectorize(Fraction, otypes=[object])
    square = precision.multiply(precision.split(P), precision.split(P))
    fourth = sum(map(exactly, precision.multiply(square, square)))
    errors = fourth - np.linalg.matrix_power(exactly(P), 4)
    assert np.abs(errors).sum(axis=1).max() <= 3 * precision.error


def unrepeated(rates):
    """Keep a third of the moves, at random rates."""
    random = np.random.default_rng(0)
    rates.data = random.random(rates.nnz) * (random.random(rates.nnz) < 1 / 3)
    return rates


SHAPES = {
    "line": mm1(700),
    "grid": tandem(23),
    "seven diagonals": independent(mm1(7), mm1(9), mm1(11)),
    "scattered": random_rates(500),
    "long rows": random_rates(200, moves_per_state=40),
}
LAYOUTS = SHAPES | {
    "diagonals that change along the way": sparse.block_diag(
        [tandem(9), random_rates(150), independent(mm1(5), mm1(4), mm1(7)), tandem(14)], "csr"
    ),
    "no two pieces alike": unrepeated(independent(*[mm1(3)] * 7)),
}


@pytest.mark.parametrize("rates", LAYOUTS.values(), ids=LAYOUTS)
def test_the_stepping_kernels_against_scipy(rates):
    process, size = Process(CTMC(rates)), rates.shape[0]
    random = np.random.default_rng(0)
    weights, values = random.random((3, 7)), random.random((size, 2))
    results = []
    for stepper in CompiledStepper(process, 1e-30), ExtendedStepper(process, 1e-30):
        sums = np.zeros((3, size), stepper.dtype)
        for start in size - 1, size // 3:  # the second run finds the first one's leavings
            stepper.restart(np.eye(1, size, start)[0])
            stepper.skip(41, lambda steps: None)
            stepper.gather(weights[0], sums[0], chance=1)
            stepper.take(7, chance=1)
            stepper.blend(weights, sums)
        results.append(np.append(sums, stepper.project(values)).astype(float))
    np.testing.assert_allclose(*results, rtol=1e-13, atol=1e-28)


def irregular_band(size):
    sources = np.repeat(np.arange(size), 3)
    targets = np.clip(sources + np.random.default_rng(0).integers(-150, 90, 3 * size), 0, size - 1)
    return sparse.csr_array((1.0 * (sources != targets), (sources, targets)), shape=(size, size))


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("rates", [tandem(150), irregular_band(20_000)], ids=["diagonals", "rows"])
def test_several_steps_in_a_pass_change_no_bit(rates, threads, monkeypatch):
    chain, size = CTMC(rates), rates.shape[0]
    questions = [(start, t) for start in (size // 2, np.full(size, 1 / size)) for t in (9, [2, 9])]

    def answers():
        return np.vstack([transient(chain, *question).probabilities for question in questions])

    monkeypatch.setattr(steppers, "_WORK_WORTH_THREADS", np.inf)
    step_by_step = answers()
    monkeypatch.setattr(steppers, "_WORK_WORTH_THREADS", 1)
    with limits(threads=threads):
        assert np.array_equal(answers(), step_by_step)


@pytest.mark.parametrize("rates", SHAPES.values(), ids=SHAPES)
def test_the_resolvent_kernels_against_a_dense_solve(rates):
    resolvents, shift = Resolvents(Process(CTMC(rates)), np.inf), 2 + 5j
    order = resolvents.order
    matrix = (shift * sparse.eye_array(len(order)) - 3 * generator(rates)).toarray()
    x = np.random.default_rng(0).random(len(order))
    found = resolvents.solve(resolvents.factors(shift, 3.0), x)
    np.testing.assert_allclose(found @ matrix[np.ix_(order, order)], x, atol=1e-13)
    # A general LU would lose this leak altogether.
    found = resolvents.solve(resolvents.factors(shift, 1e20), x)
    assert found.sum() * shift == pytest.approx(x.sum(), rel=1e-13)
