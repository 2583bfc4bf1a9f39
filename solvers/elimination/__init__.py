"""Subtraction-free state reduction, shared by the stationary and first-passage solvers."""
