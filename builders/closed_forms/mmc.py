"""The M/M/c queue, with or without a limit on its room: Erlang's formulas, and Erlang A."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np

from builders.closed_forms.base import stable_load
from builders.closed_forms.mg1 import PlainFormulas
from builders.closed_forms.n_policy import NPolicyFormulas
from builders.closed_forms.numerics.accuracy import EPS
from builders.closed_forms.numerics.laws import inverted_law
from builders.closed_forms.numerics.transforms import exp, moment_of
from builders.closed_forms.results import FormulaSteadyState, law_of_counts
from chains.laws import Computed, Exponential, Gamma, Law
from chains.laws.base import Array
from chains.laws.poisson import log_poisson
from chains.limits import require
from chains.numerics.atoms import AT_ZERO
from chains.numerics.series import Series
from chains.typing import Floats, Number, Numbers


@dataclass(frozen=True)
class MMcFormulas(PlainFormulas):
    """The closed forms of `MMc`."""

    arrival_rate: float
    service_rate: float
    servers: int
    capacity: int | None = None
    patience_rate: float | None = None

    _name = "the M/M/c queue with several servers, a capacity or impatient customers"
    _state_fields = ("customers",)

    def stationary(self, *, tol: float | None = None) -> MMcSteadyState:
        """The steady state."""
        if self.patience_rate:
            return ImpatientSteadyState(self, tol)
        kind = UnlimitedSteadyState if self.capacity is None else LimitedSteadyState
        return kind(self, tol)

    @property
    def _as_n_policy(self) -> NPolicyFormulas | None:
        if self.servers > 1 or self.capacity is not None or self.patience_rate:
            return None
        return NPolicyFormulas(self.arrival_rate, Exponential(self.service_rate), 1)


class MMcSteadyState(FormulaSteadyState):
    """The steady state of the M/M/c queue. It is busy when any server is.

    Attributes
    ----------
    blocking_probability : float
        The share of arrivals that find the system full.
    abandonment_probability : float
        The share of arrivals that give up while they wait.
    """

    blocking_probability = abandonment_probability = 0.0

    def __init__(self, model: MMcFormulas, probs: Array, error: float, tol: float | None) -> None:
        super().__init__("Erlang's formulas", error, tol)
        self._model, self._probs = model, probs
        self._mean_service = 1 / model.service_rate
        self._full_rate = model.servers * model.service_rate
        self.mean_idle_period = 1 / model.arrival_rate
        idle, busy = self._server_probs
        self.mean_busy_period = self.mean_idle_period * busy / idle if idle else math.inf

    @property
    def _server_probs(self) -> tuple[float, float]:
        idle = float(self._probs[0])
        return idle, 1 - idle if idle < 0.5 else float(self._probs[1:].sum())

    def _joint(self, count: int) -> Array:
        probs = self._queue_lengths(count)
        empty = np.arange(count) == 0
        return np.array([probs * empty, probs * ~empty])

    def _queue_lengths(self, count: int) -> Array:
        return self._probs

    def _wait(self, s: Any) -> Any:
        raise NotImplementedError

    def _response(self, s: Any) -> Any:
        return self._wait(s) / (1 + s * self._mean_service)

    def _from_tail(self, sf: Any, transform: Any, at_zero: float) -> Law:
        return Computed(
            lambda x: 1 - sf(x),
            lambda n: moment_of(transform, n),
            self.report,
            sf=sf,
            atoms=AT_ZERO.times(at_zero),
            keeps_digits=True,
        )


class UnlimitedSteadyState(MMcSteadyState):
    """With room for everyone. The last of ``_probs`` is Erlang's C, the chance of waiting."""

    def __init__(self, model: MMcFormulas, tol: float | None) -> None:
        load = stable_load(model.arrival_rate / (model.servers * model.service_rate))
        terms = _terms(model, model.servers)
        terms[-1] /= 1 - load
        error = 16 * EPS * (1 / (1 - load) + math.sqrt(model.servers))
        super().__init__(model, terms / terms.sum(), error, tol)
        self.throughput, self.utilization = model.arrival_rate, load
        self._must_wait, self._decay = float(self._probs[-1]), self._full_rate * (1 - load)
        self.mean_waiting_time = self._must_wait / self._decay

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time from arrival to the start of service."""
        return self._from_tail(self._waiting_tail, self._wait, float(self._probs[:-1].sum()))

    @cached_property
    def response_time(self) -> Law:
        """The law of the time from arrival to departure."""
        return self._from_tail(self._response_tail, self._response, 0.0)

    def _waiting_tail(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return self._must_wait * np.exp(-self._decay * x)

    def _response_tail(self, x: Array) -> Array:
        from scipy.special import exprel

        # The sum of two exponential times, in a form that holds when their rates are equal.
        rate = self._model.service_rate
        slower, apart = min(rate, self._decay), abs(rate - self._decay)
        x = np.minimum(x, 1000 / slower)
        both = np.exp(-slower * x) * (1 + slower * x * exprel(-apart * x))
        tail = (1 - self._must_wait) * np.exp(-rate * x) + self._must_wait * both
        return np.minimum(tail, 1.0)  # 1 + 1e-16 is rounding

    def _wait(self, s: Any) -> Any:
        return 1 - self._must_wait * s / (self._decay + s)

    def _queue_lengths(self, count: int) -> Array:
        load, waiting = self.utilization, np.arange(max(count - self._model.servers, 0))
        return np.append(self._probs[:-1], self._must_wait * (1 - load) * load**waiting)[:count]

    def _queue_moment(self, n: int) -> float:
        servers, load = self._model.servers, self.utilization
        queueing = moment_of(lambda s: exp(-servers * s) * (1 - load) / (1 - load * exp(-s)), n)
        return self._probs[:-1] @ np.arange(servers, dtype=float) ** n + self._must_wait * queueing


class TabledSteadyState(MMcSteadyState):
    """From a table of what admitted arrivals find. Times end early for those who give up."""

    _found: Array
    _at_once: float

    @cached_property
    def at_departures(self) -> Law:
        """The law of the number that a departure leaves behind."""
        return law_of_counts(self._found, self.report)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time from an admitted arrival to the start of service."""
        return self._from_tail(self._waiting_tail, self._wait, self._at_once)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time from an admitted arrival to departure."""
        smooth = Gamma(1, self._model.service_rate)
        return inverted_law("the response time", self._response, smooth, 0.0, self._inversion_tol)

    def _waiting_tail(self, x: Array) -> Array:
        raise NotImplementedError


class LimitedSteadyState(TabledSteadyState):
    """With a capacity. When it equals the number of servers, blocking is Erlang's B."""

    def __init__(self, model: MMcFormulas, tol: float | None) -> None:
        capacity, servers = model.capacity or 0, model.servers
        terms = _terms(model, capacity)
        probs, counts = terms / terms.sum(), np.arange(capacity + 1)
        spread = math.sqrt(probs @ (counts - probs @ counts) ** 2)
        super().__init__(model, probs, 16 * EPS * (4 + spread), tol)
        self._most_customers, self.blocking_probability = capacity, float(probs[-1])
        admitted = float(probs[:-1].sum())
        self.throughput = model.arrival_rate * admitted
        self.utilization = min(self.throughput / self._full_rate, 1.0)  # 1 + 1e-16 is rounding
        self.mean_waiting_time = float(probs @ np.maximum(counts - servers, 0)) / self.throughput
        self._found = probs[:-1] / admitted
        self._at_once = float(self._found[:servers].sum())
        # An arrival who finds servers + j - 1 waits for j departures.
        self._stages = np.flatnonzero(self._found[servers:]) + 1
        self._stage_probs = self._found[servers + self._stages - 1]

    def _waiting_tail(self, x: Array) -> Array:
        from scipy.special import gammaincc

        with np.errstate(over="ignore"):
            tails = [self._stage_probs @ gammaincc(self._stages, y) for y in self._full_rate * x]
        return np.minimum(tails, 1.0)  # 1 + 1e-16 is rounding

    def _wait(self, s: Any) -> Any:
        stages, probs = self._stages, self._stage_probs
        if isinstance(s, Series):
            from scipy.special import binom

            terms = [probs @ binom(stages + n - 1, n) for n in range(len(s))]
            return self._at_once + (-s / self._full_rate).compose(terms)
        stage = self._full_rate / (self._full_rate + s)
        return self._at_once + np.array([probs @ one**stages for one in stage])


