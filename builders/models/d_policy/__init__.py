"""The M/G/1 queue with D-policy, solved on a grid of unfinished work.

Service times are rounded to the grid so that their mean is kept, and the balance equations of
the resulting chain are solved on finer and finer grids. Its rows repeat, so it is never stored:
each balance equation is a convolution.

    accumulation        the chain while the server is idle
    problem             a model with its grids and its tolerance
    customers, moments  the queue length, and the moments of every law
    work, start         the tails of the work, and of the wait for the server to start
"""

from builders.models.d_policy.model import DPolicyMG1

__all__ = ["DPolicyMG1"]
