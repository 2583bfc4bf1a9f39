"""Evaluating the points of a study, in this process or on an executor."""

from __future__ import annotations

import dataclasses
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from builders.studies.families import Family, Point
from chains.errors import ChainError
from chains.limits import Limits, current_limits, limits


@dataclass(frozen=True)
class Outcome:
    """What one point gave: its measures, or the reason why it failed."""

    parameters: Point
    measures: dict[str, Any]
    error: str | None = None

    @classmethod
    def failed(cls, parameters: Point, error: BaseException) -> Outcome:
        return cls(parameters, {}, f"{type(error).__name__}: {error}")


@dataclass(frozen=True)
class Job:
    """From parameters to measures. Only these small values travel between processes."""

    family: Family
    solve: Callable[[Any], Any]
    measure: Callable[[Any], Mapping[str, Any]]

    def __call__(self, point: Point) -> Outcome:
        try:
            return Outcome(point, dict(self.measure(self.solve(self.family(point)))))
        except Exception as error:  # whatever one point does, the others are kept
            return Outcome.failed(point, error)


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

    pool = _as_executor(executor, job)
    allowed = dataclasses.replace(current_limits(), threads=1)
    futures: list[Future[Outcome]] = []
    try:
        # Worker threads share this process's BLAS, and only its owner can be sure to limit it.
        with _blas_on_one_thread():
            for point in points:
                futures.append(pool.submit(_on_worker, job, point, allowed))
            for _ in as_completed(futures):
                advance(1)
    except BaseException:  # Ctrl-C leaves nothing queued on the caller's executor
        for future in futures:
            future.cancel()
        raise
    return [_collected(future, point) for future, point in zip(futures, points, strict=True)]


def _collected(future: Future[Outcome], point: Point) -> Outcome:
    try:
        return future.result()
    except Exception as error:  # the worker died, or its answer could not be sent back
        return Outcome.failed(point, error)


def _as_executor(executor: Any, job: Job) -> Executor:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ChainError(
            f"executor = {executor!r} cannot run anything: give a concurrent.futures executor, "
            "such as ProcessPoolExecutor(), or a Dask Client"
        )
    if type(executor) is ProcessPoolExecutor:
        try:
            pickle.dumps(job)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ChainError(
                f"the study cannot be sent to other processes ({error}): define the model and "
                "the functions at the top of a module, or use a Dask Client, which sends anything"
            ) from error
    return executor


def _on_worker(job: Job, point: Point, allowed: Limits) -> Outcome:
    with limits(**dataclasses.asdict(allowed)), _blas_on_one_thread():
        return job(point)


@contextmanager
def _blas_on_one_thread() -> Iterator[None]:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded first)

    from solvers.elimination.threads import serial_blas

    with serial_blas():
        yield
