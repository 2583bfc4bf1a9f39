"""Algorithms on any chain: stationary, transient and first-passage results."""

__all__: list[str] = []
