"""Compiled loops. Each module imports numba, so callers import it at first use."""
