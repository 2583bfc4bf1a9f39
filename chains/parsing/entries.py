"""What every reader makes of its file."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from chains.errors import InvalidChain
from chains.parsing.source import Source, shown
from chains.states import States

KINDS = ("dtmc", "ctmc")
INTERVAL = re.compile(r"\[[^],]{1,99},[^],]{1,99}\]")
_WITH_INTERVALS = ("idtmc", "ictmc", "imdp", "ipomdp")
_WITH_CHOICES = ("mdp", "pomdp", "ctmdp", "lts", "ma", "markovautomaton", "smg")


@dataclass
class Entries:
    """The entries of a square matrix as the file lists them, zeros and repeats included.

    Attributes
    ----------
    locate
        Gives the line of an entry (None in a binary file) and its value as printed.
    kind
        The kind that the file declares.
    likely_kind
        The kind that a heading suggests; the user may overrule it.
    family
        Tables may hold percentages; files of model checkers may hold rates of self-loops.
    by_columns
        The moves out of a state are a column, whether or not the user says so too.
    are_counts
        The reader counted them, so the rows are to be rescaled.
    blank_diagonal
        The states whose cell on the diagonal is blank.
    dtype
        The type in which the values were worked out.
    """

    size: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    locate: Callable[[int], tuple[int | None, str]]
    family: str
    states: States | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    kind: str | None = None
    likely_kind: str | None = None
    by_columns: bool = False
    are_counts: bool = False
    blank_diagonal: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    dtype: np.dtype = field(default_factory=lambda: np.dtype(float))


TABLE, MATRIX, MODEL_CHECKER = "table", "matrix", "model checker"


def declared_kind(source: Source, word: str, line: int) -> str:
    """Return the kind that a model checker's `word` names, or refuse the model."""
    name = word.lower().replace(" ", "")
    if name in KINDS:
        return name
    if name in _WITH_INTERVALS:
        raise interval_model(source, f"the model is declared as {word}", line)
    if name in _WITH_CHOICES:
        raise decision_process(source, f"the model is declared as {word}", line)
    raise source.fault(
        f"the kind of model is {shown(word)}: only a DTMC or a CTMC can be read", line
    )


def decision_process(source: Source, sign: str, line: int | None) -> InvalidChain:
    """Return the refusal of a model with choices."""
    return source.fault(
        f"{sign}, so this is a decision process (MDP), not a Markov chain: "
        "fix a strategy, and export the chain that it induces",
        line,
    )


def interval_model(source: Source, sign: str, line: int | None) -> InvalidChain:
    """Return the refusal of a model whose probabilities are only bounded."""
    return source.fault(
        f"{sign}, so this is an interval model, not one Markov chain: "
        "choose a value in each interval, and export that chain",
        line,
    )


def check_state_numbers(source: Source, entries: Entries, first: int = 0) -> None:
    """Refuse an entry outside the matrix; the file itself counts from `first`."""
    ends = entries.rows, entries.columns
    if all(index.min(initial=0) >= 0 and index.max(initial=-1) < entries.size for index in ends):
        return
    pairs = np.column_stack(ends)
    k, side = np.argwhere((pairs < 0) | (pairs >= entries.size))[0].tolist()
    raise source.fault(
        f"there is no state {int(pairs[k, side]) + first}: "
        f"the states are numbered from {first} to {entries.size - 1 + first}",
        entries.locate(k)[0],
    )


def check_count(source: Source, found: int, declared: int, what: str, line: int) -> None:
    """Refuse a file that does not hold what its header counts."""
    if found != declared:
        raise source.fault(
            f"the header counts {declared:,} {what} but the file holds {found:,}: "
            "it may be cut short; get it again, or correct the header",
            line,
        )


def whole_numbers(text: str) -> list[int] | None:
    """Return the counts on a header line, or None if it holds anything else."""
    words = text.split()
    if all(word.isdecimal() and len(word) < 100 for word in words):
        return [int(word) for word in words]
    return None
