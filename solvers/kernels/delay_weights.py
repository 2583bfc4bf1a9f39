"""Where mass on one panel of time lands on another, after a delay of a given law.

A measure on a panel is a row of numbers: an atom at the left edge, then the masses at the Gauss
nodes of a polynomial density. What lands on a panel is replaced by the measure of this form
with the same moments, which puts the mass ``l_q(s)`` on node q for a unit at s, where ``l_q``
is the Lagrange polynomial of the node.
"""

import numpy as np

from chains.jit import kernel
from chains.numerics.lattice import SAME_INSTANT
from solvers.kernels.pointers import keep_small, never_inline
from solvers.kernels.shared import PIECE_ORDER, Delay, Rule

summing = kernel(fastmath={"contract", "reassoc"})


@kernel
def linked_pairs(delay: Delay, sources: np.ndarray, targets: np.ndarray, pairs: np.ndarray) -> int:
    """Count the pairs of panels that the delay links, and list as many as `pairs` has rows for.

    Panels are given by their edges. A row holds the target, the source, and the range of the
    atoms that link them.
    """
    keep_small()
    atoms, pieces, count = delay.atoms, delay.edges, 0
    for target in range(len(targets) - 1):
        a, b = targets[target], targets[target + 1]
        slack, first, last = SAME_INSTANT * a, 0, 0
        source = min(_count_below(sources, b), len(sources) - 1) - 1
        while source >= 0:
            c, d = sources[source], sources[source + 1]
            least = min(a - d + slack / 2, a - c - 2 * slack)
            while first < len(atoms) and atoms[first] < least:
                first += 1
            while last < len(atoms) and atoms[last] < b - c - slack / 2:
                last += 1
            if first == len(atoms) and (len(pieces) == 0 or a - d >= pieces[-1]):
                break
            if first < last or (len(pieces) and b - c > pieces[0]):
                if count < len(pairs):
                    pairs[count, 0], pairs[count, 1] = target, source
                    pairs[count, 2], pairs[count, 3] = first, last
                count += 1
            else:  # leap to the panels that the next value comes from
                shortest = pieces[0] if len(pieces) else atoms[first]
                source = min(source, _count_below(sources, b - shortest))
            source -= 1
    return count


