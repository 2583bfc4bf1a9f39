"""The part of a large chain that lies near the start, which is often all that is visited."""

import dataclasses

import numpy as np
from scipy.sparse import csgraph

from chains import TimedChain
from chains.report import Report
from solvers.lumping import lumped_chain
from solvers.mrgp.renewal.refinement import renewal_transient

FIRST_PART = 128
GROWTH = 4
ESCAPE = 1e-4  # the share of the tolerance that may leave the part


def projected_transient(
    chain: TimedChain, start: np.ndarray, times: np.ndarray, tol: float
) -> tuple[np.ndarray, Report]:
    """Solve on ever larger parts, until next to nothing leaves one. The `times` are sorted.

    This is the finite state projection of Munsky and Khammash.
    """
    origins = np.flatnonzero(start)
    steps = csgraph.dijkstra(
        chain.moves + chain.rings, indices=origins, unweighted=True, min_only=True
    )
    by_distance = np.argsort(steps, kind="stable")[: np.isfinite(steps).sum()]
    size = max(FIRST_PART, 2 * len(origins))
    while len(by_distance) < len(chain) or 3 * size <= len(chain):
        inside = np.sort(by_distance[:size] if 3 * size <= len(by_distance) else by_distance)
        found, report = renewal_transient(
            _part(chain, inside), np.append(start[inside], 0.0), times, tol
        )
        escaped = float(found[:, -1].max())
        if escaped <= min(ESCAPE * tol, tol - report.error):
            probabilities = np.zeros((len(times), len(chain)))
            probabilities[:, inside] = found[:, :-1]
            reason = f"{report.reason}, on the {len(inside):,} states nearest to the start"
            error = report.error + escaped
            return probabilities, dataclasses.replace(
                report, states=len(chain), error=error, reason=reason
            )
        size *= GROWTH
    return renewal_transient(chain, start, times, tol)


def _part(chain: TimedChain, inside: np.ndarray) -> TimedChain:
    """The chain on the states `inside`, and an absorbing state that stands for all others."""
    size = len(inside)
    number = np.full(len(chain), size)
    number[inside] = np.arange(size)
    part = lumped_chain(chain, inside, number, size + 1)
    assert isinstance(part, TimedChain)
    return part
