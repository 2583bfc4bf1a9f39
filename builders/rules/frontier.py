"""Find the states of a model whose rules work on arrays, one whole frontier at a time."""

from itertools import repeat
from typing import Any

import numpy as np

from builders.rules import checks
from builders.rules.graph import CUT, Edges, Graph, concatenated, without_cut_rows
from builders.rules.region import Region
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

_STATES_AT_ONCE = 20_000


class FrontierSearch:
    """Breadth-first search. A larger region goes on from the edges that were cut."""

    def __init__(self, rules: ArrayRules) -> None:
        self.rules, self.rows = rules, as_rows(rules.starts)
        self.numbers = {row: k for k, row in enumerate(self.rows)}
        self.timers, self.timer_of = TimerTable(InvalidModel), np.zeros(0, dtype=int)
        self.moves = self.expiries = concatenated([])

    def within(self, region: Region) -> Graph:
        """Return the states that can be reached without leaving `region`."""
        rules, rows, done = self.rules, self.rows, len(self.timer_of)
        again, *kept = without_cut_rows(self.moves, self.expiries, done)
        moves, expiries = ([edges] for edges in kept)
        timer_of, cut_moves, cut_expiries = [self.timer_of], [np.zeros(0)], [np.zeros(0)]
        edges = sum(len(each.source) for each in kept)
        with progress("finding states", unit="state") as advance:
            while len(again) or done < len(rows):
                old, again = again[:_STATES_AT_ONCE], again[_STATES_AT_ONCE:]
                new = rows[done : done + _STATES_AT_ONCE - len(old)]
                said = Evaluation(rules, as_columns([rows[k] for k in old.tolist()] + new))
                if said.batches:
                    raise Unsuited
                found = [
                    joined(jumps, [self._targets(jump, region, cut) for jump in jumps])
                    for jumps, cut in ((said.moves, cut_moves), (said.expiries, cut_expiries))
                ]
                said.check(*found)
                number = np.append(old, np.arange(done, done + len(new))).astype(np.int32)
                for parts, part in zip((moves, expiries), found, strict=True):
                    parts.append(Edges(number[part.source], part.target, part.weight))
                    edges += len(part.source)
                timer_of.append(said.timer_numbers(self.timers)[len(old) :])
                done += len(new)
                if checks.passes_limit(rules.model, len(rows), edges):
                    sample = rules.states(as_columns(rows[:: 1 + len(rows) // 100_003]))
                    raise checks.too_many_states(rules.model, sample, region.max_level)
                advance(len(new))
        self.moves, self.expiries = concatenated(moves), concatenated(expiries)
        self.timer_of, columns = np.concatenate(timer_of), as_columns(rows)
        return Graph(
            rules.states(columns),
            rules.levels(columns),
            self.moves,
            self.expiries,
            self.timer_of,
            self.timers,
            np.concatenate(cut_moves + cut_expiries),
        )

    def _targets(self, jump: Jumps, region: Region, cut_levels: list[np.ndarray]) -> np.ndarray:
        following: list[Any] = as_rows(jump.following)
        targets = np.fromiter(map(self.numbers.get, following, repeat(CUT)), np.int32)
        unknown = np.flatnonzero(targets == CUT)
        if len(unknown):
            columns = [column[unknown] for column in jump.following]
            levels = self.rules.levels(columns)
            if levels.min() < 0:
                raise Unsuited
            held = region.holds_each(columns, levels)
            cut_levels.append(levels[~held])
            targets[unknown[held]] = [self._number(following[k]) for k in unknown[held].tolist()]
        return targets

    def _number(self, row: tuple[Any, ...]) -> int:
        number = self.numbers.setdefault(row, len(self.rows))
        if number == len(self.rows):
            self.rows.append(row)
        return number
