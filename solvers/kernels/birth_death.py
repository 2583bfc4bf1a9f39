"""The stationary law of a chain that moves only between neighbours, with no working space."""

from chains.jit import kernel
from solvers.kernels.extended import LOOSE, ZERO, extend, narrow, over, plus, product_error, scaled
from solvers.kernels.pointers import Pointer, pointer_kernel

_LOW, _HIGH = 2.0**-LOOSE, 2.0**LOOSE
# A factor below 1 is applied in two steps, so that it may be smaller than any double.
_LIFT = 3 * LOOSE
_DROP = 2.0**-_LIFT


@pointer_kernel
def product_form(rate: Pointer, share: Pointer, size: int) -> None:
    """Fill `share` from `rate`, which holds the move up and the move down across each cut.

    A weight is the product of the rates up over that of the rates down. Where rates repeat, so
    may rounding errors, so each product keeps its rest. The first pass only finds the total.
    """
    total = ZERO
    for is_final in range(2):
        i, ups, downs, exponent = 0, 1.0, 1.0, 0.0
        ups_rest = downs_rest = 0.0
        while i < size:  # over the stretches in which both products stay in range
            factor = over(complex(1.0, exponent), total)
            drop, lift = (_DROP, _LIFT) if factor.imag < 0 else (1.0, 0)
            lifted = narrow(complex(factor.real, factor.imag + lift))
            stretch = lost = 0.0
            while True:
                weight = (ups + ups_rest) / (downs + downs_rest)
                if is_final:
                    share[i] = weight * lifted * drop
                else:
                    lost += (stretch - (stretch + weight)) + weight
                    stretch += weight
                i += 1
                up, down = (rate[2 * i - 2], rate[2 * i - 1]) if i < size else (0.0, 0.0)
                if not (_LOW < ups * up < _HIGH and _LOW < downs * down < _HIGH):
                    break
                ups_rest = ups_rest * up + product_error(ups, up)
                downs_rest = downs_rest * down + product_error(downs, down)
                ups, downs = ups * up, downs * down
            if not is_final:
                total = plus(total, scaled(extend(stretch + lost), complex(1.0, exponent)))
            above, below = scaled(extend(ups), extend(up)), scaled(extend(downs), extend(down))
            ups_rest = above.real * _carried(ups, ups_rest, up)
            downs_rest = below.real * _carried(downs, downs_rest, down)
            ups, downs, exponent = above.real, below.real, exponent + above.imag - below.imag


@kernel
def _carried(product: float, rest: float, rate: float) -> float:
    """The rest of ``(product + rest) * rate``, as a fraction of the rounded product."""
    x, y = extend(product).real, extend(rate).real
    return rest / product + product_error(x, y) / (x * y)
