"""Positive numbers with an exponent of their own, which neither overflow nor underflow.

An extended number is stored as a complex one, and stands for ``real * 2**imag``. The arithmetic
here takes either extended numbers or doubles, so that one kernel can be compiled for each.
"""

import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from chains.jit import instruction

DTYPE = np.complex128
ZERO = complex(0, -1e18)
# A mantissa may stray about this many binary places from 1.
LOOSE = 200
_VANISHING = -1100

_DOUBLE, _BITS = ir.DoubleType(), ir.IntType(64)
_BIAS, _FRACTION_BITS = 1023, 52


class _Arithmetic:
    """Emits the instructions. They have no branches, so that loops over them are vectorised."""

    def __init__(self, builder: Any) -> None:
        self.b = builder

    def parts(self, number: Any) -> tuple[Any, Any]:
        return self.b.extract_value(number, 0), self.b.extract_value(number, 1)

    def joined(self, mantissa: Any, exponent: Any) -> Any:
        empty = ir.Constant(ir.LiteralStructType([_DOUBLE, _DOUBLE]), None)
        return self.b.insert_value(self.b.insert_value(empty, mantissa, 0), exponent, 1)

    def larger(self, x: Any, y: Any) -> Any:
        return self.b.select(self.b.fcmp_ordered(">", x, y), x, y)

    def power(self, exponent: Any) -> Any:
        """``2**exponent`` up to 2**1023, and 0 where that is subnormal."""
        clamped = self.larger(exponent, _DOUBLE(-_BIAS))
        in_last_bits = self.b.fadd(clamped, _DOUBLE(2.0**_FRACTION_BITS + _BIAS))
        bits = self.b.shl(self.b.bitcast(in_last_bits, _BITS), _BITS(_FRACTION_BITS))
        return self.b.bitcast(bits, _DOUBLE)

    def plus(self, x: Any, y: Any) -> Any:
        (m, e), (n, f) = self.parts(x), self.parts(y)
        top = self.larger(e, f)
        m = self.b.fmul(m, self.power(self.b.fsub(e, top)))
        n = self.b.fmul(n, self.power(self.b.fsub(f, top)))
        return self.joined(self.b.fadd(m, n), top)

    def times(self, x: Any, y: Any) -> Any:
        (m, e), (n, f) = self.parts(x), self.parts(y)
        return self.joined(self.b.fmul(m, n), self.b.fadd(e, f))

    def scaled(self, x: Any, y: Any) -> Any:
        """A product that is tidied, and so fit to be a factor in turn."""
        return self.tidy(*self.parts(self.times(x, y)))

    def over(self, x: Any, y: Any) -> Any:
        (m, e), (n, f) = self.parts(x), self.parts(y)
        return self.tidy(self.b.fdiv(m, n), self.b.fsub(e, f))

    def tidy(self, mantissa: Any, exponent: Any) -> Any:
        """Bring a mantissa that is 0 or normal into [1, 2)."""
        b = self.b
        bits = b.bitcast(mantissa, _BITS)
        fraction = b.and_(bits, _BITS(2**_FRACTION_BITS - 1))
        unit = b.bitcast(b.or_(fraction, _BITS(_BIAS << _FRACTION_BITS)), _DOUBLE)
        shift = b.sitofp(b.sub(b.lshr(bits, _BITS(_FRACTION_BITS)), _BITS(_BIAS)), _DOUBLE)
        positive = b.fcmp_ordered(">", mantissa, _DOUBLE(0))
        return self.joined(
            b.select(positive, unit, _DOUBLE(0)),
            b.select(positive, b.fadd(exponent, shift), _DOUBLE(ZERO.imag)),
        )

    def extended(self, value: Any) -> Any:
        """Any finite double from 0 up, subnormal ones too."""
        b = self.b
        small = b.fcmp_ordered("<", value, _DOUBLE(1))
        lifted = b.fmul(value, b.select(small, _DOUBLE(2.0**64), _DOUBLE(1)))
        return self.tidy(lifted, b.select(small, _DOUBLE(-64), _DOUBLE(0)))

    def narrowed(self, number: Any) -> Any:
        """Scale in two steps, so that a subnormal result is rounded and not flushed."""
        b = self.b
        mantissa, exponent = self.parts(self.tidy(*self.parts(number)))
        vanishes = b.fcmp_ordered("<", exponent, _DOUBLE(-1100))
        overflows = b.fcmp_ordered(">", exponent, _DOUBLE(_BIAS))
        last = b.select(b.fcmp_ordered("<", exponent, _DOUBLE(0)), _DOUBLE(-128), _DOUBLE(0))
        mantissa = b.select(vanishes, _DOUBLE(0), mantissa)
        value = b.fmul(b.fmul(mantissa, self.power(b.fsub(exponent, last))), self.power(last))
        return b.select(overflows, _DOUBLE(np.inf), value)


