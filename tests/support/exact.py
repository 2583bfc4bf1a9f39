"""Random small chains, and their answers by Gauss-Jordan elimination in exact fractions."""

from fractions import Fraction

import numpy as np
from hypothesis import strategies as st


@st.composite
def rate_matrices(draw, shape="any"):
    """Rates over 200 orders of magnitude. All shapes but "any" are irreducible."""
    size = draw(st.integers(2, 7))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    present = rng.random((size, size)) < draw(st.sampled_from([0.15, 0.3, 0.7]))
    state = np.arange(size)
    if shape == "periodic":
        present &= (state[:, None] + state) % 2 == 1
    if shape in ("periodic", "skip-free"):
        present |= np.abs(state[:, None] - state) == 1
    if shape == "skip-free":
        present = np.triu(present, -1) if draw(st.booleans()) else np.tril(present, 1)
    if shape == "irreducible":
        present[state, (state + 1) % size] = True
    np.fill_diagonal(present, False)
    extremes = rng.choice([-100, 100], present.shape)
    exponents = extremes if draw(st.booleans()) else rng.uniform(-100, 100, present.shape)
    return present * rng.uniform(1, 2, present.shape) * 10.0**exponents


def assert_all_digits(got, want, rtol=1e-12):
    """Each entry is right to `rtol`, or to the spacing of the subnormal doubles."""
    np.testing.assert_allclose(got, np.array([_to_float(x) for x in want]), rtol=rtol, atol=1e-321)


def passage(rates, targets):
    """Return the chance of reaching the list `targets` from each state, and the mean time."""
    size = len(rates)
    stopped = np.array(rates)
    stopped[targets] = 0
    reach = _reach(stopped)
    hopeful = reach[:, targets].any(axis=1)
    going = [i for i in range(size) if hopeful[i] and i not in targets]
    sure = [i for i in going if hopeful[reach[i]].all()]
    arriving = [sum(Fraction(rates[i][j]) for j in targets) for i in going]
    chances = dict(zip(going, _solve(_outflow(rates, going), arriving), strict=True))
    means = dict(zip(sure, _solve(_outflow(rates, sure), [1] * len(sure)), strict=True))
    return (
        [1 if i in targets else chances.get(i, 0) for i in range(size)],
        [0 if i in targets else means.get(i, np.inf) for i in range(size)],
    )


def long_run(rates, start=0):
    """Return the long-run fraction of time in each state."""
    reach, result = _reach(rates), [Fraction(0)] * len(rates)
    closed = {tuple(np.flatnonzero(row)) for i, row in enumerate(reach) if reach[row, i].all()}
    for members in map(list, closed):
        balance = [list(column) for column in zip(*_outflow(rates, members), strict=True)]
        balance[0] = [Fraction(1)] * len(members)
        chance = passage(rates, members)[0][start]
        within = _solve(balance, [chance] + [0] * (len(members) - 1))
        for state, probability in zip(members, within, strict=True):
            result[state] = probability
    return result


def _to_float(number):
    return np.inf if number > np.finfo(float).max.item() else float(number)


def _reach(rates):
    return np.linalg.matrix_power((np.asarray(rates) > 0) + np.eye(len(rates)), len(rates)) > 0


def _outflow(rates, states):
    """Minus the generator, on the given states."""
    return [
        [sum(map(Fraction, rates[i])) if i == j else -Fraction(rates[i][j]) for j in states]
        for i in states
    ]


def _solve(matrix, right):
    rows = [[*row, Fraction(value)] for row, value in zip(matrix, right, strict=True)]
    for k in range(len(rows)):
        pivot = rows.pop(next(i for i in range(k, len(rows)) if rows[i][k]))
        pivot = [x / pivot[k] for x in pivot]
        rows = [[x - row[k] * y for x, y in zip(row, pivot, strict=True)] for row in rows]
        rows.insert(k, pivot)
    return [row[-1] for row in rows]
