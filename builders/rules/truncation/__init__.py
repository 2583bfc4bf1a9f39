"""Honest truncation: how far to follow rules that do not repeat, and what the cut costs."""
