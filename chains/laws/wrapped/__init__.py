"""Laws known only through the functions of a ``scipy.stats`` distribution.

SciPy often finds a tail as 1 - cdf, and gives nan or a finite number for an infinite moment. So
tails and moments come from the density or the pmf.
"""

from chains.laws.wrapped.density import IntegratedDensity, WrappedDensity
from chains.laws.wrapped.lattice import WrappedLattice
from chains.laws.wrapped.source import Source

__all__ = ["IntegratedDensity", "Source", "WrappedDensity", "WrappedLattice"]
