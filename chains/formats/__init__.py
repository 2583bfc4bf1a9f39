"""Chains in and out of files.

A reader turns a file into the `Entries` of `chains.parsing`. A writer yields text, and `atomic`
puts it in place.
"""

from chains.formats.reading import read
from chains.formats.writing import write

__all__ = ["read", "write"]
