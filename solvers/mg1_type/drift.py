"""Whether a repeating chain has a steady state: the mean drift in each closed class of phases.

References
----------
M. F. Neuts, "Structured Stochastic Matrices of M/G/1 Type and Their Applications", 1989, chapter 2.
"""

import numpy as np
from scipy import sparse

from chains.errors import TooLarge, UnstableModel
from chains.laws.base import Array
from chains.limits import current_limits
from chains.numerics.moments import product
from solvers.mg1_type.descent import inverse
from solvers.mg1_type.embedded import Embedded
from solvers.mg1_type.lumped import LumpedSeries
from solvers.mg1_type.power_sums import dense_classes
from solvers.mg1_type.process import NotMG1Type
from solvers.mrgp.weights import EPSILON
from solvers.steady.arrays import gth

_CLEAR_SLACK = 1e-9  # a drift nearer to 0 is found without a subtraction


class NearlyUnstable(TooLarge):
    """The drift is so near 0 that no method could cover the levels that hold the mass."""


def require_downward_drift(embedded: Embedded, transitions: LumpedSeries) -> None:
    """Raise `UnstableModel` unless the level falls faster than it rises, in every closed class."""
    total = transitions.head.sum(axis=0) + transitions.tail[0]
    by_size = transitions.mapped(lambda terms: terms.sum(axis=2, keepdims=True))
    down, up = by_size.terms(1).ravel(), by_size.lowered(1).moments[1].ravel()
    least = 1 / current_limits().states + _CLEAR_SLACK + sum(t.count.error for t in embedded.timers)
    if _has_lyapunov_function(total, up - down + least * down.max()):
        return
    for members in dense_classes(total):
        law = _stationary(total if len(members) == len(total) else total[np.ix_(members, members)])
        rises, falls = float(product(law, up[members])), float(law @ down[members])
        errors = [
            t.count.error
            for t in embedded.timers
            if np.isin(t.phases, embedded.entered[members]).any()
        ]
        rounding = (4 * EPSILON + max(errors, default=0)) * falls
        if rises < falls - rounding:
            slack = (falls - rises) / falls
            if 1 / slack > (limit := current_limits().states):
                raise NearlyUnstable(
                    f"the load is within about {slack:.1e} of 1, so the probability spreads over "
                    f"more than {limit:,.0f} states: lower the load, or raise the limit with "
                    "queuechains.limits(states=...)"
                )
        elif rises <= falls + rounding and _is_bounded(transitions, members):
            raise NotMG1Type(
                "in some phases the chain stays at the level that it has reached, so it has "
                "infinitely many closed classes: truncate it, and give a start"
            )
        else:
            time = product(law, embedded.lengths()[members])
            raise UnstableModel(_verdict(rises, falls, rounding, time))


def _has_lyapunov_function(rates: Array, drift: Array) -> bool:
    """Whether the level plus some function of the phase falls in every phase (Foster's criterion).

    That settles all the classes at once. The function is checked, so it may come from any solver.
    """
    with np.errstate(all="ignore"):
        exits = rates.sum(axis=1)
        poisson = np.diag(exits) - rates
        poisson[:, 0] = 1.0  # the unknown of the first phase is the mean drift
        try:
            values = np.append(0.0, np.linalg.solve(poisson, drift)[1:])
        except np.linalg.LinAlgError:
            return False
        rounding = 4 * (len(rates) + 2) * EPSILON * exits * np.abs(values).max()
        return bool((drift + rates @ values - exits * values + rounding < 0).all())


def _stationary(rates: Array) -> Array:
    """The law of a closed class, from the time in its other phases between visits to the first."""
    if len(rates) == 1:
        return np.ones(1)
    with np.errstate(all="ignore"):
        weights = np.append(1.0, rates[0, 1:] @ inverse(rates[1:, 1:], rates[1:, 0]))
    if np.isfinite(total := weights.sum()):
        return np.asarray(weights / total)
    return gth(rates * ~np.eye(len(rates), dtype=bool))


def _is_bounded(transitions: LumpedSeries, members: Array) -> bool:
    """Whether the level is a function of the phase, within a closed class."""
    from scipy.sparse.csgraph import breadth_first_order

    if transitions.tail[0][members].any():
        return False
    power, source, target = np.nonzero(transitions.head[:, members][:, :, members])
    rise, level = np.zeros((len(members),) * 2), np.zeros(len(members))
    rise[source, target] = power + transitions.low - 1
    graph = sparse.csr_array((np.ones(len(source)), (source, target)), rise.shape)
    order, before = breadth_first_order(graph, 0)
    for phase in order[1:]:
        level[phase] = level[before[phase]] + rise[before[phase], phase]
    return bool((level[target] - level[source] == power + transitions.low - 1).all())


def _verdict(rises: float, falls: float, rounding: float, time: Array) -> str:
    if rises <= falls + rounding:
        return (
            "at high levels the chain has no drift, to within rounding, so there is no steady state"
        )
    pace = f" by {(rises - falls) / time:.3g} steps in a unit of time" if time < np.inf else ""
    return f"at high levels the chain drifts upwards{pace}, so there is no steady state"
