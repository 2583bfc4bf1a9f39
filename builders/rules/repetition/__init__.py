"""Rules that are the same from some level on, but for a shift: found, checked and solved exactly."""