class ImpatientSteadyState(TabledSteadyState):
    """Erlang A, with or without a capacity.

    With c servers of rate mu and the patience rate theta, an arrival with j ahead of it in the
    line would wait for a time V, a sum of exponential times of the rates c mu + i theta for
    i = 0, ..., j. So exp(-theta V) has the beta law with the parameters c mu / theta and j + 1.
    """

    def __init__(self, model: MMcFormulas, tol: float | None) -> None:
        servers, self._patience = model.servers, model.patience_rate or 0.0
        # The terms peak where the line is left as fast as it is joined. Beyond that they fall
        # faster than Poisson's, and than a geometric series with the load as its ratio.
        load = model.arrival_rate / (servers * model.service_rate)
        scale = model.arrival_rate / self._patience
        line = max(scale * (1 - 1 / load), 0.0) + 40 * math.sqrt(scale) + 300
        line = min(line, -710 / math.log(load) + 1) if load < 1 else line
        terms = _terms(model, math.ceil(min(servers + line, model.capacity or math.inf)))
        probs, counts = terms / terms.sum(), np.arange(len(terms))
        spread = math.sqrt(probs @ (counts - probs @ counts) ** 2)
        super().__init__(model, probs, 16 * EPS * (4 + spread), tol)
        self._most_customers = len(probs) - 1
        room = probs[: model.capacity]
        self.blocking_probability, self._admitted = float(probs[len(room) :].sum()), room.sum()
        self._found, in_line = room / self._admitted, float(probs @ np.maximum(counts - servers, 0))
        self.throughput = model.service_rate * float(probs @ np.minimum(counts, servers))
        self.utilization = min(self.throughput / self._full_rate, 1.0)  # 1 + 1e-16 is rounding
        self.abandonment_probability = self._patience * in_line / model.arrival_rate
        self.mean_waiting_time = float(in_line / (model.arrival_rate * self._admitted))
        self._mean_service *= float(self.throughput / (model.arrival_rate * self._admitted))
        self._at_once = float(self._found[:servers].sum())
        self._ahead = np.trim_zeros(self._found[servers:], "b")
        self._rates = self._full_rate + self._patience * np.arange(len(self._ahead) + 1)

    @property
    def mean_queue_length(self) -> float:
        """The mean number in the system."""
        return float(self._probs @ np.arange(len(self._probs)))

    @overload
    def service_level(self, x: Number) -> float: ...
    @overload
    def service_level(self, x: Numbers) -> Floats: ...
    def service_level(self, x: Number | Numbers) -> float | Floats:
        """The share of all arrivals that start service within `x`."""
        served = self._ahead * self._full_rate / self._rates[1:]
        times = np.asarray(x, dtype=float)
        later = [served @ self._beta(1, max(time, 0.0))[0] for time in times.ravel().tolist()]
        shares = np.minimum(self._admitted * (self._at_once + np.reshape(later, times.shape)), 1.0)
        return (shares * (times >= 0))[()]

    def _waiting_tail(self, x: Array) -> Array:
        tails = [math.exp(-self._patience * t) * (self._ahead @ self._beta(0, t)[1]) for t in x]
        return np.minimum(tails, 1.0)  # 1 + 1e-16 is rounding

    def _beta(self, tilt: int, time: float) -> tuple[Array, Array]:
        """P(V <= time) and P(V > time) for each j, under the weight exp(-tilt theta V)."""
        from scipy.special import betainc, betaincc

        shape, stages = self._full_rate / self._patience + tilt, np.arange(len(self._ahead)) + 1.0
        if (passed := -math.expm1(-self._patience * time)) < 0.5:
            return betainc(stages, shape, passed), betaincc(stages, shape, passed)
        left = math.exp(-self._patience * time)
        return betaincc(shape, stages, left), betainc(shape, stages, left)

    def _wait(self, s: Any) -> Any:
        return self._transform(s, 0.0)

    def _response(self, s: Any) -> Any:
        return self._transform(s, 1 / self._model.service_rate)

    def _transform(self, s: Any, mean_service: float) -> Any:
        """That of the wait, followed by an exponential service for those who have not given up."""
        rates, patience = self._rates, self._patience
        if isinstance(s, Series):  # the n-th moments over n!, by the first step in the line
            terms, by_place = [1.0], np.ones(len(self._ahead))
            for n in range(1, len(s)):
                by_place = (np.cumsum(by_place) + rates[0] * mean_service**n) / rates[1:]
                terms.append(self._at_once * mean_service**n + self._ahead @ by_place)
            return (-s).compose(terms)
        served = self._at_once + np.array(
            [self._ahead @ np.cumprod(rates[:-1] / (rates[1:] + one)) for one in s]
        )
        return served / (1 + s * mean_service) + (1 - served) * patience / (patience + s)


