"""Nonnegative matrices in any precision, multiplied by BLAS without rounding.

An array is held as digits of a few bits each, narrow enough for their products to be exact in
doubles (Ozaki, Ogita, Oishi and Rump, "Error-free transformations of matrix multiplication",
2012), and a floating remainder, in which entries below the last digit keep their own digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from solvers.transients.process import ROUNDOFF

Digits = list[np.ndarray]
_SMALLEST = 1e-290  # subnormal numbers are slow


@dataclass(frozen=True)
class Precision:
    """Arithmetic with `places` digits on matrices of order `size` whose rows sum to about 1."""

    size: int
    places: int

    @property
    def bits(self) -> int:
        """The width of a digit."""
        return (52 - (self.size * self.places).bit_length()) // 2

    @property
    def error(self) -> float:
        """A bound on a row's errors in one operation: only the remainder is rounded."""
        remainder = (self.places + 2) * self.size**2 * 2.0 ** (-self.bits * self.places)
        return remainder * (self.size + 2 * self.places + 4) * ROUNDOFF + self.size * _SMALLEST

    @property
    def products(self) -> int:
        """The products of doubles in one product."""
        return (self.places + 1) * (self.places + 2) // 2

    def split(self, array: np.ndarray) -> Digits:
        """Return `array` exactly."""
        digits, rest = [], array.astype(float)
        for place in range(1, self.places + 1):
            digits.append(self._whole(rest, place))
            rest -= digits[-1]
        return [*digits, rest]

    def constant(self, number: Fraction) -> Digits:
        """Return `number` as digits."""
        digits = []
        for place in range(1, self.places + 1):
            unit = Fraction(1, 2 ** (self.bits * place))
            digits.append(number // unit * unit)
            number -= digits[-1]
        return [np.array([[float(digit)]]) for digit in (*digits, number)]

    def add(self, a: Digits, b: Digits) -> Digits:
        return self._carried([x + y for x, y in zip(a, b, strict=True)])

    def subtract(self, a: Digits, b: Digits) -> Digits:
        return self._carried([x - y for x, y in zip(a, b, strict=True)])

    def row_sums(self, a: Digits) -> Digits:
        return self._carried([x.sum(axis=1, keepdims=True) for x in a])

    def multiply(self, a: Digits, b: Digits, product: Callable[..., Any] = np.matmul) -> Digits:
        """Return the matrix product, or another `product` that is linear in each factor."""
        # Level l is in units of digit l + 1, so the first is all carry.
        digits: list[Any] = [np.zeros(1)]
        for level in range(self.places - 1):
            digits.append(sum(product(a[i], b[level - i]) for i in range(level + 1)))
        finest: Any = sum(product(a[i], b[self.places - 1 - i]) for i in range(self.places))
        carry = self._whole(finest, self.places)
        digits[-1] = digits[-1] + carry

        remainder, rest_of_b = finest - carry, b[-1]
        for i in range(self.places):
            remainder += product(a[i], rest_of_b)
            rest_of_b = rest_of_b + b[self.places - 1 - i]
        remainder += product(a[-1], rest_of_b)
        remainder[remainder < _SMALLEST] = 0
        return self._carried([*digits, remainder])

    def _carried(self, digits: Digits) -> Digits:
        for place in range(self.places, 0, -1):
            carry = self._whole(digits[place], place)
            digits[place] = digits[place] - carry
            digits[place - 1] = digits[place - 1] + carry
        return digits

    def _whole(self, array: np.ndarray, place: int) -> np.ndarray:
        """Round down to a multiple of the unit of digit number `place`, counted from 1."""
        scale = 2.0 ** (self.bits * place)
        whole = array * scale
        np.floor(whole, out=whole)
        whole *= 1 / scale
        return whole


def rounded(digits: Digits, dtype: Any) -> np.ndarray:
    """Return the sum of the digits as an ordinary array."""
    return reduce(np.add, digits[-2::-1], digits[-1].astype(dtype))
