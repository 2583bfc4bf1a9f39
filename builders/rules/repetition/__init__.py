"""Rules that are the same from some level on, but for a shift."""
