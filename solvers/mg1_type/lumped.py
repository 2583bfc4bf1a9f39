"""Power series with non-negative matrix coefficients, in which the high powers are lumped.

A series sum(A[j] z^j) keeps its coefficients below a cut. Of the others it keeps the binomial
moments sum(C(j - cut, r) A[j]) up to some order. Sums and products of such series are exact,
however heavy the tail is, and need no subtraction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from chains.laws.base import Array
from chains.limits import require
from chains.numerics.moments import binomials, product, shifted

SMALLEST = 1e-300  # anything less counts as 0, as arithmetic on subnormal numbers is very slow
WHAT = "the repeating levels of this chain"
_FEW_TERMS, _FEW_PRODUCTS, _CHUNK = 6, 100_000, 128
_PASCAL = binomials(np.arange(256), 7)
_ENTRIES_AT_ONCE = 2**22
_PRODUCTS_A_STEP = 400  # what counts as one step against the limit


@dataclass(frozen=True)
class LumpedSeries:
    """A series in z whose powers from `cut` on are lumped.

    Attributes
    ----------
    head
        The coefficients from that of z^low on; the others below the cut are 0.
    tail
        ``tail[r]`` is the r-th binomial moment of the excess over the cut. It may hold inf.
    """

    head: Array
    low: int
    cut: int
    tail: Array

    @classmethod
    def of(cls, terms: Array, low: int, cut: int, tail: Array) -> Self:
        """Return the series with `terms` from z^low on, which may pass the cut, plus `tail`."""
        kept = max(cut - low, 0)
        if len(terms) > kept:
            tail = tail + _moments(terms[kept:], low + kept - cut, len(tail) - 1)
            terms = terms[:kept]
        counts = terms >= SMALLEST
        if (number := np.count_nonzero(counts)) in (0, terms.size):
            return cls(terms, low, cut, tail) if number else cls(terms[:0], 0, cut, tail)
        if number < np.count_nonzero(terms != 0):
            terms = terms * counts
        held = np.asarray(counts.reshape(len(terms), -1).any(axis=1)).nonzero()[0]
        return cls(terms[held[0] : held[-1] + 1], low + int(held[0]), cut, tail)

    @classmethod
    def constant(cls, matrix: Array, cut: int, order: int) -> Self:
        """Return the series whose only term is `matrix`."""
        return cls.of(matrix[None], 0, cut, no_tail(matrix.shape, order))

    @classmethod
    def zero(cls, shape: tuple[int, int], cut: int, order: int) -> Self:
        """Return the series with no terms."""
        return cls(np.zeros((0, *shape)), 0, cut, no_tail(shape, order))

    @property
    def order(self) -> int:
        return len(self.tail) - 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.tail.shape[1], self.tail.shape[2]

    @cached_property
    def has_tail(self) -> bool:
        return bool(self.tail.strides[0] and np.count_nonzero(self.tail[0] != 0))

    @cached_property
    def moments(self) -> Array:
        """The binomial moments of the whole series; the first is its value at z = 1."""
        if not len(self.head):
            return shifted(self.tail, self.cut)
        below = _moments(self.head, self.low, self.order)
        return below + shifted(self.tail, self.cut) if self.has_tail else below

    def terms(self, count: int) -> Array:
        """Return a new array of the first `count` coefficients, with 0 from the cut on."""
        require(WHAT, memory=32 * count * self.tail[0].size)
        terms = np.zeros((count, *self.shape))
        part = self.head[: max(count - self.low, 0)]
        terms[self.low : self.low + len(part)] = part
        return terms

    def recut(self, cut: int, order: int) -> Self:
        """Return the same series with a cut and an order that are no higher."""
        tail = self.tail[: order + 1]
        if cut == self.cut:
            if order >= self.order:
                return self
            return type(self)(self.head, self.low, cut, tail)
        if self.has_tail:
            tail = shifted(tail, self.cut - cut)
        return self.of(self.head, self.low, cut, tail)

    def lowered(self, by: int) -> Self:
        """Return the series divided by z^by, without the powers that become negative."""
        dropped = max(by - self.low, 0)
        return type(self)(self.head[dropped:], max(self.low - by, 0), self.cut - by, self.tail)

    def block(self, rows: slice | Array, columns: slice) -> Self:
        """Return the series of one block of the coefficients."""
        return type(self)(
            self.head[:, rows, columns], self.low, self.cut, self.tail[:, rows, columns]
        )

    def mapped(self, linear: Callable[[Array], Array]) -> Self:
        """Apply a linear map, which takes a stack of matrices, to every coefficient."""
        head = linear(self.head)
        tail = linear(self.tail) if self.has_tail else no_tail(head.shape[1:], self.order)
        return self.of(head, self.low, self.cut, tail)

    def stochastic(self) -> Self:
        """Return a series whose rows are known to sum to 1, without the rounding of those sums."""
        sums = (self.head.sum(axis=0) + self.tail[0]).sum(axis=1, keepdims=True)
        tail = self.tail / sums if self.has_tail else self.tail
        return type(self)(self.head / sums, self.low, self.cut, tail)

    def __add__(self, other: Self) -> Self:
        parts = [series for series in (self, other) if len(series.head)] or [self]
        head, low = parts[0].head, min(series.low for series in parts)
        if len(parts) == 2:
            head = np.zeros((max(s.low + len(s.head) for s in parts) - low, *self.shape))
            for series in parts:
                head[series.low - low : series.low - low + len(series.head)] += series.head
        tail = self.tail + other.tail if other.has_tail else self.tail
        return type(self)(head, low, self.cut, tail)

    def __matmul__(self, other: Self) -> Self:
        if not (len(other.head) or other.has_tail):
            return self.zero((self.shape[0], other.shape[1]), self.cut, self.order)
        low, is_long = self.low + other.low, min(len(self.head), len(other.head)) > _CHUNK
        if is_long:
            head = convolve(self.head, other.head, max(self.cut - low, 0))
            return self.of(head, low, self.cut, self.tail_of_product(other))
        return self.of(convolve(self.head, other.head), low, self.cut, self._from_tails(other))

    def tail_of_product(self, other: Self) -> Array:
        """Return the tail of the product, in time that is linear in the lengths of the heads."""
        tail, end = self._from_tails(other), other.low + len(other.head)
        first = max(self.cut - end + 1 - self.low, 0)  # the first term that can reach the cut
        if first < len(self.head):
            left, excess = self.head[first:], other.terms(end)[::-1]
            places = end - 1 - self.cut + self.low + first + np.arange(len(left))
            for r in range(self.order + 1):
                # Entry k is the r-th moment of the excess over the k-th power from the top.
                excess = np.cumsum(excess, axis=0)
                tail[r] += np.tensordot(left, excess[places], ((0, 2), (0, 1)))
                excess = np.concatenate([np.zeros_like(excess[:1]), excess[:-1]])
        return tail

    def _from_tails(self, other: Self) -> Array:
        """The part of a product in which a factor is already past the cut."""
        if self.has_tail:
            tail = moment_product(self.tail, other.moments)
        else:
            tail = np.zeros((self.order + 1, self.shape[0], other.shape[1]))
        if other.has_tail and len(self.head):
            tail += moment_product(_moments(self.head, self.low, self.order), other.tail)
        return tail


@lru_cache(maxsize=64)
def no_tail(shape: tuple[int, ...], order: int) -> Array:
    """Return read-only moments that are all 0, and take no memory."""
    return np.broadcast_to(0.0, (order + 1, *shape))


def moment_product(a: Array, b: Array) -> Array:
    """Return the binomial moments of a product from those of its factors."""

    def multiply(a: Array, b: Array) -> Array:
        result = a @ b[0]
        for r in range(1, len(b)):
            result[r:] += a[:-r] @ b[r]
        return result

    return product(a, b, multiply)


def convolve(a: Array, b: Array, most: int | None = None) -> Array:
    """Return the first `most` terms of a product of matrix polynomials, or all of them.

    The sums are direct, and so keep the digits of small terms.
    """
    return _convolved(a[:most], b[:most], len(a) + len(b) if most is None else most)[:most]


def _convolved(a: Array, b: Array, most: int) -> Array:
    (count, rows, inner), (other, _, columns) = a.shape, b.shape
    if not count or not other:
        return np.zeros((0, rows, columns))
    if other == 1:
        return (a.reshape(-1, inner) @ b[0]).reshape(count, rows, columns)
    if count == 1:
        return a[0] @ b
    work = count * other * rows * inner * columns
    if work == count * other <= _FEW_PRODUCTS:
        return np.convolve(a.ravel(), b.ravel())[:, None, None]
    if work > _ENTRIES_AT_ONCE:
        require(WHAT, steps=work / _PRODUCTS_A_STEP, memory=40 * (count + other) * rows * columns)
    result = np.zeros((count + other - 1, rows, columns))
    if min(count, other) <= _FEW_TERMS:
        for k in range(min(count, other)):
            part = convolve(a, b[k : k + 1]) if other < count else convolve(a[k : k + 1], b)
            result[k : k + len(part)] += part
        return result
    scales = headroom(a), headroom(b)
    a, b = a * scales[0], b * scales[1]
    into, a, b = (result, a, b) if b.size <= a.size else (result.mT, b.mT, a.mT)
    piece = max(_ENTRIES_AT_ONCE // 8 // (_CHUNK * b.shape[2]), _CHUNK)
    for first in range(0, len(b), piece):
        _add_by_toeplitz(into[first:], a[: most - first], b[first : first + piece])
    return result / scales[0] / scales[1]


def headroom(factor: Array) -> float:
    """Return the scale of a factor by which products of small terms will not be subnormal."""
    return 2.0 ** min(480 - math.frexp(factor.max(initial=0))[1], 1000)


def toeplitz(terms: Array, height: int, first: int, width: int) -> Array:
    """Return the matrix whose block (i, j) is ``terms[first + j - i]``, or 0 if there is none."""
    _, rows, columns = terms.shape
    padded, used = np.zeros((rows, height + first + width, columns)), terms[: first + width]
    padded[:, height : height + len(used)] = used.swapaxes(0, 1)
    across, along, _ = padded.strides
    shape, offset = (height, rows, width * columns), (height + first) * along
    blocks = np.ndarray(shape, float, padded, offset, (-along, across, padded.itemsize))
    return np.ascontiguousarray(blocks).reshape(height * rows, width * columns)


def _add_by_toeplitz(result: Array, a: Array, b: Array) -> None:
    """Add a * b in chunks of `a`, as products with one block Toeplitz matrix made of `b`."""
    (count, rows, inner), (other, _, columns) = a.shape, b.shape
    chunk = max(min(_CHUNK // inner, _ENTRIES_AT_ONCE // b.size, (count + 3) // 4), 1)
    width = other + chunk - 1
    matrix = toeplitz(b, chunk, 0, width)
    a = np.concatenate([a, np.zeros((-count % chunk, rows, inner))])
    chunks = a.reshape(-1, chunk, rows, inner).transpose(0, 2, 1, 3)
    at_once = max(_ENTRIES_AT_ONCE // (rows * width * columns), 1)
    for first in range(0, len(chunks), at_once):
        products = chunks[first : first + at_once].reshape(-1, chunk * inner) @ matrix
        for k, part in enumerate(products.reshape(-1, rows, width, columns), start=first):
            target = result[k * chunk : k * chunk + width]
            target += part.transpose(1, 0, 2)[: len(target)]


def _moments(terms: Array, low: int, order: int) -> Array:
    """The binomial moments of the `terms` from z^low on."""
    count, rows, columns = terms.shape
    if low + count <= len(_PASCAL[0]) and order < len(_PASCAL):
        weights = _PASCAL[: order + 1, low : low + count]
    else:
        weights = binomials(np.arange(low, low + count), order)
    if count == 1:
        return weights[:, :, None] * terms
    return (weights @ terms.reshape(count, rows * columns)).reshape(order + 1, rows, columns)
