"""From a steady state to the laws of its customers' times."""

from functools import partial

import numpy as np

from builders.rules.graph import CUT, Edges
from builders.rules.repetition.window import Window
from builders.rules.solved import Solved
from builders.rules.steady import solve_stationary
from builders.waits.discipline import service_rate
from builders.waits.laws import TaggedLaw
from builders.waits.line import Line
from builders.waits.phases import in_phases
from chains.laws import Law


def time_law(solved: Solved, served: bool, throughput: float, found: Law, mean: float) -> Law:
    """Return the law of the wait, or if `served` of the response time.

    `found` is the law of the number that an arrival finds, and `mean` is what Little's law gives.
    """
    space, window, model = solved.space, solved.window, solved.space.model
    if window is not None and not _repeats_in_customers(window):
        solved = solve_stationary(model, solved.tol, None, "auto")
        space, window = solved.space, None
        edges = solved.flows.where(solved.flows.target != CUT)
        throughput = float(edges.weight @ space.departures(edges))
    held = np.bincount(solved.flows.source, solved.flows.weight, len(space)) > 0
    if window is None:
        line = partial(_whole, in_phases(Line.of(space, solved.flows)))
    else:
        line = partial(Line.of_levels, Window(model, window.exact, by_size=True))
    return TaggedLaw(
        "the response time" if served else "the waiting time",
        line,
        throughput=throughput,
        service=service_rate(space, held) if served else 0.0,
        slotted=model._slotted,
        found=found,
        mean=mean if served or not _interrupts(solved) else None,
        origin=solved.distribution.report,
        tol=solved.tol,
        is_cut=space.is_cut,
    )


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
