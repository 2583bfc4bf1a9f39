"""The types of what the public functions take.

A state may be any hashable value. So it goes in as `Hashable`, and comes out as `Any`.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse


class SizedArray(Protocol):
    """An array or a pandas Series. A NumPy scalar has no length, so it is not one."""

    def __array__(self) -> np.ndarray: ...

    def __len__(self) -> int: ...


class AnyLaw(Protocol):
    """One of our laws, or a distribution of ``scipy.stats``."""

    @property
    def cdf(self) -> Callable[..., object]: ...


Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]

# No value is both, so an overload can answer one with a float and the other with an array.
Number: TypeAlias = float | np.floating | np.integer
Numbers: TypeAlias = Sequence[float] | Sequence[np.number] | Sequence[Sequence[float]] | SizedArray

MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None

#: A law, a frozen ``scipy.stats`` distribution, or a number for a constant time.
LawLike: TypeAlias = AnyLaw | Number
#: A state, a mapping from state to probability, an array or a `Distribution`.
StartLike: TypeAlias = Hashable | Mapping[Any, float] | ArrayLike
#: A state, a collection of states, a boolean mask or a predicate.
TargetsLike: TypeAlias = Callable[[Any], object] | Iterable[Hashable] | Hashable
#: A function of the state, the name of a field, a mapping from state to number, or an array.
RewardLike: TypeAlias = Callable[[Any], Number | np.bool_] | str | Mapping[Any, float] | ArrayLike
#: One label for each row, or a mapping from the name of a field to its column.
StatesLike: TypeAlias = Iterable[Hashable] | Mapping[str, Iterable[Hashable]]
#: The name of a field, or a function of the state.
FieldLike: TypeAlias = str | Callable[[Any], Hashable]