class _Plain:
    """The same arithmetic in Python, for when nothing is compiled."""

    @staticmethod
    def plus(x: complex, y: complex) -> complex:
        top = max(x.imag, y.imag)
        return complex(
            sum(np.ldexp(z.real, int(max(z.imag - top, _VANISHING))) for z in (x, y)), top
        )

    @staticmethod
    def times(x: complex, y: complex) -> complex:
        return complex(x.real * y.real, x.imag + y.imag)

    @staticmethod
    def scaled(x: complex, y: complex) -> complex:
        return _Plain.tidy(x.real * y.real, x.imag + y.imag)

    @staticmethod
    def over(x: complex, y: complex) -> complex:
        return _Plain.tidy(np.divide(x.real, y.real), x.imag - y.imag)

    @staticmethod
    def tidy(mantissa: float, exponent: float = 0) -> complex:
        half, shift = np.frexp(mantissa)
        return complex(2 * half, exponent + int(shift) - 1) if mantissa > 0 else ZERO

    @staticmethod
    def narrowed(number: complex) -> float:
        return np.ldexp(number.real, int(np.clip(number.imag, 2 * _VANISHING, -2 * _VANISHING)))


def _operation(name: str, in_python: Callable[..., float], on_doubles: str, *liberties: str) -> Any:
    on_extended, plain_on_extended = getattr(_Arithmetic, name), getattr(_Plain, name)

    @instruction(lambda x, y: (plain_on_extended if isinstance(x, complex) else in_python)(x, y))
    def typed(typing_context: Any, x: Any, y: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if x == types.complex128:
                return on_extended(_Arithmetic(builder), *arguments)
            return getattr(builder, on_doubles)(*arguments, flags=liberties)

        return (x(x, y), generate) if x == y else None

    return typed


# Sums of positive terms may be taken in any order. Products keep theirs, which avoids overflow.
plus = _operation("plus", operator.add, "fadd", "contract", "reassoc")
times = _operation("times", operator.mul, "fmul", "contract")
scaled = _operation("scaled", operator.mul, "fmul")
over = _operation("over", np.divide, "fdiv")


@instruction(lambda x, y: np.float64(Fraction(x) * Fraction(y) - Fraction(x * y)))
def product_error(typing_context: Any, x: Any, y: Any) -> Any:
    """``product_error(x, y)`` is exactly what rounding takes from the product of two doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments, builder.fneg(builder.fmul(*arguments)))

    return types.float64(types.float64, types.float64), generate


@instruction(lambda holder, value: _Plain.tidy(value) if holder.dtype == DTYPE else value)
def like(typing_context: Any, holder: Any, value: Any) -> Any:
    """``like(holder, value)`` is a double as the kind of number that an array or pointer holds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_extended = holder.dtype == types.complex128
        return _Arithmetic(builder).extended(arguments[1]) if is_extended else arguments[1]

    return holder.dtype(holder, types.float64), generate


@instruction(lambda number: number if isinstance(number, complex) else _Plain.tidy(number))
def extend(typing_context: Any, number: Any) -> Any:
    """``extend(number)`` is a number of either kind as an extended one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_extended = number == types.complex128
        return arguments[0] if is_extended else _Arithmetic(builder).extended(arguments[0])

    return types.complex128(number), generate


@instruction(_Plain.narrowed)
def narrow(typing_context: Any, number: Any) -> Any:
    """``narrow(number)`` is the double nearest to an extended number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _Arithmetic(builder).narrowed(arguments[0])

    return types.float64(types.complex128), generate


def split(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mantissas and exponents of doubles or of extended numbers."""
    mantissas, shifts = np.frexp(numbers.real)
    exponents = numbers.imag + shifts if numbers.dtype == DTYPE else shifts.astype(float)
    exponents[mantissas == 0] = ZERO.imag
    return mantissas, exponents
