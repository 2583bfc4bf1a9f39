"""Moves whose size is random, and may have no bound."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, lru_cache
from types import CellType, FunctionType
from typing import Any

import numpy as np

from chains.errors import InvalidModel
from chains.laws import Law, Tabulated, as_law
from chains.laws.results import FiniteLaw
from chains.typing import LawLike

_LARGEST_SIZE = 2**52
_REPEATS_BEFORE_LUMPING = 64
_TYPICAL_SIZES = 16


class Batch:
    """A move whose size is random, to be yielded from `moves` in place of the next state.

    Parameters
    ----------
    law
        The law of the size, on 0, 1, 2, ...: a discrete law, or a frozen ``scipy.stats``
        distribution. It needs no upper bound.
    function
        ``function(k)`` is the state after a move of size k. In a rule on arrays it answers with
        arrays, as the rule does.

    Raises
    ------
    InvalidModel
        If the law is not on the whole numbers.

    Examples
    --------
    >>> from queuechains import Batch, Geometric, RateBuilder
    >>> class Groups(RateBuilder):
    ...     start = 0
    ...
    ...     def moves(self, n):
    ...         yield Batch(Geometric(0.5), lambda k: n + k), 0.25
    ...         yield n - 1, 1.0 * (n > 0)
    ...
    ...     def level(self, n):
    ...         return n
    >>> round(Groups().stationary()[0], 9)
    0.5
    """

    __slots__ = ("_sizes", "function")

    def __init__(self, law: LawLike, function: Callable[[int], Any]) -> None:
        if not callable(function):
            raise InvalidModel(
                f"Batch got {function!r} as its function: give one from the size to the next "
                "state, as in Batch(law, lambda k: State(s.customers + k))"
            )
        self._sizes = _sizes_of(law) if isinstance(law, Hashable) else _Sizes(_checked_law(law))
        self.function = _with_present_values(function)

    @property
    def law(self) -> Law:
        """The law of the size."""
        return self._sizes.law

    def __repr__(self) -> str:
        return f"Batch({self.law!r}, ...)"


def outcomes(batch: Batch, is_cut: Callable[[Any], bool]) -> Iterator[tuple[Any, float]]:
    """Yield the states that `batch` leads to, with probabilities that sum to 1.

    Sizes that lead past the cut, or keep leading to one state, are taken an octave at a time.
    The largest size of an octave stands for all of it.
    """
    sizes, function = batch._sizes, batch.function
    first, repeats, previous = 0, 0, object()
    while first < sizes.count:
        following, last = function(sizes.value(first)), first
        repeats = repeats + 1 if following == previous else 0
        if (cut := is_cut(following)) or repeats >= _REPEATS_BEFORE_LUMPING:
            last = min(1 << first.bit_length(), sizes.count) - 1
            while last > first:
                farthest = function(sizes.value(last))
                if is_cut(farthest) if cut else farthest == following:
                    following = farthest
                    break
                last = (first + last) // 2
        if chance := sizes.chance(first, last):
            yield following, chance
        first, previous = last + 1, following


def typical_sizes(batch: Batch) -> list[tuple[int, float]]:
    """Return a few sizes, and their probabilities, with the mean of the whole law."""
    return batch._sizes.typical


class _Sizes:
    """The values of a law by their rank, with the probability of any run of them."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self._listed = law.values.astype(int).tolist() if isinstance(law, FiniteLaw) else None
        self._least = int(law.support()[0])
        self._single: list[float] = []
        self._runs: dict[tuple[int, int], float] = {}

    @cached_property
    def count(self) -> int:
        """How many values there are before the tail underflows."""
        if self._listed is not None:
            return len(self._listed)
        count, most = 64, min(self.law.support()[1] - self._least + 1, _LARGEST_SIZE)
        while count < most and self.law.sf(self.value(count - 1)) > 0:
            count *= 2
        return int(min(count, most))

    @cached_property
    def typical(self) -> list[tuple[int, float]]:
        """The least values as they are, and the others as two around their mean."""
        head = min(self.count, _TYPICAL_SIZES)
        sizes = [(self.value(rank), self.chance(rank, rank)) for rank in range(head)]
        if head < self.count and (rest := self.chance(head, self.count - 1)) > 1e-12:
            mean = (self.law.mean() - sum(size * chance for size, chance in sizes)) / rest
            whole, part = divmod(min(mean, _LARGEST_SIZE), 1)
            sizes += [(int(whole), rest * (1 - part)), (int(whole) + 1, rest * part)]
        return [(size, chance) for size, chance in sizes if chance]

    def value(self, rank: int) -> int:
        return self._least + rank if self._listed is None else self._listed[rank]

    def chance(self, first: int, last: int) -> float:
        """The probability of the ranks from `first` to `last`."""
        if first == last and first < 2**20:
            if first >= len(self._single):
                ranks = range(min(2 * first + 64, self.count))
                self._single = self.law.pmf([self.value(rank) for rank in ranks]).tolist()
            return self._single[first]
        if (first, last) not in self._runs:
            ends = [self.value(first) - 1, np.inf if last == self.count - 1 else self.value(last)]
            above = self.law.sf(ends)
            # Differences are taken on the smaller side, which keeps their digits.
            step = -np.diff(above) if above[1] < 0.5 else np.diff(self.law.cdf(ends))
            self._runs[first, last] = step.item()
        return self._runs[first, last]


_sizes_by_value = lru_cache(maxsize=64)(_Sizes)


@lru_cache(maxsize=256)
def _sizes_of(given: Any) -> _Sizes:
    """A rule may make an equal law in every state, so the tables are shared by value."""
    return _sizes_by_value(_checked_law(given))


def forget_sizes() -> None:
    """Read each law anew: SciPy's are known by identity, and may have been changed since."""
    _sizes_of.cache_clear()


def _checked_law(given: Any) -> Law:
    if isinstance(given, Law):
        law = given
    elif hasattr(given, "pmf") and hasattr(given, "args") and given.pmf(0) == 1:
        law = Tabulated([0], [1])  # such as binom(0, p), which is no law of a time
    else:
        law = as_law(given, "the law of a Batch")
    values = law.values if isinstance(law, FiniteLaw) else np.array(law.support()[:1])
    if not law.discrete or ((values < 0) | (values != np.floor(values))).any():
        raise InvalidModel(
            f"the law of a Batch is {law!r}: give a discrete law on 0, 1, 2, ..., such as "
            "Geometric(0.2)"
        )
    return law


def _with_present_values(function: Callable[[int], Any]) -> Callable[[int], Any]:
    """Bind a closure to what its variables hold now: the rule may go on to change them."""
    if not isinstance(function, FunctionType) or not function.__closure__:
        return function
    try:
        cells = tuple(CellType(cell.cell_contents) for cell in function.__closure__)
    except ValueError:  # a variable that has no value yet
        return function
    bound = FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__, cells
    )
    bound.__kwdefaults__ = function.__kwdefaults__
    return bound
