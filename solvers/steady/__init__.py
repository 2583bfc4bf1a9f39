"""The long-run distribution of a DTMC or a CTMC."""
