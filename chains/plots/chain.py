"""The picture of a chain: its state diagram, or the pattern of its matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from chains.errors import TooLarge
from chains.ingest import row_of_entries
from chains.plots.canvas import axes_for, check_kind, shades, state_text, whole_ticks
from chains.plots.diagram import draw_diagram

if TYPE_CHECKING:
    from chains.chain import Chain

_MOST_STATES_DRAWN, _MOST_MOVES_DRAWN = 60, 400
_SMALL_STATES, _SMALL_MOVES = 20, 40
_MOST_PIXELS, _MOST_NAMES = 250, 30


def plot_chain(chain: Chain, ax: Any = None, kind: str = "auto") -> Any:
    """Draw a chain, and return the axes.

    `kind` is ``"diagram"``, ``"sparsity"``, or ``"auto"``, which takes the diagram if the chain
    is small.
    """
    check_kind(kind, ("auto", "diagram", "sparsity"))
    states, moves = len(chain), chain._graph.nnz
    if kind == "sparsity" or (kind == "auto" and (states > _SMALL_STATES or moves > _SMALL_MOVES)):
        return _draw_sparsity(chain, axes_for(ax, (5.8, 4.8)))
    if states > _MOST_STATES_DRAWN or moves > _MOST_MOVES_DRAWN:
        raise TooLarge(
            f"a diagram of {states:,} states and {moves:,} moves would be unreadable (the limits "
            "are "
            f'{_MOST_STATES_DRAWN} and {_MOST_MOVES_DRAWN}): use kind="sparsity", or export '
            "chain.to_networkx() to a graph viewer"
        )
    return draw_diagram(chain, ax)


def _draw_sparsity(chain: Chain, ax: Any) -> Any:
    """One pixel for each entry, or for each square block of a large chain."""
    from matplotlib.colors import ListedColormap, LogNorm

    size, is_discrete = len(chain), hasattr(chain, "stay")
    matrix = chain.matrix if is_discrete else chain._graph
    block = -(-size // _MOST_PIXELS)
    side = -(-size // block)
    pixels = row_of_entries(matrix) // block * side + matrix.indices // block
    by_value = block == 1 and not hasattr(chain, "rings")
    image = np.bincount(pixels, matrix.data if by_value else None, side**2).reshape(side, side)
    colours = ListedColormap(shades()(np.linspace(0.35, 1, 256))).with_extremes(bad="white")
    amounts = image[image > 0]
    varied = len(amounts) > 0 and amounts.max() > (1 if by_value else 10) * amounts.min()
    # Entries more than a hundred decades below the largest all get the palest shade.
    norm = LogNorm(max(amounts.min(), 1e-100 * amounts.max()), amounts.max()) if varied else None
    end = side * block - 0.5
    picture = ax.imshow(
        np.ma.masked_equal(image if varied else image > 0, 0),
        cmap=colours,
        interpolation="none",
        extent=(-0.5, end, end, -0.5),
        **({"norm": norm} if varied else {"vmin": 0, "vmax": 1.4}),
    )
    if varied:
        value = "probability" if is_discrete else "rate"
        label = value if by_value else f"moves in a block of {block:,} by {block:,}"
        ax.figure.colorbar(picture, ax=ax, label=label, shrink=0.85).outline.set_visible(False)
    if size <= _MOST_NAMES:
        names = [state_text(state) for state in chain.states]
        ax.set_xticks(range(size), names, fontsize=8, rotation=90 * (max(map(len, names)) > 2))
        ax.set_yticks(range(size), names, fontsize=8)
    else:
        whole_ticks(ax.xaxis)
        whole_ticks(ax.yaxis)
        ax.ticklabel_format(scilimits=(-4, 5))
    for spine in ax.spines.values():
        spine.set(visible=True, color=ax.spines["left"].get_edgecolor())
    ax.grid(False)
    ax.set(xlabel="to", ylabel="from", xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5))
    ax.set_title(f"{size:,} states, {matrix.nnz:,} transitions", fontsize=10)
    return ax
