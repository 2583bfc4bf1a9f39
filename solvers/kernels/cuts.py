"""The cut recursion for a chain that moves down one state at a time."""

import numpy as np

from chains.jit import kernel
from solvers.kernels.pointers import at
from solvers.kernels.wide import like, over, plus, times


@kernel
def balance(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    weights: np.ndarray,
    first: int,
    last: int,
) -> bool:
    """Find the wide weights of the states `first` to `last`; False if the chain is reducible.

    All that flows up across the cut below a state comes back by that state's one move down.
    Until a state's turn comes, its place in `weights`, zero at first, gathers that flow.
    """
    rate, target, start, weight = at(data, 0), at(indices, 0), at(indptr, 0), at(weights, 0)
    for i in range(first, last):
        begin, end = start[i], start[i + 1]
        own = like(weight, 1.0)
        if i > 0:
            if begin == end or target[begin] > i or weight[i].real == 0:
                return False
            own = over(weight[i], like(weight, rate[begin]))
            begin += 1
        weight[i] = own
        beyond = 0.0
        for k in range(end - 1, begin - 1, -1):
            beyond += rate[k]
            flow = times(own, like(weight, beyond))
            j, below = target[k], target[k - 1] if k > begin else i
            while j > below:
                weight[j] = plus(weight[j], flow) if weight[j].real > 0 else flow
                j -= 1
    return True