def _terms(model: MMcFormulas, last: int) -> Array:
    """Erlang's terms for 0, ..., last, of which the greatest is 1.

    They are Poisson probabilities up to the number of servers. Beyond it they are geometric, or
    with abandonment Poisson probabilities again, from the count c mu / theta on.
    """
    require("the steady state", states=last, memory=64 * last)
    rate, servers = model.arrival_rate, min(model.servers, last)
    served = _log_poisson_terms(rate / model.service_rate, 0.0, servers)
    full, patience = servers * model.service_rate, model.patience_rate
    if patience:
        waiting = _log_poisson_terms(rate / patience, full / patience, last - servers)
    else:
        line = np.arange(last - servers + 1)
        waiting = (line - line[-1] * (rate > full)) * _log_ratio(rate, full)
    terms = np.exp(np.append(served + waiting[0], waiting[1:] + served[-1]))
    terms[terms < 1e-305] = 0.0  # subnormal numbers have lost their digits
    return terms


def _log_poisson_terms(mean: float, first: float, more: int) -> Array:
    """The logarithms of the terms from `first` to `first + more`, over the greatest of them."""
    peak = math.floor(min(max(mean - first, 0), more))
    # A law with its mode at the peak has small logarithms there, which keep their digits.
    counts, centre = np.arange(more + 1), max(first + peak, 1.0)
    logs = log_poisson(first + counts, centre)
    return logs - logs[peak] + (counts - peak) * _log_ratio(mean, centre)


def _log_ratio(top: float, bottom: float) -> float:
    """The logarithm of a quotient, kept finite where that leaves the range of doubles."""
    return math.log(min(max(top / bottom, 1e-308), 1e308))