@summing
def atom_weights(
    delay: Delay,
    rule: Rule,
    double: Rule,
    sources: np.ndarray,
    targets: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Add to ``weights[k]`` the matrix that takes the source of pair k to its target.

    `rule` is that of the panels, and `double` has twice its order, as do the three rows of
    `scratch`. Returns a measure of the work: the number of fixed delays that were integrated.
    """
    order, atoms, probs, shifts = len(rule.nodes), delay.atoms, delay.probs, 0
    keep_small()
    left, right, masses = scratch[0], scratch[1], scratch[2]
    for k in range(len(pairs)):
        a, b = targets[pairs[k, 0]], targets[pairs[k, 0] + 1]
        c, d = sources[pairs[k, 1]], sources[pairs[k, 1] + 1]
        matrix, first, last = weights[k], pairs[k, 2], pairs[k, 3]
        few = last - first <= 6 * order
        for i in range(first, last):
            start = _snapped(c + atoms[i], a, b)
            if start == a:
                matrix[0, 0] += probs[i]
            elif a < start < b:
                _lagrange(rule.nodes, rule.leading, (start - a) / (b - a), left)
                for q in range(order):
                    matrix[0, q + 1] += probs[i] * left[q]
            if few:
                width = max(_snapped(d + atoms[i], a, b) - start, 1e-300)
                _add_shift(rule, start - a, width, b - a, probs[i], matrix, left, right)
        shifts += last - first if few else 6 * order + (last - first) // order
        if few:
            continue
        # Many atoms act through their moments, which a few stand-ins share.
        corners = _corners(a, b, c, d)
        for side in range(3):
            low, high = corners[side], corners[side + 1]
            for q in range(2 * order):
                masses[q] = 0.0
            for i in range(_count_below(atoms, low), _count_below(atoms, high)):
                _lagrange(double.nodes, double.leading, (atoms[i] - low) / (high - low), left)
                for q in range(2 * order):
                    masses[q] += probs[i] * left[q]
            for q in range(2 * order):
                start = (c - a + low) + (high - low) * double.nodes[q]
                _add_shift(rule, start, d - c, b - a, masses[q], matrix, left, right)
    return shifts


@summing
def density_weights(
    delay: Delay,
    rule: Rule,
    double: Rule,
    exact: Rule,
    smooth: float,
    sources: np.ndarray,
    targets: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Do for a density what `atom_weights` does for atoms.

    `exact` integrates the density against polynomials of the order of `double`. A panel no wider
    than the share `smooth` of the density's pieces is narrow: it meets the density at its nodes.
    """
    order, edges, powers, shifts = len(rule.nodes), delay.edges, delay.powers, 0
    keep_small()
    left, right, masses = scratch[0], scratch[1], scratch[2]
    for k in range(len(pairs)):
        a, b = targets[pairs[k, 0]], targets[pairs[k, 0] + 1]
        c, d = sources[pairs[k, 1]], sources[pairs[k, 1] + 1]
        matrix, narrow = weights[k], smooth * _narrowest_piece(edges, a - d, b - c)
        if max(b - a, d - c) <= narrow:
            _add_smooth(edges, powers, rule, a - c, d - c, b - a, matrix)
            continue
        # The edge of the source is a point, and so are its nodes if it is narrow.
        for j in range(order + 1 if d - c <= narrow else 1):
            shift = (d - c) * rule.nodes[j - 1] if j else 0.0
            _project_density(edges, powers, a - c - shift, b - c - shift, rule, exact, masses, left)
            for q in range(order):
                matrix[j, q + 1] += masses[q]
        shifts += order
        if d - c <= narrow:
            continue
        if b - a <= narrow:  # each node of the target looks back over the source
            for q in range(order):
                age = a - c + (b - a) * rule.nodes[q]
                _project_density(edges, powers, age - (d - c), age, rule, exact, masses, left)
                for j in range(order):
                    share = (b - a) * rule.weights[q] / ((d - c) * rule.weights[j])
                    matrix[j + 1, q + 1] += share * masses[order - 1 - j]
            continue
        corners = _corners(a, b, c, d)
        for side in range(3):
            low, high = corners[side], corners[side + 1]
            _project_density(edges, powers, low, high, double, exact, masses, left)
            for q in range(2 * order):
                start = (c - a + low) + (high - low) * double.nodes[q]
                _add_shift(rule, start, d - c, b - a, masses[q], matrix, left, right)
        shifts += 9 * order
    return shifts


@summing
def _corners(a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    """The delays between which the overlap of [c, d) with [a, b) is one polynomial."""
    return a - d, min(a - c, b - d), max(a - c, b - d), b - c


@summing
def _count_below(ordered: np.ndarray, x: float) -> int:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < x:
            low = middle + 1
        else:
            high = middle
    return low


@summing
def _snapped(time: float, a: float, b: float) -> float:
    if abs(time - a) <= SAME_INSTANT * a:
        return a
    return b if abs(time - b) <= SAME_INSTANT * b else time


@summing
def _lagrange(nodes: np.ndarray, leading: np.ndarray, s: float, values: np.ndarray) -> None:
    """Evaluate the Lagrange polynomials of the nodes at s, in the first barycentric form."""
    never_inline()
    product = 1.0
    for q in range(len(nodes)):
        values[q] = s - nodes[q] if s != nodes[q] else 1e-100
        product *= values[q]
    for q in range(len(nodes)):
        values[q] = product * leading[q] / values[q]


@summing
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
    never_inline()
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
        _lagrange(rule.nodes, rule.leading, s, left)
        _lagrange(rule.nodes, rule.leading, (start + s * width) / room, right)
        for j in range(order):
            share = chance * (high - low) * rule.weights[k] * left[j] / rule.weights[j]
            for q in range(order):
                matrix[j + 1, q + 1] += share * right[q]


@summing
def _narrowest_piece(edges: np.ndarray, low: float, high: float) -> float:
    """The width of the narrowest piece of the density in a range; 0 if a kink lies in it."""
    if low < edges[0] or high > edges[-1]:
        return 0.0
    narrowest = np.inf
    for i in range(max(_count_below(edges, low) - 1, 0), _count_below(edges, high)):
        narrowest = min(narrowest, edges[i + 1] - edges[i])
    return narrowest


@summing
def _density(edges: np.ndarray, powers: np.ndarray, piece: int, x: float) -> float:
    low, high = edges[piece], edges[piece + 1]
    z, value = 2 * (x - low) / (high - low) - 1, 0.0
    for power in range(PIECE_ORDER - 1, -1, -1):
        value = value * z + powers[piece, power]
    return value / (high - low)


@summing
def _add_smooth(
    edges: np.ndarray,
    powers: np.ndarray,
    rule: Rule,
    gap: float,
    width: float,
    room: float,
    matrix: np.ndarray,
) -> None:
    """Add the weights of panels whose left edges are `gap` apart, from the density at nodes."""
    never_inline()
    order, last = len(rule.nodes), len(edges) - 2
    for j in range(order + 1):
        age = gap - width * rule.nodes[j - 1] if j else gap
        piece = min(max(_count_below(edges, age) - 1, 0), last)
        for q in range(order):
            x = age + room * rule.nodes[q]
            while piece < last and x > edges[piece + 1]:
                piece += 1
            density = _density(edges, powers, piece, x)
            matrix[j, q + 1] += room * rule.weights[q] * density


@summing
def _project_density(
    edges: np.ndarray,
    powers: np.ndarray,
    low: float,
    high: float,
    onto: Rule,
    exact: Rule,
    masses: np.ndarray,
    values: np.ndarray,
) -> None:
    """Find the masses at the nodes of `onto` with the moments of the density on [low, high)."""
    never_inline()
    for q in range(len(onto.nodes)):
        masses[q] = 0.0
    first, last = max(_count_below(edges, low) - 1, 0), _count_below(edges, high)
    for piece in range(first, min(last, len(edges) - 1)):
        start, end = max(low, edges[piece]), min(high, edges[piece + 1])
        if end <= start:
            continue
        for k in range(len(exact.nodes)):
            x = start + (end - start) * exact.nodes[k]
            mass = (end - start) * exact.weights[k] * _density(edges, powers, piece, x)
            _lagrange(onto.nodes, onto.leading, (x - low) / (high - low), values)
            for q in range(len(onto.nodes)):
                masses[q] += mass * values[q]
