"""Transient distributions of timed chains, from the Markov renewal equation."""
