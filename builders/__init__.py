"""Rules to chains: builders, queueing models, closed forms and studies."""

from builders.models.discrete_vacation import DiscreteVacationQueue
from builders.models.mmc import MMc
from builders.models.nt_policy import NTPolicyQueue
from builders.rules.arrays import on_arrays
from builders.rules.builder import RateBuilder, SlotBuilder
from builders.studies import compare, optimize, sweep
from chains.timed import Timer

__all__ = [
    "DiscreteVacationQueue",
    "MMc",
    "NTPolicyQueue",
    "RateBuilder",
    "SlotBuilder",
    "Timer",
    "compare",
    "on_arrays",
    "optimize",
    "sweep",
]
