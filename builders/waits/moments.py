"""A moment of a customer's time, from the terms that the first places in the line add to it."""

import numpy as np

from chains.laws import Law
from chains.laws.base import Array

_LAST_PLACES = 0.8  # from this share of the places on, they tell what those beyond add
_FITTED_FROM = 0.3
_SHORTER_LINES = 0.7, 0.5
_FEWEST_POINTS = 20


def rest_of(terms: Array) -> float:
    """Return an estimate of what the places beyond these add.

    Parts of the line that grow by a constant factor add a geometric series if the tail is a
    power, and less if it is lighter.
    """
    first, second = (int(np.ceil(share * len(terms))) for share in (_LAST_PLACES**2, _LAST_PLACES))
    before, last = terms[first:second].sum(), terms[second:].sum()
    return float(2 * last**2 / (before - last) if last < before else np.inf if last else 0.0)


def extrapolated(
    terms: Array, order: int, found: Law, settled: int, period: int
) -> tuple[float, float]:
    """Return the sum over all the places of rules that repeat, and an estimate of its error.

    Far back in the line, the time is about linear in the place and in the rest of a timer, and a
    long timer shows in the number that later arrivals find. So what the places from c on add is
    close to a combination of the ``c^j E[N^i; N >= c]`` with ``i + j <= order`` and the
    ``c^j P(N = c)``, where N has the law `found`. Those are exact however heavy its tail is. Their
    factors and the sum are fitted to the partial sums, and shorter lines show the error.
    """
    shortest = _SHORTER_LINES[-1] * len(terms)
    if _FITTED_FROM * shortest < settled or (1 - _FITTED_FROM) * shortest < _FEWEST_POINTS * period:
        return float(terms.sum()), np.inf
    places = np.arange(len(terms) + 1.0)
    probs, powers = found.pmf(places), range(order + 1)
    columns = [probs * places**j for j in powers]
    for i in powers:
        beyond = (found.moment(i) if i else 1.0) - np.append(0, np.cumsum(probs * places**i)[:-1])
        columns += [beyond * places**j for j in range(order + 1 - i)]
    table, sums = np.column_stack(columns), np.append(0, np.cumsum(terms))

    def fitted(share: float) -> float:
        rows = np.arange(end := int(share * len(terms)), int(_FITTED_FROM * end), -period)
        sizes = np.abs(table[rows]).max(axis=0)
        known, partial = table[rows][:, sizes > 0] / sizes[sizes > 0], sums[rows]
        middle = known.mean(axis=0)
        factors = np.linalg.lstsq(known - middle, partial - partial.mean(), rcond=1e-14)[0]
        return float(partial.mean() - middle @ factors)

    value = fitted(1.0)
    return value, 2 * max(abs(fitted(share) - value) for share in _SHORTER_LINES)
