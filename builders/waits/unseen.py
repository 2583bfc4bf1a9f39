"""Arrivals and departures that do not show in the number of customers."""

import warnings

import numpy as np

from builders.rules.graph import CUT, Edges, concatenated
from builders.rules.space import StateSpace
from chains.errors import ChainWarning


def turning_away(space: StateSpace) -> np.ndarray:
    """Return the mask of the moves, and then the expiries, in which one arrival finds no room.

    They leave a full state as it is, with nobody departing. A timer must be one that brings a
    customer elsewhere. If the rules hide some of the losses, a warning says so and none counts.
    """
    edges, customers = concatenated([space.moves, space.expiries]), space.customers
    source, is_cut = edges.source, edges.target == CUT
    is_full, lost = customers[source] == customers.max(), np.zeros(len(source), bool)
    # In slots, staying put is also what happens when nobody comes.
    if space.model._slotted or (is_full & is_cut).any():
        return lost
    edges = edges._replace(target=np.where(is_cut, source, edges.target))
    departures = space.departures(edges)
    arrivals = customers[edges.target] - customers[source] + departures
    is_move, timer = np.arange(len(source)) < len(space.moves.source), space.timer_of[source]
    comes = ~is_cut & (arrivals > 0)
    may_come = np.where(is_move, (comes & is_move).any(), np.isin(timer, timer[comes & ~is_move]))
    quiet = may_come & ~is_cut & (arrivals == 0) & (departures == 0)
    stays = quiet & (edges.target == source)
    if not (stays & is_full).any():
        return lost
    like_arrivals = np.setdiff1d(edges.weight[comes], edges.weight[quiet & ~is_full])
    doubts = {
        "several customers come at once": comes & (arrivals > 1),
        "a move leaves the state as it is although there is room": (
            stays & ~is_full & (customers[source] > 0)
        ),
        "a lost arrival seems to change the state": (
            quiet & ~stays & is_full & np.isin(edges.weight, like_arrivals)
        ),
    }
    for doubt, mask in doubts.items():
        if mask.any():
            warnings.warn(
                f"the rules of {type(space.model).__name__} do not show how many arrivals are "
                f"turned away: in the state {space.states[source[mask.argmax()]]!r}, {doubt}. So "
                "service_level is a share of those who join; for all arrivals, multiply it by the "
                "throughput over the rate at which customers are offered",
                ChainWarning,
                stacklevel=5,
            )
            return lost
    return np.asarray(stays & is_full)


def warn_of_hidden_departures(space: StateSpace, edges: Edges) -> None:
    """Warn if a slot seems to hold an arrival and a departure that cancel, uncounted.

    The sign of that is a state whose count may rise, fall, or stay put in two ways.
    """
    if not space.model._slotted or space.model._defines("departures"):
        return
    change = np.sign(space.customers[edges.target] - space.customers[edges.source])
    falls, rises = (np.bincount(edges.source, change == sign, len(space)) for sign in (-1, 1))
    loops = np.bincount(edges.source, edges.source == edges.target, len(space))
    if (suspect := (falls > 0) & (rises > 0) & (loops > 1)).any():
        warnings.warn(
            f"in the state {space.states[suspect.argmax()]!r} of {type(space.model).__name__}, one "
            "customer seems to arrive in the slot in which another leaves. The count does not "
            "fall, so the throughput and the times miss that departure: keep the number who have "
            "just left in the state, and define departures(self, s, following)",
            ChainWarning,
            stacklevel=6,
        )
