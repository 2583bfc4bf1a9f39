"""Models whose parameters change with time."""
