"""What only the whole of a list of edges shows: totals, misspelt states and false weights."""

import dataclasses

import numpy as np

from chains.parsing.entries import Entries
from chains.parsing.names import field_names, states_from
from chains.parsing.options import Options
from chains.parsing.source import Source, shown
from chains.parsing.tables.edge_layout import EdgeLayout, panel_fault
from chains.parsing.tables.spelling import mention_misspelt, refuse_misspelt
from chains.parsing.tables.totals import find_totals, is_named_total
from chains.states import States

# A larger list is the work of a program, which neither misspells nor adds totals.
_MOST_STATES = 500


def checked_edges(
    source: Source, entries: Entries, states: States, layout: EdgeLayout, options: Options
) -> Entries:
    """Return the entries without their totals, or refuse them."""
    if not np.isfinite(entries.values).all():
        return entries  # the assembly names the value
    left, entered = (
        np.bincount(x, minlength=entries.size) > 0 for x in (entries.rows, entries.columns)
    )
    starts, ends = np.flatnonzero(left & ~entered), np.flatnonzero(entered & ~left)
    if len(starts) + len(ends) and entries.size <= _MOST_STATES:
        groups = starts, ends, np.flatnonzero(left & entered)
        first, last, others = ([str(states[i]) for i in each.tolist()] for each in groups)
        refuse_misspelt(source, first, last)
        mention_misspelt(source, first + last, others)
    are_rates = "ctmc" in (options.kind, layout.kind) or (entries.values < 0).any()
    if layout.value is None or are_rates or _are_shares(entries):
        return entries
    over_time = not (left & entered).any() and all(type(states[i]) is int for i in ends[:9])
    _refuse_false_weights(source, entries, layout, over_time and len(starts) > 1)
    if options.keep_totals or entries.size > _MOST_STATES:
        return entries
    with np.errstate(all="ignore"):
        return _without_totals(source, entries, states, left, entered)


def _are_shares(entries: Entries) -> bool:
    sums = np.bincount(entries.rows, entries.values)
    return any((np.abs(sums[sums != 0] - unit) <= 0.05 * unit).all() for unit in (1, 100))


def _refuse_false_weights(
    source: Source, entries: Entries, layout: EdgeLayout, over_time: bool
) -> None:
    """Weights are given once for each move, between states that the two columns share."""
    count = len(entries.values)
    if layout.is_guess and not (entries.values % 1).any():
        if over_time:
            sign = 'the first two columns share no state, so unless form="edges" is passed, this is'
            raise panel_fault(source, sign, layout.start)
        targets = len(np.unique(entries.columns))
        is_id = len(np.unique(entries.rows)) == count >= 2 * targets
        if is_id and 1 < len(np.unique(entries.values)) <= targets + 1:
            raise source.fault(
                "the first column may be an id: give the columns headings such as id, from, to "
                "and count",
                layout.start,
            )
    counts_up = count > 4 and (np.diff(entries.values) == 1).all()
    if layout.unknown_value or (layout.is_guess and counts_up):
        moves = entries.rows.astype(np.int64) * entries.size + entries.columns
        if (counts_up and layout.unknown_value) or len(np.unique(moves)) < count:
            name = shown(layout.unknown_value) if layout.unknown_value else "of numbers"
            raise source.fault(
                f"the column {name} may not hold weights, since "
                f"{'it numbers the lines' if counts_up else 'moves are listed more than once'}: "
                "call it 'weight' if it does, or remove it to count the lines"
            )


def _without_totals(
    source: Source, entries: Entries, states: States, left: np.ndarray, entered: np.ndarray
) -> Entries:
    rows, columns = np.flatnonzero(left), np.flatnonzero(entered)
    grid = np.zeros((entries.size, entries.size))
    np.add.at(grid, (entries.rows, entries.columns), entries.values)
    texts = [str(state) for state in states]
    partners = np.where(entered, np.cumsum(entered) - 1, -1)[rows]
    down, across = find_totals(
        grid[np.ix_(rows, columns)],
        [texts[i] for i in rows],
        [texts[j] for j in columns],
        partners,
        rates=True,
    )
    origins, targets = rows[list(down.lines)].tolist(), columns[list(across.lines)].tolist()
    # In a sparse list, an end state often takes just half of each row.
    dropped = [i for i in {*origins, *targets} if (origins and targets) or is_named_total(texts[i])]
    if not dropped or len(dropped) == entries.size:
        return entries
    if doubt := down.doubt or across.doubt:
        raise source.fault(f"{doubt}, or pass keep_totals=True if it is a state")
    source.repaired(
        f"left out as totals: {', '.join(shown(texts[i]) for i in sorted(dropped))}; "
        "if these are states, pass keep_totals=True"
    )
    is_state = ~np.isin(np.arange(entries.size), dropped)
    kept = np.flatnonzero(is_state[entries.rows] & is_state[entries.columns])
    position, names = np.cumsum(is_state) - 1, [states[i] for i in np.flatnonzero(is_state)]
    return dataclasses.replace(
        entries,
        size=len(names),
        rows=position[entries.rows[kept]],
        columns=position[entries.columns[kept]],
        values=entries.values[kept],
        locate=lambda k: entries.locate(int(kept[k])),
        states=states_from(names, len(names), field_names(states)),
    )
