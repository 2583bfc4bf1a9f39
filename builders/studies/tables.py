"""Results that are tables: plain text in a terminal, HTML in a notebook, a DataFrame on request."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from chains.tables import aligned, printable

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 60


class StudyTable(ABC):
    """A subclass supplies its cells and the lines around them."""

    @abstractmethod
    def _cells(self) -> tuple[list[str], Sequence[Sequence[Any]]]:
        """The header and the rows, as they are shown."""

    @abstractmethod
    def _records(self) -> list[dict[str, Any]]:
        """The rows with every digit."""

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _notes(self) -> list[str]: ...

    def to_pandas(self) -> pandas.DataFrame:
        """Return the table as a ``pandas.DataFrame``, at full precision."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError(
                "to_pandas() needs pandas: pip install 'queuechains[pandas]'"
            ) from error
        return pandas.DataFrame(self._records())

    def __repr__(self) -> str:
        header, rows = self._shown()
        rule = ["-" * max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = aligned([header, rule, *rows])
        return "\n".join([self._title(), *lines, *self._notes()])

    def _repr_html_(self) -> str:
        header, rows = self._shown()
        body = "".join(f"<tr>{_tagged('td', row)}</tr>" for row in rows)
        return (
            f"<table>{_tagged('caption', [self._title()])}"
            f"<thead><tr>{_tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
            f"{_tagged('p', self._notes())}"
        )

    def _shown(self) -> tuple[list[str], list[list[str]]]:
        header, rows = self._cells()
        if len(rows) > _MOST_ROWS:
            half = _MOST_ROWS // 2
            rows = [*rows[:half], ["..."] * len(header), *rows[-half:]]
        return header, [[cell_text(value) for value in row] for row in rows]


def cell_text(value: Any) -> str:
    """A value on one line; a missing one is blank."""
    if value is None:
        return ""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value):.6g}"
    return printable(" ".join(str(value).split()))


def setting(point: Mapping[str, Any], names: Iterable[str]) -> str:
    """For example ``N=3, T=10``."""
    return ", ".join(f"{name}={cell_text(point[name]) or None}" for name in names)


def describe(model: Any) -> str:
    """A model's own ``repr`` if it has one, or else the name of its class."""
    if callable(model):
        return str(getattr(model, "__name__", type(model).__name__))
    return type(model).__name__ if type(model).__repr__ is object.__repr__ else repr(model)


def _tagged(tag: str, texts: Sequence[str]) -> str:
    # The classes tell MathJax to leave a user's dollar signs alone.
    opening = f'<{tag} class="tex2jax_ignore mathjax_ignore" style="text-align:left">'
    return "".join(f"{opening}{html.escape(text)}</{tag}>" for text in texts)
