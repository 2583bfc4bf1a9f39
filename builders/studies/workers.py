"""Evaluating the points of a study, in this process or on an executor."""

from __future__ import annotations

import dataclasses
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from builders.studies.attempts import attempt
from builders.studies.families import Family, Point
from builders.studies.tables import setting
from chains.errors import ChainError, ToleranceNotMet, TooLarge, UnstableModel
from chains.limits import Limits, current_limits, limits


class Model(Protocol):
    """A built-in model, or a policy of one's own."""

    @property
    def stationary(self) -> Callable[..., object]: ...


class Pool(Protocol):
    """A ``concurrent.futures`` executor, or a Dask ``Client``."""

    @property
    def submit(self) -> Callable[..., object]: ...


class FaultyMeasure(ChainError):
    """A user's cost, constraint or measure failed on a result that was sound."""


@dataclass(frozen=True)
class Outcome:
    """What one point gave: its measures, or the reason why it failed.

    With `faulty`, the point was solved and the fault lies in the functions that read it.
    """

    parameters: Point
    measures: dict[str, Any]
    error: str | None = None
    faulty: bool = False

    @classmethod
    def failed(cls, parameters: Point, error: BaseException, faulty: bool = False) -> Outcome:
        return cls(parameters, {}, f"{type(error).__name__}: {error}", faulty)


@dataclass(frozen=True)
class Job:
    """From parameters to measures. Only these small values travel between processes.

    With `stops_at_fault`, a fault in `measure` ends the study with a `FaultyMeasure`.
    """

    family: Family
    solve: Callable[[Any], Any]
    measure: Callable[[Any], Mapping[str, Any]]
    stops_at_fault: bool = False

    def __call__(self, point: Point) -> Outcome:
        result, error = attempt(lambda: self.solve(self.family(point)))
        if error is not None:
            return Outcome.failed(point, error)
        values, error = attempt(lambda: dict(self.measure(result)))
        if error is None:
            return Outcome(point, values)
        if isinstance(error, ToleranceNotMet | TooLarge | UnstableModel):  # from a lazy field
            return Outcome.failed(point, error)
        outcome = Outcome.failed(point, error, faulty=True)
        if self.stops_at_fault:
            raise FaultyMeasure(
                f"the model was solved at {setting(point, point)}, but the cost or a "
                f"constraint then failed with {outcome.error}"
            ) from error
        return outcome


def stationary(model: Any) -> Any:
    return model.stationary()


def evaluate(
    job: Job, points: Sequence[Point], executor: Any, advance: Callable[[int], Any]
) -> list[Outcome]:
    """The outcome of each point, in the order of the points."""
    if executor is None:
        outcomes = []
        for point in points:
            outcomes.append(job(point))
            advance(1)
        return outcomes

    pool = _as_executor(executor, job, points)
    allowed = dataclasses.replace(current_limits(), threads=1)
    futures: list[Future[Outcome]] = []
    try:
        # Worker threads share this process's BLAS, and only its owner can be sure to limit it.
        with _blas_on_one_thread():
            for point in points:
                futures.append(pool.submit(_on_worker, job, point, allowed))
            for future in as_completed(futures):
                if not future.cancelled() and isinstance(
                    fault := future.exception(), FaultyMeasure
                ):
                    raise fault
                advance(1)
    finally:  # Ctrl-C leaves nothing queued on the caller's executor
        for future in futures:
            future.cancel()
    return [_collected(future, point) for future, point in zip(futures, points, strict=True)]


def _collected(future: Future[Outcome], point: Point) -> Outcome:
    """The outcome, unless the worker died or its answer could not be sent back."""
    outcome, error = attempt(future.result)
    return outcome if error is None else Outcome.failed(point, error)


def _as_executor(executor: Any, job: Job, points: Sequence[Point]) -> Executor:
    if "scipy.stats" in sys.modules:
        import chains.laws.from_scipy  # noqa: F401  (it mends the pickling of SciPy's Normal)
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ChainError(
            f"executor = {executor!r} is not an executor: give a concurrent.futures executor, "
            "such as ProcessPoolExecutor(), or a Dask Client"
        )
    if type(executor) is ProcessPoolExecutor:  # a subclass may have its own way to pickle
        given = [*job.family.fixed().items(), *(pair for point in points for pair in point.items())]
        for name, value in {id(value): (name, value) for name, value in given}.values():
            _require_picklable(value, name)
        _require_picklable(job)
    return executor


def _require_picklable(value: Any, name: str | None = None) -> None:
    try:
        pickle.loads(pickle.dumps(value))
    except (pickle.PickleError, AttributeError, TypeError, ValueError, RuntimeError) as error:
        what = "the study" if name is None else f"{name} = {value!r}"
        raise ChainError(
            f"{what} cannot be pickled, so it cannot be sent to other processes ({error}): define "
            "its classes and functions at the top of a module, or use a ThreadPoolExecutor, or a "
            "Dask Client, which sends them whole"
        ) from error


def _on_worker(job: Job, point: Point, allowed: Limits) -> Outcome:
    with limits(**dataclasses.asdict(allowed)), _blas_on_one_thread():
        return job(point)


@contextmanager
def _blas_on_one_thread() -> Iterator[None]:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded first)

    from solvers.elimination.threads import serial_blas

    with serial_blas():
        yield
