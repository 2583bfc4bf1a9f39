"""Timed chains whose laws are all of phase type: these are ordinary CTMCs."""

import numpy as np
from scipy import sparse

from chains import CTMC, TimedChain
from chains.limits import require
from chains.report import Report
from solvers.timed.evolution.flows import kept_moves

MOST_PHASES = 50  # a longer Erlang law is cheaper as a density

PhaseForm = tuple[np.ndarray, np.ndarray]


def phase_forms(chain: TimedChain) -> dict[int, PhaseForm] | None:
    """Return ``(alpha, T)`` for each timer in use; None unless all have a short exact form."""
    forms = {-1: (np.ones(1), np.zeros((1, 1)))}
    for timer in np.unique(chain.timer_of[chain.timer_of >= 0]).tolist():
        form = chain.timer_laws[timer].phase_type()
        if form is None or len(form[0]) > MOST_PHASES or abs(form[0].sum() - 1) > 1e-14:
            return None
        forms[timer] = form
    return forms


def phase_transient(
    chain: TimedChain, forms: dict[int, PhaseForm], start: np.ndarray, times: np.ndarray, tol: float
) -> tuple[np.ndarray, Report]:
    """Solve the chain of (state, phase), and sum over the phases."""
    from solvers.evolution import transient  # which sends its timed chains here

    states, enter, forget, within, ring = np.arange(len(chain)), [], [], [], []
    size = sum(len(forms[timer][0]) for timer in chain.timer_of.tolist())
    require("the chain of states and phases", states=size)
    identity, kept = sparse.eye_array(len(chain), format="csr"), kept_moves(chain)
    for timer, (alpha, rates) in forms.items():
        members = states[chain.timer_of == timer]
        pick, phases = identity[members], len(alpha)
        exits = np.maximum(-rates.sum(axis=1, keepdims=True), 0.0)  # a sum may round below 0
        enter.append(sparse.kron(pick.T, alpha[None, :]))
        forget.append(sparse.kron(pick, np.ones((phases, 1))))
        ring.append(sparse.kron(chain.rings[members], exits))
        within.append(sparse.kronsum(rates, kept[members][:, members]))
    entering, forgetting = sparse.hstack(enter), sparse.vstack(forget)
    restarts = sparse.vstack(ring) + forgetting @ (chain.moves - kept)
    rates = sparse.csr_array(sparse.block_diag(within) + restarts @ entering)
    expanded = CTMC(sparse.triu(rates, 1) + sparse.tril(rates, -1))
    # The solver's own tolerance costs little more, and keeps the digits of rare states.
    result = transient(expanded, start @ entering, times)
    if result.report.error > tol:
        result = transient(expanded, start @ entering, times, tol=tol)
    inner, reason = result.report, "every timer's law is exactly of phase type"
    report = Report(f"{inner.method} over phases", size, inner.error, inner.proven, reason)
    return result.probabilities @ forgetting, report
