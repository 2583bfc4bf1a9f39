"""What lets a type checker follow a model to its results.

A model names the classes of its results in `_result` and `_simulated`. The overloads of
`stationary` and `simulate` read them through these protocols.
"""

from collections.abc import Callable, Mapping
from typing import Protocol, TypedDict, TypeVar

from chains.typing import Seed

Result = TypeVar("Result", covariant=True)


class SolvesTo(Protocol[Result]):
    @property
    def _result(self) -> Callable[..., Result]: ...


class SimulatesTo(Protocol[Result]):
    @property
    def _simulated(self) -> Callable[..., Result]: ...


class StartOptions(TypedDict, total=False):
    customers: int | None
    busy: bool | None
    varying: Mapping[str, object] | None


class TransientOptions(StartOptions, total=False):
    tol: float | None
    max_level: float | None


class SimulationOptions(StartOptions, total=False):
    seed: Seed
    events: int | None
    runs: int | None
    confidence: float
