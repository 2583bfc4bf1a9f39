"""From a steady state to the laws of its customers' times."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from builders.rules.graph import CUT, Edges
from builders.rules.repetition.window import Window
from builders.rules.solved import Solved
from builders.rules.steady import solve_stationary
from builders.waits.discipline import service_rate
from builders.waits.laws import SHARE_OF_TOL, Basis, TaggedLaw
from builders.waits.line import Line
from builders.waits.phases import in_phases
from chains.errors import ToleranceNotMet, TooLarge
from chains.laws import Law


def time_law(solved: Solved, served: bool, throughput: float, found: Law, mean: float) -> Law:
    """Return the law of the wait, or if `served` of the response time.

    `found` is the law of the number that an arrival finds, and `mean` is what Little's law gives.
    """
    given, model, tol = solved, solved.space.model, solved.tol
    if solved.window is not None and not _repeats_in_customers(solved.window):
        solved = solve_stationary(model, tol, None, "auto")
    may_recut = solved.truncation is not None and solved.truncation.question.max_level is None
    if may_recut and tol and solved.distribution.report.error > SHARE_OF_TOL * tol:
        with suppress(ToleranceNotMet, TooLarge):  # the law then says which tol can be met
            solved = solve_stationary(model, SHARE_OF_TOL * tol, None, "auto")
    space = solved.space
    if solved is not given:
        throughput, mass = _throughput(solved), solved.distribution.probabilities
        if given.window is None:
            mean = float(mass @ (space.customers if served else space.waiting)) / throughput
    held = np.bincount(solved.flows.source, solved.flows.weight, len(space)) > 0
    service = service_rate(space, held) if served else 0.0
    return TaggedLaw(
        "the response time" if served else "the waiting time",
        _basis(solved, throughput, service),
        recut=partial(_recut, model, service) if may_recut else None,
        found=found,
        mean=mean if served or not _interrupts(solved) else None,
        tol=tol,
    )


def _basis(solved: Solved, throughput: float, service: float | None) -> Basis:
    space, model = solved.space, solved.space.model
    if solved.window is None:
        line = partial(_whole, in_phases(Line.of(space, solved.flows)))
    else:
        line = partial(_first_levels, Window(model, solved.window.exact, by_size=True))
    origin, lower = solved.distribution.report, space.levels <= 0.9 * space.levels.max()
    is_open = space.is_cut and bool(space.customers.max() > space.customers[lower].max(initial=0))
    return Basis(line, throughput, service, model._slotted, origin, space.is_cut, is_open)


def _recut(model: Any, service: float | None, tol: float) -> Basis:
    solved = solve_stationary(model, tol, None, "auto")
    return _basis(solved, _throughput(solved), service)


def _throughput(solved: Solved) -> float:
    edges = solved.flows.where(solved.flows.target != CUT)
    return float(edges.weight @ solved.space.departures(edges))


def _first_levels(window: Window, count: int) -> Line:
    return in_phases(Line.of_levels(window, count))


def _whole(line: Line, count: int) -> Line:
    return line


def _repeats_in_customers(window: Window) -> bool:
    """Whether a level is a number of waiting customers."""
    process = window.exact.repetition.process
    first, second = window.space.in_service[process.boundary :][: 2 * process.phases].reshape(2, -1)
    return window.slope > 0 and np.array_equal(first, second)


def _interrupts(solved: Solved) -> bool:
    """Whether a service can be interrupted, which Little's law counts as waiting."""
    flows, serving = solved.flows, solved.space.in_service
    edges: Edges = flows.where((flows.target != CUT) & (flows.weight > 0))
    return bool(
        (serving[edges.target] + solved.space.departures(edges) < serving[edges.source]).any()
    )
