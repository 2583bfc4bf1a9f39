"""`simulate`: check what is asked, and pick the sampler and the result for the model."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from builders.rules.declarations import stated
from builders.rules.varying.schedule import Schedule
from builders.simulation.batch_means import FEWEST_EVENTS, long_path
from builders.simulation.d_policy import DPolicySampler
from builders.simulation.estimates import checked_confidence
from builders.simulation.replications import FEWEST_RUNS, replicate
from builders.simulation.results import SimulatedTrajectory
from builders.simulation.samplers import RuleSampler, Sampler, categorical, draws
from builders.simulation.steady import SimulatedSteadyState
from builders.simulation.varying import VaryingSampler
from chains.distribution import initial_vector
from chains.errors import ChainError
from chains.laws.parameters import whole
from chains.numerics.times import checked_times
from chains.sampling import random_generator
from chains.states import ListedStates


def simulate(
    model: Any,
    t: Any = None,
    initial: Any = None,
    *,
    customers: int | None = None,
    busy: bool | None = None,
    seed: Any = None,
    events: int | None = None,
    runs: int | None = None,
    confidence: float = 0.95,
    varying: Mapping[str, Any] | None = None,
) -> Any:
    """Simulate a model. `RateBuilder.simulate` describes the parameters and the result."""
    confidence = checked_confidence(confidence)
    if t is None and runs is not None:
        raise ChainError("runs= is for given times; for the steady state, set events= instead")
    if t is not None and events is not None:
        raise ChainError("events= is for the steady state; at given times, set runs= instead")
    events = None if events is None else whole("events", events, FEWEST_EVENTS)
    runs = None if runs is None else whole("runs", runs, FEWEST_RUNS)
    rng = random_generator(seed)
    if varying is not None:
        if t is None:
            raise ChainError("a model with varying= has no steady state: give the times t too")
        times = _checked_times(model, t)
        paths = VaryingSampler(Schedule(model, varying, times), rng)
        first = _start_drawer(paths, paths.model._starts(initial, customers, busy))
        estimates = paths.trajectory(first, times, runs, confidence)
        return estimates if np.ndim(t) else estimates[0]
    sampler = getattr(model, "_sampler", RuleSampler)(model, rng)
    start = _start_drawer(sampler, sampler.model._starts(initial, customers, busy))
    if t is None:
        model._require_stable()
        path = long_path(sampler, sampler.visits(start()), events, confidence)
        result = stated(model, "_simulated") or SimulatedSteadyState
        return result(path, random_generator(rng.integers(2**63)))

    times = _checked_times(sampler.model, t)
    trajectory: SimulatedTrajectory
    if isinstance(sampler, DPolicySampler):
        trajectory = sampler.trajectory(start, times, runs, confidence)
    else:
        seen = replicate(sampler, start, times, runs)
        trajectory = SimulatedTrajectory(sampler.space(), times, seen, confidence)
    return trajectory if np.ndim(t) else trajectory[0]


def _checked_times(model: Any, t: Any) -> np.ndarray:
    times = np.atleast_1d(checked_times(t))
    if not len(times) or (model._slotted and (times % 1).any()):
        kind = "a whole number of slots" if model._slotted else "a time"
        raise ChainError(f"t={t!r} must be {kind}, or a list of one or more")
    return times


def _start_drawer(sampler: Sampler, starts: dict[Any, float]) -> Callable[[], Any]:
    chances = initial_vector(ListedStates(list(starts)), starts)
    cuts, states = categorical(list(zip(starts, chances.tolist(), strict=True)))
    uniform = draws(sampler.rng.random)
    return lambda: states[bisect_right(cuts, uniform())]
