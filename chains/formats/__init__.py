"""Chains in and out of files.

A reader turns a file into `Entries` and says nothing of probability; `assembly` decides what chain
they are. A writer yields text, and `atomic` puts it in place.
"""

from chains.formats.reading import read
from chains.formats.writing import write

__all__ = ["read", "write"]
