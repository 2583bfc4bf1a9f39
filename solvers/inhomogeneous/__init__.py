"""Transients of chains that change with time."""
