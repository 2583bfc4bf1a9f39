"""The long run of a chain with transient states or several closed classes."""

import numpy as np
from scipy import sparse

from chains.ingest import bandwidth_of, row_sums, with_small_indices
from chains.report import SMALLEST_TOL, Report, Tolerance
from solvers.elimination.graphs import lumped, reachable, sums_by_label, with_moves
from solvers.elimination.select import directly_or_iteratively, eliminate
from solvers.steady.irreducible import solve_irreducible
from solvers.steady.skip_free import solve_by_cuts

# From this many classes on, those of few states are solved in one elimination.
_MANY_CLASSES = 50
_FEW_STATES = 200


def solve_classes(
    moves: sparse.csr_array,
    classes: list[np.ndarray],
    start: np.ndarray | None,
    method: str,
    tol: float | None,
) -> tuple[np.ndarray, Report]:
    """Mix the stationary laws of the closed classes by the chance of ending in each."""
    size, count = moves.shape[0], len(classes)
    class_of = np.full(size, -1)
    class_of[np.concatenate(classes)] = np.repeat(np.arange(count), [len(c) for c in classes])
    chance, entry_error = np.ones(1), 0.0
    if start is not None and count > 1:
        tol = tol and max(tol / 2, SMALLEST_TOL)
        chance, entry_error = _entry_chances(moves, class_of, start, method, tol)
    probabilities = np.where(class_of >= 0, chance[class_of], 0.0)

    entered = [c for c, p in zip(classes, chance.tolist(), strict=True) if p > 0 and len(c) > 1]
    few = [members for members in entered if len(members) <= _FEW_STATES]
    reports = []
    if len(few) >= _MANY_CLASSES:
        entered = [members for members in entered if len(members) > _FEW_STATES]
        within, report = _solve_together(moves, few)
        probabilities[np.concatenate(few)] *= within
        reports.append(report)
    for members in entered:
        within, report = _solve_class(_restricted(moves, members), method, tol)
        probabilities[members] *= within
        reports.append(report)

    worst = max(reports, key=lambda r: r.error, default=Report("GTH", size, 0.0, False))
    transient = int(np.count_nonzero(class_of < 0))
    shape = f"{count:,} closed class{'es' * (count > 1)} and {transient:,} transient state"
    reason = f"{shape}{'s' * (transient != 1)}; {worst.reason}".rstrip("; ")
    return probabilities, Report(worst.method, size, worst.error + entry_error, False, reason)


def _restricted(moves: sparse.csr_array, members: np.ndarray) -> sparse.csr_array:
    return with_small_indices(sparse.csr_array(moves[members][:, members]))


def _solve_class(
    moves: sparse.csr_array, method: str, tol: float | None
) -> tuple[np.ndarray, Report]:
    by_cuts = solve_by_cuts(moves, bandwidth_of(moves), method, tol)
    return by_cuts or solve_irreducible(moves, row_sums(moves), method, tol)


def _solve_together(
    moves: sparse.csr_array, classes: list[np.ndarray]
) -> tuple[np.ndarray, Report]:
    """Tie one state of each class to a new root. That leaves the law within each class as it is."""
    groups = np.cumsum([0, *map(len, classes), 1])
    firsts, root = groups[:-2], np.full(len(classes), groups[-2])
    sources, targets = np.concatenate([firsts, root]), np.concatenate([root, firsts])
    apart = _restricted(moves, np.concatenate(classes))
    elimination = eliminate(
        *with_moves(apart, sources, targets, np.ones(len(sources))), root=root[0]
    )
    within = elimination.shares(groups)[:-1]
    return within, Report(elimination.method, len(within), elimination.error, False)


def _entry_chances(
    moves: sparse.csr_array, class_of: np.ndarray, start: np.ndarray, method: str, tol: float | None
) -> tuple[np.ndarray, float]:
    """Return the chance of ending in each class, and its error.

    Let each class be one state, which leads to a root, which starts the chain again. Each round
    visits one class, so their stationary probabilities are in proportion to the chances.
    """
    count = class_of.max() + 1
    visited = reachable(moves, start > 0)
    passing = np.flatnonzero(visited & (class_of < 0))
    ends = np.unique(class_of[visited & (class_of >= 0)])
    if len(ends) == 1:
        return np.bincount(ends, minlength=count).astype(float), 0.0
    if not len(passing):
        return sums_by_label(class_of[visited], start[visited], count), 2.0**-52
    root = len(passing) + len(ends)
    label = np.where(visited, len(passing) + np.searchsorted(ends, class_of), 0)
    label[passing] = np.arange(len(passing))
    opening = sums_by_label(label[start > 0], start[start > 0], root)
    starts = np.flatnonzero(opening)
    cycle, exit_rates = with_moves(
        lumped(moves, passing, label, root),
        sources=np.concatenate([np.arange(len(passing), root), np.full(len(starts), root)]),
        targets=np.concatenate([np.full(len(ends), root), starts]),
        rates=np.concatenate([np.ones(len(ends)), opening[starts]]),
    )
    groups = np.array([0, len(passing), root, root + 1])
    shares, report = directly_or_iteratively(
        cycle,
        exit_rates,
        "auto" if method in ("recursion", "iterative") else method,
        tol,
        directly=lambda elimination: elimination.shares(groups)[len(passing) : root],
        iteratively=lambda: _iterate_rounds(cycle, exit_rates, len(passing), tol),
        root=root,
    )
    return np.bincount(ends, shares, count), report.error


def _iterate_rounds(
    cycle: sparse.csr_array, exit_rates: np.ndarray, passing: int, tol: float | None
) -> tuple[np.ndarray, Report]:
    """The classes hold little of the cycle's time, so its error is magnified in their shares."""
    from solvers.steady.iterative import solve_iteratively

    vector, report = solve_iteratively(cycle, exit_rates, None)
    ends = vector[passing:-1]
    error = 2 * report.error / ends.sum()
    Tolerance.of(tol, ceiling=1e-8).check(error, "the chance of each closed class, by iteration,")
    return ends / ends.sum(), Report(report.method, report.states, error, False)
