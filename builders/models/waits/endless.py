"""The wait where the room is endless, from the chain of unfinished work on a grid.

An arrival that finds the server busy waits for the work that it finds. That work drains down
through each level as often as services leap it, so

    busy work = load * (idle work + busy work, each with the residual of a service added).
"""

from functools import partial

from builders.models.waits.law import Wait
from builders.models.waits.terms import ONE, Terms, plus
from chains.laws import Exponential, TimeLaw
from chains.laws.base import Array


def after_gathering(arrival_rate: float, service: TimeLaw, gathering: int) -> Wait:
    """The wait if the server starts once `gathering` customers are there."""
    load = arrival_rate * service.mean()
    each_place = (1 - load) / gathering  # the server is idle equally long at each level
    series = partial(_gathering_series, arrival_rate, service, gathering)
    return Wait(series, service, each_place, gathering - 1, (each_place * load, service))


def with_vacations(arrival_rate: float, service: TimeLaw, vacation: TimeLaw) -> Wait:
    """The wait under multiple vacations, where the rest of a vacation counts as work."""
    load = arrival_rate * service.mean()
    series = partial(_vacation_series, load, service, vacation)
    return Wait(series, service, prompt=0.0, corner=(1 - load, vacation))


def _gathering_series(arrival_rate: float, service: TimeLaw, gathering: int, terms: Terms) -> Array:
    load = arrival_rate * service.mean()
    each_place = (1 - load) / gathering
    leap, served = load * terms.of(service, residual=True), terms.of(service)
    idle_work = each_place * terms.mixed_powers(served, ONE, gathering)
    busy_work = terms.times(terms.times(idle_work, leap), terms.repeated(leap))
    if gathering == 1:
        return plus(idle_work, busy_work)
    # One who finds j waiting waits for their services, and for the arrivals still missing.
    arrival = terms.of(Exponential(arrival_rate))
    return plus(each_place * terms.mixed_powers(served, arrival, gathering), busy_work)


def _vacation_series(load: float, service: TimeLaw, vacation: TimeLaw, terms: Terms) -> Array:
    leap = load * terms.of(service, residual=True)
    return terms.times((1 - load) * terms.of(vacation, residual=True), terms.repeated(leap))
