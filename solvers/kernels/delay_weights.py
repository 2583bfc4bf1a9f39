"""Where mass on one panel of time lands on another, after a delay of a given law.

A measure on a panel is a row of numbers: an atom at the left edge, then the masses at the Gauss
nodes of a polynomial density. What lands on a panel is replaced by the measure of this form
with the same moments, which puts the mass ``l_q(s)`` on node q for a unit at s, where ``l_q``
is the Lagrange polynomial of the node.
"""

import numpy as np

from chains.jit import kernel
from solvers.timed.evolution.delays import Delay
from solvers.timed.evolution.panels import SAME_INSTANT, Rule


@kernel
def overlapping_pairs(delay: Delay, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return rows (target, source) of the panels, given by their edges, that the delay links."""
    found = [0]
    atoms, pieces = delay.atoms, delay.edges
    for target in range(len(targets) - 1):
        a, b = targets[target], targets[target + 1]
        slack = SAME_INSTANT * a
        source = min(_count_below(sources, b), len(sources) - 1) - 1
        while source >= 0:
            c, d = sources[source], sources[source + 1]
            if len(pieces):
                if a - d >= pieces[-1]:
                    break
                linked = b - c > pieces[0]
            else:
                first = _count_below(atoms, min(a - d + slack / 2, a - c - 2 * slack))
                if first == len(atoms):
                    break
                linked = atoms[first] < b - c - slack / 2
                if not linked:  # leap to the panels that the next atom comes from
                    source = min(source, _count_below(sources, b - atoms[first]))
            if linked:
                found.append(target)
                found.append(source)
            source -= 1
    pairs = np.empty((len(found) // 2, 2), dtype=np.int64)
    for k in range(len(pairs)):
        pairs[k, 0], pairs[k, 1] = found[2 * k + 1], found[2 * k + 2]
    return pairs


@kernel(fastmath={"contract", "reassoc"})
def fill_weights(
    delay: Delay,
    rule: Rule,
    double: Rule,
    exact: Rule,
    smooth: float,
    sources: np.ndarray,
    targets: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add to ``weights[k]`` the matrix that takes the source of pair k to its target.

    Parameters
    ----------
    rule, double, exact
        Gauss rules: that of the panels, one of twice the order, and one that integrates the
        density against polynomials of that order.
    smooth
        Panels no wider than this share of the density's pieces meet it at their nodes only.
    """
    order = len(rule.nodes)
    left, right = np.empty(2 * order), np.empty(2 * order)
    masses = np.empty(2 * order)
    for k in range(len(pairs)):
        a, b = targets[pairs[k, 0]], targets[pairs[k, 0] + 1]
        c, d = sources[pairs[k, 1]], sources[pairs[k, 1] + 1]
        matrix = weights[k]
        first = _count_below(delay.atoms, a - d - 2 * SAME_INSTANT * a)
        last = _count_below(delay.atoms, b - c)
        few_atoms = len(delay.edges) == 0 and last - first <= 6 * order
        for i in range(first, last):
            low = _snapped(c + delay.atoms[i], a, b)
            if low == a:
                matrix[0, 0] += delay.probs[i]
            elif a < low < b:
                _lagrange(rule, (low - a) / (b - a), left)
                for q in range(order):
                    matrix[0, q + 1] += delay.probs[i] * left[q]
            if few_atoms:
                width = max(_snapped(d + delay.atoms[i], a, b) - low, 1e-300)
                _add_shift(rule, low - a, width, b - a, delay.probs[i], matrix, left, right)
        if few_atoms:
            continue
        if max(b - a, d - c) <= smooth * _narrowest_piece(delay, a - d, b - c):
            _add_smooth(delay, rule, a - c, d - c, b - a, matrix)
            continue
        _project_density(delay, a - c, b - c, rule, exact, matrix[0, 1:], left)
        # The overlap of the panels is a polynomial in the delay between these corners.
        corners = a - d, min(a - c, b - d), max(a - c, b - d), b - c
        for side in range(3):
            low, high = corners[side], corners[side + 1]
            if high <= max(low, 0.0):
                continue
            masses[:] = 0.0
            _project_density(delay, low, high, double, exact, masses, left)
            for i in range(_count_below(delay.atoms, low), _count_below(delay.atoms, high)):
                _lagrange(double, (delay.atoms[i] - low) / (high - low), left)
                for q in range(2 * order):
                    masses[q] += delay.probs[i] * left[q]
            for q in range(2 * order):
                start = (c - a + low) + (high - low) * double.nodes[q]
                _add_shift(rule, start, d - c, b - a, masses[q], matrix, left, right)


@kernel
def _count_below(ordered: np.ndarray, x: float) -> int:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < x:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _snapped(time: float, a: float, b: float) -> float:
    if abs(time - a) <= SAME_INSTANT * a:
        return a
    return b if abs(time - b) <= SAME_INSTANT * b else time


@kernel
def _lagrange(rule: Rule, s: float, values: np.ndarray) -> None:
    """Evaluate the Lagrange polynomials of the rule's nodes at s, without dividing."""
    nodes, before, after = rule.nodes, 1.0, 1.0
    for q in range(len(nodes)):
        values[q] = before * rule.leading[q]
        before *= s - nodes[q]
    for q in range(len(nodes) - 1, -1, -1):
        values[q] *= after
        after *= s - nodes[q]


@kernel(fastmath={"contract", "reassoc"})
def _add_shift(
    rule: Rule,
    start: float,
    width: float,
    room: float,
    chance: float,
    matrix: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> None:
    """Add the landing of a density on [start, start + width) on the panel [0, room)."""
    low, high = max(-start / width, 0.0), min((room - start) / width, 1.0)
    if high <= low or chance == 0:
        return
    order = len(rule.nodes)
    if start == 0 and width == room:
        for q in range(order):
            matrix[q + 1, q + 1] += chance
        return
    for k in range(order):
        s = low + (high - low) * rule.nodes[k]
        _lagrange(rule, s, left)
        _lagrange(rule, (start + s * width) / room, right)
        for j in range(order):
            share = chance * (high - low) * rule.weights[k] * left[j] / rule.weights[j]
            for q in range(order):
                matrix[j + 1, q + 1] += share * right[q]


@kernel
def _narrowest_piece(delay: Delay, low: float, high: float) -> float:
    """The width of the narrowest piece of the density in a range; 0 if a kink lies in it."""
    edges = delay.edges
    if len(edges) == 0 or low < edges[0] or high > edges[-1]:
        return 0.0
    narrowest = np.inf
    for i in range(max(_count_below(edges, low) - 1, 0), _count_below(edges, high)):
        narrowest = min(narrowest, edges[i + 1] - edges[i])
    return narrowest


@kernel(fastmath={"contract"})
def _density(delay: Delay, piece: int, x: float) -> float:
    low, high = delay.edges[piece], delay.edges[piece + 1]
    z, value = 2 * (x - low) / (high - low) - 1, 0.0
    for power in range(delay.powers.shape[1] - 1, -1, -1):
        value = value * z + delay.powers[piece, power]
    return value / (high - low)


@kernel
def _add_smooth(
    delay: Delay, rule: Rule, gap: float, width: float, room: float, matrix: np.ndarray
) -> None:
    """Add the weights of panels whose left edges are `gap` apart, from the density at nodes."""
    order, last = len(rule.nodes), len(delay.edges) - 2
    for j in range(order + 1):
        age = gap - width * rule.nodes[j - 1] if j else gap
        piece = min(max(_count_below(delay.edges, age) - 1, 0), last)
        for q in range(order):
            x = age + room * rule.nodes[q]
            while piece < last and x > delay.edges[piece + 1]:
                piece += 1
            matrix[j, q + 1] += room * rule.weights[q] * _density(delay, piece, x)


@kernel
def _project_density(
    delay: Delay,
    low: float,
    high: float,
    onto: Rule,
    exact: Rule,
    masses: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add to the nodes of `onto` the masses with the moments of the density on [low, high)."""
    edges = delay.edges
    first, last = max(_count_below(edges, low) - 1, 0), _count_below(edges, high)
    for piece in range(first, min(last, len(edges) - 1)):
        start, end = max(low, edges[piece]), min(high, edges[piece + 1])
        if end <= start:
            continue
        for k in range(len(exact.nodes)):
            x = start + (end - start) * exact.nodes[k]
            mass = (end - start) * exact.weights[k] * _density(delay, piece, x)
            _lagrange(onto, (x - low) / (high - low), values)
            for q in range(len(onto.nodes)):
                masses[q] += mass * values[q]
