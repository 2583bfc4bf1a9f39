"""The argument `varying`: which model holds at each time."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import combinations, pairwise
from numbers import Real
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from builders.rules.remaking import (
    constructor_parameters,
    hint,
    is_constructed,
    plain_attributes,
    remade,
)
from builders.rules.snapshot import is_record, snapshot
from builders.rules.varying.readings import moments
from chains.errors import ChainError, InvalidModel, TooLarge
from chains.laws import Law
from chains.laws.convert import is_from_scipy
from chains.laws.parameters import is_number
from chains.limits import require
from chains.numerics.chebyshev import HIGHEST_DEGREE, Piece, PieceFinder

_FEWEST_SCANNED = 20_000
_FEWEST_IF_SLOW = 2_000  # for the rules, and for a function that makes laws with SciPy
_NEARLY_ZERO = 1e-100
_BYTES_A_SLOT = 200
_MOST_WATCHED = 64
_NUMBERS, _NUMPY = (float, int, Real), (np.generic, np.ndarray)
# What a constructor raises for a value that it will not take.
_REFUSALS = ChainError, ValueError, TypeError, ArithmeticError, AssertionError


class InvalidAtTime(InvalidModel):
    """A model is invalid with the parameters of some time."""


class Steps(NamedTuple):
    """A value from each of some increasing `times` on; ``values[0]`` holds before them all."""

    times: list[float]
    values: list[Any]

    def __call__(self, time: float) -> Any:
        return self.values[bisect_right(self.times, time)]


class Schedule:
    """The parameters of a model from time 0 to the last of some `times`.

    Attributes
    ----------
    pieces
        Within each of them, every parameter is constant or smooth.
    resolution
        The gap between the times at which functions were scanned; 0 if no time can be missed.
    """

    def __init__(self, model: Any, varying: Any, times: np.ndarray) -> None:
        if not isinstance(varying, Mapping):
            raise InvalidModel(
                f"varying={varying!r} must map names of parameters to steps or to functions of "
                "time, such as {'arrival_rate': {0: 2.0, 8: 5.0}}"
            )
        self.model = snapshot(model)
        _check_names(self.model, list(varying))
        self._courses = {name: self._course(name, given) for name, given in varying.items()}
        self._functions = [
            n for n, course in self._courses.items() if not isinstance(course, Steps)
        ]
        self._latest: tuple[dict[str, Any], Any] | None = None
        self._labels: dict[str, int] = {}
        self._law: tuple[Any, float] = object(), 0.0
        self._shared: dict[int, tuple[Any, dict[str, Any]]] = {}
        self._made_by_scipy, self._times = 0, np.unique(times)
        self.resolution, self._horizon = 0.0, max(times.tolist(), default=0)
        self.pieces = self._cut()

    @property
    def is_exact(self) -> bool:
        """Whether the parameters are known at every time, and not only from samples."""
        return not self.resolution

    def rough_grid(self, piece: Piece) -> np.ndarray:
        """Return the times in a piece at which to scan something that is slow."""
        return _grid(piece, _round_step(self._horizon, _FEWEST_IF_SLOW))

    def asked_in(self, piece: Piece) -> np.ndarray:
        """Return the times in a piece that were asked for."""
        return self._times[slice(*np.searchsorted(self._times, piece[:2]))]

    def at(self, time: float) -> Any:
        """Return the model that holds at a time. Equal parameters in a row give one object."""
        values = {name: self._value(name, time) for name in self._courses}
        if self._latest is None or not _same(values, self._latest[0]):
            try:
                self._latest = values, self._with(values)
            except _REFUSALS as error:
                raise self._fault(time, error, self._may_be_zero(values)) from error
        return self._latest[1]

    @contextmanager
    def blamed(self, time: float) -> Iterator[None]:
        """Add the time, and the parameters at that time, to a fault of the rules."""
        try:
            yield
        except (TooLarge, InvalidAtTime):
            raise
        except InvalidModel as error:
            raise self._fault(time, error) from error

    def _fault(self, time: float, error: Exception, remark: str = "") -> InvalidAtTime:
        shown = ", ".join(f"{name}={self._value(name, time)!r}" for name in self._courses)
        return InvalidAtTime(f"at t={time:.10g}, where varying gives {shown}: {error}{remark}")

    def _may_be_zero(self, values: dict[str, Any]) -> str:
        """Amend a constructor that calls for a positive number, where 0 would do as well."""
        negative = [name for name, value in values.items() if is_number(value) and value < 0]
        zeroed = values | dict.fromkeys(negative, 0.0)
        if not _is_refused(remade, self.model, zeroed) or _is_refused(self._with, zeroed):
            return ""
        return f"; in varying, {' and '.join(negative)} may also be 0"

    def _course(self, name: str, given: Any) -> Steps | Callable[[float], Any]:
        if not hasattr(given, "items"):
            if callable(given):
                return given
            raise InvalidModel(
                f"varying[{name!r}] is {given!r}: give a function of time, or steps as a mapping "
                "from time to value, such as {0: 2.0, 8: 5.0}"
            )
        steps, slotted = list(given.items()), self.model._slotted
        for time, _ in steps:
            if not (is_number(time) and 0 <= time < math.inf) or (slotted and time % 1):
                kind = "a whole number of slots" if slotted else "a finite number"
                raise InvalidModel(
                    f"varying[{name!r}] has a step at t={time!r}: a time must be {kind}, at least 0"
                )
        steps.sort(key=lambda step: step[0])
        times = [int(time) if slotted else float(time) for time, _ in steps]
        return Steps(times, [getattr(self.model, name, None), *(value for _, value in steps)])

    def _value(self, name: str, time: float) -> Any:
        slotted = self.model._slotted
        try:
            value = self._courses[name](int(time) if slotted else time)
        except (ValueError, TypeError, ArithmeticError, LookupError) as error:
            if isinstance(error, LookupError) and 0 < time == self._horizon:
                # A table of 24 hours has no entry for t=24, so its last one holds to the end.
                return self._value(name, time - 1 if slotted else math.nextafter(time, 0))
            raise InvalidAtTime(
                f"varying[{name!r}] failed at t={time:.10g} with {type(error).__name__}: {error}; "
                "it must give a value for every time from 0 to the last that is asked for"
            ) from error
        if isinstance(value, float):
            return float(value)
        if isinstance(value, _NUMPY) and not value.ndim:
            return value.item()
        if isinstance(value, int | str | Law) or name not in self._functions:
            return value
        # A function may update one list again and again, while models of other times are in use.
        kept = snapshot(SimpleNamespace(value=value)).value
        if kept is value and hasattr(value, "__dict__"):
            self._require_unchanged(name, value, time)
        return kept

    def _require_unchanged(self, name: str, value: Any, time: float) -> None:
        """An object that may be known by its identity is not copied, so it must stay as it is."""
        if id(value) not in self._shared:
            if len(self._shared) == _MOST_WATCHED:
                self._shared.popitem()
            public = {k: v for k, v in vars(value).items() if not k.startswith("_")}
            self._shared[id(value)] = value, vars(snapshot(SimpleNamespace(**public)))
        elif not all(_same(v, vars(value).get(k)) for k, v in self._shared[id(value)][1].items()):
            raise InvalidAtTime(
                f"varying[{name!r}] gave at t={time:.10g} the same {type(value).__name__} as "
                "before, with other attributes: return a new one, or a list of the numbers"
            )

    def _with(self, values: dict[str, Any]) -> Any:
        try:
            return remade(self.model, values)
        except _REFUSALS:
            # A rate may be 0 for a while, though a constructor refuses it for all time. What it
            # derives from the rate is then derived from a number that is as good as 0.
            zeros = [name for name, value in values.items() if is_number(value) and value == 0]
            for some in (s for k in range(len(zeros)) for s in combinations(zeros, k + 1)):
                with suppress(*_REFUSALS):
                    model = remade(self.model, values | dict.fromkeys(some, _NEARLY_ZERO))
                    for name in some:
                        if _same(getattr(model, name, None), _NEARLY_ZERO):
                            object.__setattr__(model, name, 0.0)
                    return model
            raise

    def _cut(self) -> list[Piece]:
        if not (horizon := int(self._horizon) if self.model._slotted else self._horizon):
            return []
        steps = [course for course in self._courses.values() if isinstance(course, Steps)]
        edges: Any = sorted({0, *(t for course in steps for t in course.times if t < horizon)})
        if self._functions and not self.model._slotted:
            finder = self._finder(Piece(0, horizon, HIGHEST_DEGREE))
            return [
                piece for span in pairwise([*edges, horizon]) for piece in finder.between(*span)
            ]
        if self._functions:
            require("reading varying in every slot", steps=horizon, memory=_BYTES_A_SLOT * horizon)
            edges = range(horizon)
        changes, before = [], None
        for time in edges:
            if not _same(values := [self._value(name, time) for name in self._courses], before):
                changes.append(time)
            before = values
        return [Piece(*span) for span in pairwise([*changes, horizon])]

    def _finder(self, whole: Piece) -> PieceFinder:
        def numbers(time: float) -> list[float]:
            return [self._number(self._value(name, time), time) for name in self._functions]

        for time in whole.nodes().tolist():
            numbers(time)
        is_slow = self._made_by_scipy > HIGHEST_DEGREE / 2
        self.resolution = _round_step(whole.end, _FEWEST_IF_SLOW if is_slow else _FEWEST_SCANNED)
        scan = np.union1d(_grid(whole, self.resolution), self._times)
        finder = PieceFinder(numbers, scan, " or ".join(f"varying[{n!r}]" for n in self._functions))
        # A value that is out of range only for a moment may lie between the nodes of every fit.
        for place in sorted({*finder.scanned.argmin(axis=0), *finder.scanned.argmax(axis=0)}):
            self.at(float(scan[place]))
        return finder

    def _number(self, value: Any, time: float) -> float:
        """A number that changes when the value does, and as smoothly."""
        if isinstance(value, _NUMBERS):
            if math.isfinite(value):
                return float(value)
            if math.isnan(value):
                raise self._fault(time, ValueError("nan is not a number"))
        elif isinstance(value, list | tuple | np.ndarray):
            return sum(self._number(item, time) * (2 + math.sin(k)) for k, item in enumerate(value))
        elif isinstance(value, Mapping):
            return self._number(list(value.values()), time)
        elif is_record(value) and hasattr(value, "__dict__"):
            return self._number(vars(value), time)
        elif value is self._law[0]:  # a function often returns one law again and again
            return self._law[1]
        elif isinstance(value, Law) or is_from_scipy(value):
            self._made_by_scipy += not isinstance(value, Law)
            try:
                self._law = value, self._number(moments(value), time)
            except InvalidModel:  # it is no law of a time, which the rules may not need
                self.at(time)
                return self._number([getattr(value, k, ()) for k in ("args", "kwds")], time)
            return self._law[1]
        return -math.pi * self._labels.setdefault(repr(value), len(self._labels) + 1)


def _is_refused(make: Callable[..., Any], *arguments: Any) -> bool:
    try:
        make(*arguments)
    except _REFUSALS:
        return True
    return False


def _grid(piece: Piece, step: float) -> np.ndarray:
    grid = np.arange(math.floor(piece.start / step), math.ceil(piece.end / step) + 1) * step
    return grid[(piece.start <= grid) & (grid < piece.end)]


def _round_step(horizon: float, fewest: int) -> float:
    """The step of a scan that holds the round numbers, since that is where people put a peak."""
    longest = max(horizon, 1e-290) / fewest
    unit = 10.0 ** math.floor(math.log10(longest))
    return max(unit * k for k in (0.5, 1, 2, 5) if unit * k <= longest)


def _same(one: Any, other: Any) -> bool:
    if type(one) is type(other) is float:
        return one is other or bool(one == other)
    if isinstance(one, dict) and isinstance(other, dict):
        return list(one) == list(other) and _same(list(one.values()), list(other.values()))
    if type(one) is type(other) and is_record(one) and hasattr(one, "__dict__"):
        return _same(vars(one), vars(other))
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return one is other or (one == other) is True


def _check_names(model: Any, names: list[Any]) -> None:
    """Refuse a name that is no parameter, and a model that cannot be made again as it is."""
    kind: type = type(model)
    taken = constructor_parameters(kind)
    known = list(dict.fromkeys([*taken, *plain_attributes(model)]))
    for name in names:
        if name not in known or name == "start":
            others = list(taken) or [each for each in known if each != "start"]
            raise InvalidModel(
                f"{kind.__name__} has no parameter {name!r}{hint(str(name), others)}"
            )
    if not is_constructed(kind, names):
        return
    remedy = "make it a dataclass, or let __init__ keep each argument as it is, under its own name"
    for name in taken:
        if not hasattr(model, name):
            raise InvalidModel(
                f"{kind.__name__} does not keep its parameter {name!r}, so it cannot be made again "
                f"with other values: {remedy}"
            )
    twin = remade(model, {name: getattr(model, name) for name in (*taken, *names)})
    for name, value in vars(model).items():
        if is_number(value) and not _same(value, other := getattr(twin, name)) and name in known:
            raise InvalidModel(
                f"{kind.__name__} has {name}={value!r}, but {other!r} when it is made again from "
                f"its parameters, so they cannot be varied: {remedy}"
            )
