"""An infinite chain given by its blocks: a quasi-birth-death chain, or one of M/G/1 type."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from scipy import sparse

from chains.chain import CTMC, DTMC
from chains.errors import InvalidChain
from chains.laws.parameters import whole
from chains.limits import require
from chains.states import ColumnStates
from chains.typing import MatrixLike


class RepeatingChain:
    """A chain on the levels 0, 1, 2, ..., whose moves are the same from level 1 on.

    It falls by one level at a time, and may rise by several::

        boundary       boundary_up[0]  boundary_up[1]  ...
        boundary_down  local           up[0]           up[1]  ...
                       down            local           up[0]  up[1]  ...

    `solvers.stationary` solves it without a truncation. Its states are ``(level, phase)``.

    Parameters
    ----------
    down, local
        The square blocks of the moves one level down, and within a level.
    up
        The block of the moves one level up, or a list of those by 1, 2, ... levels.
    boundary
        The moves within level 0, which may have phases of its own. By default it has those of
        `local`, and what would be a move down leaves the state unchanged.
    boundary_up, boundary_down
        The moves from level 0 upwards, and from level 1 down. The defaults are `up` and `down`.
    kind
        ``"dtmc"`` for probabilities, or ``"ctmc"`` for rates, whose diagonal may be left at 0. By
        default the blocks are read as probabilities whenever they are valid as such.

    Raises
    ------
    InvalidChain
        If the blocks do not fit together, or their rows are not those of a chain.

    References
    ----------
    G. Latouche and V. Ramaswami, "Introduction to Matrix Analytic Methods in Stochastic Modeling",
    1999.

    Examples
    --------
    >>> from queuechains import RepeatingChain, stationary
    >>> steady = stationary(RepeatingChain(down=[[2.0]], local=[[-3.0]], up=[[1.0]]))
    >>> round(steady.expect("level"), 12), f"{steady.prob(level=899):.4e}"
    (1.0, '1.1831e-271')
    """

    def __init__(
        self,
        down: MatrixLike,
        local: MatrixLike,
        up: MatrixLike | Sequence[MatrixLike],
        *,
        boundary: MatrixLike | None = None,
        boundary_up: MatrixLike | Sequence[MatrixLike] | None = None,
        boundary_down: MatrixLike | None = None,
        kind: Literal["dtmc", "ctmc"] | None = None,
    ) -> None:
        if kind not in (None, "dtmc", "ctmc"):
            raise InvalidChain(f"kind={kind!r} is unknown: give 'dtmc' or 'ctmc'")
        within = _block("local", local)
        square = within.shape[0], within.shape[0]
        falls = _block("down", down, square)
        row = [falls, _block("local", within, square), *_blocks("up", up, square)]
        if boundary is None:
            rates_only = kind == "ctmc" or _are_rates(sparse.hstack(row, "csr"), square[0])
            stays = falls.sum(axis=1) * (within.diagonal() != 0 if rates_only else 1)
            boundary = within + sparse.diags_array(stays)
        first = _block("boundary", boundary)
        own = first.shape[0]
        rising = up if boundary_up is None else boundary_up
        falling = down if boundary_down is None else boundary_down
        rows = [
            [
                _block("boundary", first, (own, own)),
                *_blocks("boundary_up", rising, (own, square[0])),
            ],
            [_block("boundary_down", falling, (square[0], own)), *row[1:]],
            [sparse.csr_array((square[0], own)), *row],
        ]
        self._sizes = own, square[0]
        self._first_levels = self._checked([sparse.hstack(blocks, "csr") for blocks in rows], kind)

    def truncated(self, max_level: int) -> CTMC | DTMC:
        """Return the finite chain up to a level, for the other solvers.

        Parameters
        ----------
        max_level
            A move above this level leaves the state as it is.

        Returns
        -------
        CTMC or DTMC

        Raises
        ------
        TooLarge
            If the chain would exceed the `limits`.
        """
        (own, size), top = self._sizes, whole("max_level", max_level, 0)
        moves, count = self._first_levels.moves.tocoo(), own + top * size
        again = moves.row >= own + size
        require("the truncated chain", states=count, nonzeros=top * int(again.sum()))
        shifts = size * np.arange(max(top - 1, 0))[:, None]
        rows = np.append(moves.row[~again], moves.row[again] + shifts)
        columns = np.append(moves.col[~again], moves.col[again] + shifts)
        weights = np.append(moves.data[~again], np.tile(moves.data[again], len(shifts)))
        kept, cut = np.maximum(rows, columns) < count, (rows < count) & (columns >= count)
        matrix = sparse.csr_array((weights[kept], (rows[kept], columns[kept])), (count, count))
        if not isinstance(self._first_levels, DTMC):
            return CTMC._trusted(matrix, self._states(count))
        stay = self._first_levels.stay
        stay = np.append(stay[: own + size], np.tile(stay[own + size :][:size], len(shifts)))[
            :count
        ]
        stay += np.bincount(rows[cut], weights[cut], count)
        return DTMC._trusted(matrix, self._states(count), stay)

    def _states(self, count: int) -> ColumnStates:
        """The first `count` states."""
        own, size = self._sizes
        level, phase = np.divmod(np.arange(count) - own + size, size)
        level[:own], phase[:own] = 0, np.arange(own)
        return ColumnStates({"level": level, "phase": phase})

    def _checked(self, rows: list[sparse.csr_array], kind: str | None) -> CTMC | DTMC:
        """The chain of the levels 0, 1 and 2, in which the levels above them absorb."""
        count = max(row.shape[1] for row in rows)
        for row in rows:
            row.resize(row.shape[0], count)
        matrix = sparse.vstack(rows, "csr")
        rates = _are_rates(matrix, 0) if kind is None else kind == "ctmc"
        above = 1.0 * (np.arange(count) >= matrix.shape[0])
        matrix.resize(count, count)
        if rates:
            return CTMC(matrix, self._states(count))
        return DTMC(matrix + sparse.diags_array(above), self._states(count))

    def __repr__(self) -> str:
        (own, size), kind = self._sizes, type(self._first_levels).__name__
        return f"RepeatingChain({kind}, {size:,} phase{'s' * (size > 1)}, {own:,} at level 0)"


def _are_rates(rows: sparse.csr_array, offset: int) -> bool:
    diagonal = rows.diagonal(offset)
    return bool(diagonal.min() < 0 or not (diagonal.any() or np.allclose(rows.sum(axis=1), 1)))


def _block(name: str, given: MatrixLike, shape: tuple[int, int] | None = None) -> sparse.csr_array:
    try:
        values = given if sparse.issparse(given) else np.array(given, dtype=float, ndmin=2)
        block = sparse.csr_array(values, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise InvalidChain(f"{name} must be a matrix of numbers, but NumPy says: {error}") from None
    if not all(block.shape) or block.shape != (shape or block.shape):
        raise InvalidChain(
            f"{name} has the shape {block.shape}, but needs {shape or 'an entry'}: a row for each "
            "phase that a move leaves, and a column for each that it enters"
        )
    return block


def _blocks(name: str, given: Any, shape: tuple[int, int]) -> list[sparse.csr_array]:
    """One block, or each of a list."""
    listed = (
        isinstance(given, list | tuple)
        and len(given)
        and (sparse.issparse(given[0]) or np.ndim(given[0]) == 2)
    )
    if listed or (isinstance(given, np.ndarray) and given.ndim == 3):
        return [_block(f"{name}[{k}]", block, shape) for k, block in enumerate(given)]
    return [_block(name, given, shape)]
