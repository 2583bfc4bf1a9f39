"""Pictures of laws, results and chains. Each function draws on `ax`, or on new axes."""

from chains.plots.chain import plot_chain
from chains.plots.distribution import plot_distribution
from chains.plots.law import plot_law
from chains.plots.trajectory import plot_trajectory

__all__ = ["plot_chain", "plot_distribution", "plot_law", "plot_trajectory"]
