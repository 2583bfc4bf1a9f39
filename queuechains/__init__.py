"""Markov-chain solvers and queueing models, right in the smallest probability.

Every public name of `chains`, `solvers` and `builders` is here too.
"""

from typing import TYPE_CHECKING

from _queuechains_guard import require_own

require_own("chains", "solvers", "builders")

import builders
import chains
import solvers
from builders import *
from chains import *
from solvers import *

__version__ = "0.2.0"
if not TYPE_CHECKING:  # a type checker would read a computed list as empty
    __all__ = sorted({*chains.__all__, *solvers.__all__, *builders.__all__})
