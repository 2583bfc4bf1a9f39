"""Find the states of a model whose rules work on arrays, one whole frontier at a time."""

from typing import Any

import numpy as np

from builders.rules import checks
from builders.rules.graph import CUT, Edges, Graph
from builders.rules.vectorised import (
    ArrayRules,
    Evaluation,
    Jumps,
    Unsuited,
    as_columns,
    as_rows,
    joined,
)
from chains.errors import InvalidModel
from chains.progress import progress
from chains.timed import TimerTable


def search_frontiers(rules: ArrayRules, max_level: float) -> Graph:
    """Explore breadth first, cutting every edge that leads above `max_level`."""
    rows = as_rows(rules.starts)
    numbers = {row: k for k, row in enumerate(rows)}
    table, done, edges = TimerTable(InvalidModel), 0, 0
    cut_moves, cut_rings = [np.zeros(0)], [np.zeros(0)]
    parts: list[tuple[Any, ...]] = []

    def targets(jump: Jumps, cut_levels: list[np.ndarray]) -> np.ndarray:
        levels, following = rules.levels(jump.following), as_rows(jump.following)
        if levels.min() < 0:
            raise Unsuited
        cut_levels.append(levels[levels > max_level])
        for row, level in zip(following, levels.tolist(), strict=True):
            if level <= max_level and row not in numbers:
                numbers[row] = len(rows)
                rows.append(row)
        return np.array([numbers.get(row, CUT) for row in following])

    with progress("finding states", unit="state") as advance:
        while done < len(rows):
            batch = Evaluation(rules, as_columns(rows[done : done + 20_000]))
            if batch.batches:
                raise Unsuited
            moves = joined(batch.moves, [targets(jump, cut_moves) for jump in batch.moves])
            rings = joined(batch.rings, [targets(jump, cut_rings) for jump in batch.rings])
            batch.check(moves, rings)
            moves, rings = (e._replace(source=e.source + done) for e in (moves, rings))
            parts.append((*moves, *rings, batch.timer_numbers(table)))
            done, edges = done + batch.count, edges + len(moves.source) + len(rings.source)
            if checks.passes_limit(rules.model, len(rows), edges):
                sample = rules.states(as_columns(rows[:: 1 + len(rows) // 100_003]))
                raise checks.too_many_states(rules.model, sample, max_level)
            advance(batch.count)
    columns, whole = as_columns(rows), [np.concatenate(p) for p in zip(*parts, strict=True)]
    states, levels = rules.states(columns), rules.levels(columns)
    return Graph(
        states,
        levels,
        Edges(*whole[:3]),
        Edges(*whole[3:6]),
        whole[6],
        table,
        np.concatenate(cut_moves + cut_rings),
    )
