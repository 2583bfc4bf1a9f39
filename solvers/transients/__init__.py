"""Where a DTMC or a CTMC is at given times, and what it earns there."""
