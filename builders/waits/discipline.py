"""What a model's rules settle about the order in which its customers are served and leave."""

import numpy as np

from builders.rules.declarations import is_varied, stated
from builders.rules.graph import CUT, Edges
from builders.rules.space import StateSpace
from chains.errors import MissingMeasure

_LIKE = 1e-9  # rates of service that differ by less are the same


def require_fcfs(space: StateSpace, edges: Edges, departures: np.ndarray) -> None:
    """Refuse a model that does not state the discipline, or whose `edges` belie it."""
    model, name = space.model, type(space.model).__name__
    discipline = stated(model, "discipline")
    if not (isinstance(discipline, str) and discipline.lower() == "fcfs"):
        given = getattr(model, "discipline", None)
        why = "does not say in which order it serves"
        if given is not None:
            varied = is_varied(model, "discipline")
            why = (
                "overrides a rule, which drops its discipline"
                if varied
                else f"has discipline={given!r}"
            )
        raise MissingMeasure(
            f'{name} {why}, so its times have means but no laws: set discipline = "fcfs" in its '
            "class if customers start service in the order of arrival, and none leaves the line "
            "otherwise"
        )
    space.waiting  # noqa: B018 (it refuses a server that is busy without a customer)
    source, target, _ = edges
    if (partly := departures != np.floor(departures)).any():
        at = partly.argmax()
        raise MissingMeasure(
            f"{departures[at]:g} customers of {name} leave from {space.states[source[at]]!r} to "
            f"{space.states[target[at]]!r}, which is enough for means but not for laws: keep the "
            "number who have just left in the state, so that departures is a whole number"
        )
    serving = space.in_service[source]
    arrivals = space.customers[target] - space.customers[source] + departures
    # In a slot, those who arrive may be served at once.
    unserved = (serving > 0) & (departures > serving + model._slotted * arrivals)
    if space.stated_in_service is None and unserved.any():
        at = unserved.argmax()
        raise MissingMeasure(
            f"{departures[at]:g} customers leave at once from the state "
            f"{space.states[source[at]]!r} of {name}, but busy(s) puts {serving[at]:g} in service: "
            "define in_service(self, s), so that it is known when their service starts"
        )
    if (arrivals < 0).any():
        at = arrivals.argmin()
        raise MissingMeasure(
            f"from {space.states[source[at]]!r} to {space.states[target[at]]!r}, {name} loses more "
            'customers than its rule departures counts, which discipline = "fcfs" does not allow: '
            "count them all, or leave the discipline out"
        )


def service_rate(space: StateSpace, held: np.ndarray) -> float | None:
    """Return None if customers leave in order, or else the rate at which each one is served.

    Only the states in the mask `held` count. With several servers, the rules say how many leave
    but not who. That is settled only if all are served at one rate, with no memory and no pause.
    """
    moves, expiries = (
        e.where((e.target != CUT) & held[e.source]) for e in (space.moves, space.expiries)
    )
    # In slots an expiry only marks the end of a countdown.
    expiries = expiries.where(np.full(len(expiries.source), not space.model._slotted))
    serving, leaving = space.in_service, [space.departures(e) for e in (moves, expiries)]
    overtaking = [
        (0 < gone) & (gone < serving[e.source])
        for e, gone in zip((moves, expiries), leaving, strict=True)
    ]
    if not any(mask.any() for mask in overtaking):
        return None
    rates = np.bincount(moves.source, moves.weight * leaving[0], len(space))
    whole = held & ~np.isin(np.arange(len(space)), space.cut_from)
    rate = float(rates[whole].sum() / serving[whole].sum())
    unlike = whole & ~np.isclose(rates, rate * serving, rtol=_LIKE, atol=0)
    unlike[expiries.source[leaving[1] > 0]] = True
    for edges, gone in zip((moves, expiries), leaving, strict=True):
        unlike[edges.source[serving[edges.target] + gone < serving[edges.source]]] = True
    if unlike.any():
        several = np.append(moves.source[overtaking[0]], expiries.source[overtaking[1]])[0]
        raise MissingMeasure(
            f"the rules of {type(space.model).__name__} do not determine the law of the response "
            f"time: they do not say which of the {serving[several]:g} customers in service leaves "
            f"the state {space.states[several]!r}, and the servers are not all alike, memoryless "
            "and never interrupted. Use waiting_time and mean_response_time"
        )
    return rate
