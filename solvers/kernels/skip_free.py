"""The cut recursion for a chain that moves down one state at a time."""

import numpy as np

from solvers.kernels.extended import LOOSE, extend, over, plus
from solvers.kernels.pointers import Pointer, pointer_kernel

_LOW, _HIGH = 2.0**-LOOSE, 2.0**LOOSE
_ONE = complex(1, 0)


@pointer_kernel
def balance(
    rate: Pointer,
    target: Pointer,
    start: Pointer,
    unit: Pointer,
    weight: Pointer,
    first: int,
    last: int,
) -> bool:
    """Find the extended weights of the states `first` to `last`; False if the chain is reducible.

    All that flows up across the cut below a state comes back by that state's one move down.
    Until a state's turn comes, its place in `weight`, zero at first, gathers that flow, times its
    `unit`. The rate of its move down must have been multiplied by the same.
    Exponents change only when a mantissa strays far, so most steps are those of doubles.
    """
    for i in range(first, last):
        begin, end, own = np.int64(start[i]), np.int64(start[i + 1]), _ONE
        if i > 0:
            if begin == end or target[begin] > i or weight[i].real == 0:
                return False
            own = complex(weight[i].real / rate[begin], weight[i].imag)
            if not _LOW < own.real < _HIGH:
                own = over(weight[i], extend(rate[begin]))
            begin += 1
        weight[i] = own
        beyond = 0.0
        while end > begin:
            end -= 1
            beyond += rate[end]
            factor, exponent = beyond, own.imag
            if not _LOW < own.real * beyond < _HIGH:
                factor, exponent = extend(beyond).real, exponent + extend(beyond).imag
            j, below = np.int64(target[end]), target[end - 1] if end > begin else i
            while j > below:
                flow = complex(own.real * unit[j] * factor, exponent)
                if weight[j].real == 0:
                    weight[j] = flow
                elif weight[j].imag == flow.imag:
                    weight[j] = complex(weight[j].real + flow.real, flow.imag)
                else:
                    weight[j] = plus(weight[j], flow)
                j -= 1
    return True
