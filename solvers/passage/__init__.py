"""Whether, and when, a DTMC or a CTMC first reaches a set of states."""
