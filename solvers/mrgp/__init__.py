"""Solvers for chains with general timers (Markov regenerative processes)."""
