"""The axes, colours and text that all pictures share. Global settings are left alone."""

from typing import Any

from chains.errors import ChainError

INK = "#2b2f36"
FAINT = "#9aa3ad"
# Told apart with the common kinds of colour blindness too.
PALETTE = (
    "#2a6fb0",
    "#e07b28",
    "#2a9d78",
    "#c2456b",
    "#7c62b3",
    "#56b4e9",
    "#b89b1e",
    "#8c5a3c",
    "#e58fc4",
    "#5f6b76",
)
_LONGEST_LABEL = 60


def axes_for(ax: Any = None, size: tuple[float, float] = (6.8, 4.2)) -> Any:
    """Return `ax` as it is, or if it is None, new axes in the house style."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.set_prop_cycle(color=PALETTE)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(FAINT)
    ax.tick_params(which="both", color=FAINT, labelcolor=INK)
    ax.grid(color="#e6e9ed", linewidth=0.8)
    ax.set_axisbelow(True)
    return ax


def plain_text(label: Any, longest: int = _LONGEST_LABEL) -> str:
    """Return a user's label in a form that matplotlib shows as it is, cut if it is very long."""
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in str(label))
    if len(text) > longest:
        text = text[: longest - 1] + "…"
    if text.startswith("_"):  # a legend would leave it out
        text = "\N{ZERO WIDTH SPACE}" + text
    return text.replace("$", r"\$")


def state_text(state: Any, longest: int = 24) -> str:
    """Return a short name for a state: a tuple shows its values only."""
    if isinstance(state, tuple):
        state = ", ".join(map(str, state))
    return plain_text(state, longest)


def whole_ticks(axis: Any) -> None:
    """Put ticks at whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def next_colour(ax: Any) -> Any:
    """Take the next colour of the axes' cycle, so that pictures laid over each other differ."""
    (probe,) = ax.plot([], [])
    probe.remove()
    return probe.get_color()


def shades() -> Any:
    """A colour map from near white to deep blue, for amounts."""
    from matplotlib.colors import LinearSegmentedColormap

    steps = ["#f7fafc", "#bfe0e2", "#56b4c9", PALETTE[0], "#1b2a5c"]
    return LinearSegmentedColormap.from_list("amount", steps).with_extremes(bad="white")


def check_kind(kind: str, kinds: tuple[str, ...]) -> None:
    if kind not in kinds:
        raise ChainError(f"kind={kind!r} is unknown: choose from {', '.join(map(repr, kinds))}")
