"""A pandas DataFrame as a chain."""

from typing import Any

from chains.errors import InvalidChain


def read_frame(frame: Any, states: Any, kind: str, normalize: bool) -> tuple[Any, Any]:
    """Return the matrix and the states of a DataFrame."""
    values, own = labelled_table(frame)
    return values, own if states is None else states


def labelled_table(frame: Any) -> tuple[Any, list[Any] | None]:
    """Return the values and labels of a pandas DataFrame, matching columns to rows by name."""
    rows, columns = list(frame.index), list(frame.columns)
    numbers = list(range(len(rows)))
    if len(rows) != len(columns) or rows == columns:
        return frame.to_numpy(), None if rows == numbers else rows
    for row_keys, column_keys in (rows, columns), (list(map(str, rows)), list(map(str, columns))):
        if set(row_keys) == set(column_keys) and len(set(column_keys)) == len(columns):
            position = {key: j for j, key in enumerate(column_keys)}
            return frame.to_numpy()[:, [position[key] for key in row_keys]], rows
    if numbers in (rows, columns):  # only one side is labelled
        return frame.to_numpy(), columns if rows == numbers else rows
    odd = sorted(set(map(str, rows)) ^ set(map(str, columns))) or "a repeated label"
    raise InvalidChain(
        f"the rows and columns of the table differ in {odd}: give both the same distinct labels"
    )
