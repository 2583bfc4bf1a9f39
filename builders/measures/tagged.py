"""Laws of times, as passage times in a chain that follows one customer or one cycle."""

from dataclasses import replace

import numpy as np

import solvers
from chains.chain import Chain
from chains.laws import Law
from chains.report import Report


def passage_law(chain: Chain, targets: np.ndarray, entry: np.ndarray, origin: Report) -> Law:
    """Return the law of the time to `targets`, starting in proportion to `entry`.

    `origin` is the report of the steady state that gave `entry`; its error carries over.
    """
    law = solvers.first_passage(chain, targets).law(entry / entry.sum())
    assert law.report is not None
    law.report = replace(law.report, error=law.report.error + origin.error, proven=False)
    return law
