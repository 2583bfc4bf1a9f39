"""One long path, followed until its batches are as good as independent."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from builders.rules.space import StateSpace
from builders.simulation.estimates import Batches
from builders.simulation.samplers import Sampler, Visit
from chains.errors import InvalidModel, ToleranceNotMet, UnstableModel
from chains.limits import require
from chains.progress import progress
from chains.states import as_column

BATCHES = 32
USUAL_WORK = 1_000_000  # in events: about a second
MOST_WORK = 8 * USUAL_WORK
FEWEST_EVENTS = 1000

_PIECES = 8 * BATCHES  # correlation shows in these short pieces before it harms a batch
_MOST_CORRELATION = 0.3
_AIM_OF_CORRELATION = 0.2  # stopping as soon as a path passes would favour quiet paths
_DRIFT_IN_DEVIATIONS = 6.0
_WARM_UP = 0.1
_CHUNK = 8192
_BYTES_AN_EVENT = 120  # the path, and the arrays that are made from it


@dataclass(frozen=True)
class Path:
    """What follows the warm-up: the path is in ``states[i]`` from ``times[i]`` to the next time.

    Batch ``b`` holds the visits from ``edges[b]`` up to ``edges[b + 1]``.
    """

    space: StateSpace
    states: np.ndarray
    times: np.ndarray
    edges: np.ndarray
    batches: Batches
    events: int


def long_path(
    sampler: Sampler, visits: Iterator[Visit], events: int | None, confidence: float
) -> Path:
    """Follow `visits` for so many events, or by default for as long as the model needs."""
    name, chunks, done = type(sampler.model).__name__, [], 0
    goal = events or USUAL_WORK
    with progress("simulating", events, unit="event") as advance:
        while True:
            require(f"a simulation of {goal:,} events", steps=goal, memory=_BYTES_AN_EVENT * goal)
            while done < FEWEST_EVENTS or done + (0 if events else sampler.overhead) < goal:
                size = min(_CHUNK, goal - done) if events else _CHUNK
                chunks.append(np.fromiter(chain.from_iterable(islice(visits, size)), float))
                last, until = chunks[-1][-2:]
                if until == math.inf:
                    raise InvalidModel(
                        f"{name} never leaves the state {sampler.states[int(last)]!r}, so a "
                        "single path cannot estimate the steady state: give that state a move, "
                        "or simulate at given times"
                    )
                done += size
                advance(size)
            is_last = events is not None or goal >= MOST_WORK
            allowed = _MOST_CORRELATION if is_last else _AIM_OF_CORRELATION
            path, doubt = _judged(
                sampler, np.concatenate(chunks).reshape(-1, 2), confidence, allowed
            )
            if not doubt:
                return path
            if is_last:
                raise ToleranceNotMet(
                    f"{done:,} events are too few for reliable confidence intervals, as {doubt}. "
                    f"Either {name} is unstable, or it forgets its past slowly: then try "
                    f"events={5 * done:_}"
                )
            goal *= 2


def _judged(
    sampler: Sampler, visits: np.ndarray, confidence: float, most_correlation: float
) -> tuple[Path, str]:
    """The path after its warm-up, and what makes its batches depend on one another, if any."""
    space, skipped = sampler.space(), int(_WARM_UP * len(visits))
    states, times = visits[skipped:, 0].astype(np.int32), visits[skipped - 1 :, 1].copy()
    pieces = np.linspace(0, len(states), _PIECES + 1).astype(int)
    durations, lengths = np.diff(times), np.diff(times[pieces])
    edges = pieces[:: _PIECES // BATCHES]
    sizes = np.add.reduceat(durations, edges[:-1])
    if not sizes.all():
        raise UnstableModel(
            f"time stands still at t={times[-1]:.6g}, in state {space.states[states[-1]]!r}: the "
            "rates grow without end, or span too many orders of magnitude to simulate"
        )
    looks, doubt = float(len(states)), ""
    for subject, by_state in _watched(space).items():
        values = by_state[states]
        if values.min() == values.max():
            continue
        steps = np.diff(np.abs(values[np.minimum(pieces, len(values) - 1)]))
        if steps.sum() > _DRIFT_IN_DEVIATIONS * math.hypot(*steps):
            raise UnstableModel(
                f"{subject} of {type(sampler.model).__name__} grew steadily from {values[0]:g} to "
                f"{values[-1]:g} in {len(visits):,} events, up to the state "
                f"{space.states[states[-1]]!r}, so the model seems unstable: simulate it at given "
                "times; or if it does settle higher up, start there with initial= or raise events="
            )
        values -= values @ durations / lengths.sum()
        weighted = values * durations
        short = np.add.reduceat(weighted, pieces[:-1]) / lengths.sum()
        noise = np.square(short.reshape(BATCHES, -1).sum(axis=1)).sum()
        if noise > 1e-24 * (variance := weighted @ values / lengths.sum()):
            looks = min(looks, variance / noise)
            # A field that counts round a cycle stays correlated, but averages out all the faster.
            correlation = short[1:] @ short[:-1] / (short @ short)
            if correlation > most_correlation and variance / noise < len(states):
                doubt = f"{subject} has correlation {correlation:.2f} between parts of the run"
    batches = Batches(sizes, looks, confidence)
    return Path(space, states, times, edges, batches, len(visits)), doubt


def _watched(space: StateSpace) -> dict[str, np.ndarray]:
    """The numbers whose slowest changes set the pace at which the path forgets."""
    states = space.states
    columns = {f"the field {name!r}": states.column(name) for name in states.fields}
    if not columns:
        labels = list(states)
        if all(isinstance(s, tuple) and len(s) == len(labels[0]) for s in labels):
            parts = enumerate(zip(*labels, strict=True))
            columns = {f"entry {place} of the state": as_column(part) for place, part in parts}
        else:
            columns = {"the state": as_column(labels)}
    watched = {"the level": space.levels} | {k: _as_numbers(v) for k, v in columns.items()}
    # The level is usually a copy of a field.
    distinct = {values.tobytes(): (subject, values) for subject, values in watched.items()}
    return {k: v for k, v in distinct.values() if np.isfinite(v).all() and v.min() < v.max()}


def _as_numbers(column: np.ndarray) -> np.ndarray:
    """Labels get scattered numbers, so that the order in which they were met shows no trend."""
    if column.dtype.kind in "biuf":
        return column.astype(float)
    numbers: dict[object, int] = {}
    met = np.array([numbers.setdefault(value, len(numbers)) for value in column.tolist()])
    return met * math.sqrt(2) % 1
