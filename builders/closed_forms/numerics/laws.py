"""Result laws from transforms and tables."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from builders.closed_forms.numerics.transforms import Transform, moment_of
from chains.errors import NoClosedForm
from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.laws.estimated import Estimated
from chains.numerics.atoms import AT_ZERO, NO_ATOMS, Atoms
from chains.numerics.exponentials import exp_sum
from chains.numerics.inversion import Inverter, time_scale
from chains.report import Report, Tolerance

Cdf = Callable[[Array, float], tuple[Array, Array]]  # (points, tol) -> (values, errors)

_MOST_ATOMS_TAKEN_OUT = 100_000


class LazyMoments(dict[int, float]):
    """The moments of every order, each computed when it is first asked for."""

    def __init__(self, moment: Callable[[int], float]) -> None:
        self._moment = moment

    def __contains__(self, order: object) -> bool:
        return True

    def __missing__(self, order: int) -> float:
        return self.setdefault(order, self._moment(order))

    def __bool__(self) -> bool:
        return True


class InvertedCdf:
    """The cdf with a given transform. Known atoms are added exactly, and the rest is inverted.

    ``atoms`` must hold the one at 0, if there is one. ``law`` and ``rate`` are as for `Inverter`.
    """

    def __init__(self, transform: Transform, law: TimeLaw, rate: float, atoms: Atoms) -> None:
        cost = 2 * len(atoms.values)  # the transform may hold as many again
        if len(atoms.values) > _MOST_ATOMS_TAKEN_OUT:
            heaviest = np.union1d(0, np.argsort(atoms.probs)[-_MOST_ATOMS_TAKEN_OUT:])
            atoms = Atoms(atoms.values[heaviest], atoms.probs[heaviest])
        self._atoms, self._scale = atoms, time_scale(law)
        self._rest = Inverter(lambda s: transform(s) - exp_sum(-s, *atoms), law, rate, atoms=cost)

    def __call__(self, x: Array, tol: float) -> tuple[Array, Array]:
        """The values and their errors."""
        values, errors = self._atoms.cdf(x), np.zeros(len(x))
        positive = x > 0
        times = np.clip(x[positive], 1e-200 * self._scale, 1e100 * self._scale)
        rest, errors[positive] = self._rest(times, tol)
        values[positive] += rest[:, 0]
        return values, errors


def checked_law(
    what: str,
    cdf: Cdf,
    moment: Callable[[int], float],
    pmf: Callable[[Array], Array],
    tol: float,
    at_infinity: float | Callable[[], float] = 0.0,
) -> Law:
    """A law whose cdf is computed point by point: each value is within `tol`, or it raises."""
    report = Report("Laplace inversion", 0, tol, False, "each value is refined to this error")
    estimate, tolerance = (lambda x: cdf(x, tol)), Tolerance(tol, tol, explicit=True)
    return Estimated(
        f"the closed form of {what}",
        estimate,
        moment,
        pmf,
        report,
        tolerance,
        at_infinity=at_infinity,
    )


def inverted_law(
    what: str,
    transform: Transform,
    law: TimeLaw,
    rate: float,
    tol: float,
    atoms: Atoms | None = NO_ATOMS,
    at_zero: float = 0.0,
) -> Law:
    """The law with this transform. If its atoms are too many to list, give that at 0."""

    def unlisted(x: Array) -> Array:
        raise NoClosedForm(f"{what} has too many atoms to list: use its cdf")

    cdf = InvertedCdf(transform, law, rate, AT_ZERO.times(at_zero) if atoms is None else atoms)
    pmf = unlisted if atoms is None else atoms.pmf
    return checked_law(what, cdf, partial(moment_of, transform), pmf, tol)
