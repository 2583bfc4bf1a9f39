"""Lines of state numbers followed by a value, parsed at the speed of NumPy."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from chains.parsing.numerals import numbers
from chains.parsing.source import Source, shown

_SAMPLE = 1000


def parsed(source: Source, lines: list[str], dtype: Any, **options: Any) -> np.ndarray | None:
    """Return what ``numpy.loadtxt`` makes of lines of `source`, or None if they do not fit."""
    options = {"comments": None, "ndmin": 1} | options
    # Its parser of integers can crash the process on a character beyond ASCII.
    fields = (np.dtype(dtype).fields or {}).values()
    if not source.text.isascii() and any(field[0].base.kind == "i" for field in fields):
        lines = [line.replace("\xa0", " ").encode("ascii", "replace").decode() for line in lines]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "loadtxt: input contained no data")
        warnings.filterwarnings("error", "loadtxt", DeprecationWarning)  # 1.5 as an integer
        try:
            return np.loadtxt(lines, dtype=dtype, **options)
        except (ValueError, OverflowError, DeprecationWarning):
            return None


class Records:
    """Lines of the given `layout`: state numbers, and a field called "value".

    Parameters
    ----------
    line_number
        Gives the line of the file from a position in `lines`.
    actions
        Whether a line may end in the name of an action, which is dropped.

    Attributes
    ----------
    states
        One array for each field of state numbers.
    values
        NaN where the text is no number; all 1 if the layout has no value.
    """

    def __init__(
        self,
        source: Source,
        lines: list[str],
        line_number: Callable[[int], int],
        layout: str,
        *,
        delimiter: str | None = None,
        comment: str = "#",
        actions: bool = False,
    ) -> None:
        self._lines, self._line_number, self._fields = lines, line_number, layout.split()
        self._source = source
        self._delimiter, self._comment, self._actions = delimiter, comment, actions
        table = self._table(lines)
        if table is None:
            line = line_number(self._first_misfit())
            raise source.fault(
                f"expected '{(delimiter or ' ').join(self._fields)}' with whole numbers for "
                f"states, but found {shown(source.lines[line])}",
                line,
            )
        self.states = [np.ascontiguousarray(table[f]) for f in self._fields if f != "value"]
        if "value" not in self._fields:
            self.values = np.ones(len(table))
        elif table["value"].dtype == object:
            self.values = numbers(table["value"].tolist())
        else:
            self.values = np.ascontiguousarray(table["value"])

    def locate(self, k: int) -> tuple[int, str]:
        """Return the line in the file of record `k`, and its value as printed."""
        position = k if len(self.values) == len(self._lines) else self._positions[k]
        words = self._lines[position].partition(self._comment)[0].split(self._delimiter)
        printed = words[self._fields.index("value")] if "value" in self._fields else "1"
        return self._line_number(position), printed.strip()

    @cached_property
    def _positions(self) -> list[int]:
        skipped = ("", self._comment)
        return [i for i, line in enumerate(self._lines) if line.lstrip()[:1] not in skipped]

    def _table(self, lines: list[str]) -> np.ndarray | None:
        """Parse in the quickest way that fits, trying each on a sample first."""
        sample = lines[:: 1 + len(lines) // _SAMPLE]
        for with_actions in (False, True)[: 1 + self._actions]:
            for value_type in float, object:  # object for fractions and the like
                for part in sample, lines:
                    if (table := self._attempt(part, value_type, with_actions)) is None:
                        break
                else:
                    return table
        return None

    def _attempt(self, lines: list[str], value_type: type, with_actions: bool) -> np.ndarray | None:
        dtype: list = [(name, value_type if name == "value" else np.int64) for name in self._fields]
        options: dict = {"comments": self._comment, "delimiter": self._delimiter}
        if not with_actions:
            return parsed(self._source, lines, dtype, **options)
        # Every line gets a spare action, so that the first letter of one can always be checked:
        # a digit there is a further number, which must not be dropped.
        spare = (self._delimiter or " ") + "_"
        padded = [line + spare for line in lines if line and not line.isspace()]
        table = parsed(
            self._source,
            padded,
            [*dtype, ("action", "U1")],
            usecols=range(len(dtype) + 1),
            **options,
        )
        return (
            None if table is None or np.isin(table["action"], list("0123456789.")).any() else table
        )

    def _first_misfit(self) -> int:
        start, stop = 0, len(self._lines)
        while stop - start > 1:
            middle = (start + stop) // 2
            if self._attempt(self._lines[start:middle], object, self._actions) is None:
                stop = middle
            else:
                start = middle
        return start
