"""The exact transient of a small timed chain, with no mesh of time.

The Laplace transform is a sum of terms exp(-s L) w^(m/2) with w = rate / (s + rate), each of
which is a delayed gamma density. That holds for discrete laws, uniform laws that start above 0, and
gamma laws whose shape is a multiple of 1/2. The terms alternate, so horizons must be short.
"""

import heapq
from collections import defaultdict

import numpy as np
from scipy import linalg, special, stats

from chains import Gamma, Uniform


def series_transient(chain, start, times):
    times, n = np.asarray(times, dtype=float), len(chain)
    moves, rings = chain.moves.toarray(), chain.rings.toarray()
    keeps = chain.timer_of[:, None] == chain.timer_of
    kept, drops = moves * keeps - np.diag(moves.sum(axis=1)), moves * ~keeps
    gammas = {k: law for k, law in enumerate(chain.timer_laws) if isinstance(law, Gamma)}
    rate = moves.sum(axis=1).max() + max((law.rate for law in gammas.values()), default=0.1)
    step, count = np.eye(n) + kept / rate, 2 * int(3 * rate * times.max() + 25)

    at_once = np.zeros((count, n, n))  # rings with no fixed delay, by power of w
    for timer, law in gammas.items():
        power = np.diag(chain.timer_of == timer) * (law.rate / rate) ** law.shape
        for k, m in enumerate(range(round(2 * law.shape), count, 2)):
            at_once[m] += special.poch(law.shape, k) / special.factorial(k) * power
            power = power @ (step - law.rate / rate * np.eye(n))
    delayed = []  # (delay, matrix, whether it acts on the integral of the starts)
    for timer, law in enumerate(chain.timer_laws):
        terms = zip(*law.atoms(times.max() + 1), strict=True)
        if isinstance(law, Uniform):
            terms = (law.low, 1 / (law.high - law.low)), (law.high, -1 / (law.high - law.low))
        for delay, weight in terms:
            matrix = weight * np.diag(chain.timer_of == timer) @ linalg.expm(kept * delay)
            delayed.append((delay, matrix, isinstance(law, Uniform)))
    instant = sum((matrix for delay, matrix, _ in delayed if delay == 0), np.zeros((n, n)))
    again = np.linalg.inv(np.eye(n) - instant @ rings)
    result = np.zeros((len(times), n))
    rung_at, lags = defaultdict(lambda: np.zeros((count, n))), [(0.0, 0.0)]
    while lags:
        key, lag = heapq.heappop(lags)
        rung = rung_at[key]
        started, integral, held = np.zeros((3, count, n))
        for m in range(count):
            if m >= 2:
                held[m] = held[m - 2] @ step + (started[m - 2] - rung[m - 2]) / rate
                integral[m] = integral[m - 2] @ step + started[m - 2] / rate
            if gammas:
                rung[m] += np.einsum("ki,kij->j", started[:m], at_once[m:0:-1])
            started[m] = (rung[m] @ rings + held[m] @ drops + start * (m == lag == 0)) @ again
            rung[m] += started[m] @ instant
        ages = np.where(np.abs(times - lag) <= 1e-13 * times, 0.0, times - lag)
        result += rate * stats.gamma.pdf(rate * ages[:, None], np.arange(2, count) / 2) @ held[2:]
        for delay, matrix, integrated in delayed:
            if delay > 0 and lag + delay <= times.max() * (1 + 1e-13):
                if (later := round(lag + delay, 11)) not in rung_at:
                    heapq.heappush(lags, (later, lag + delay))
                rung_at[later] += (integral if integrated else started) @ matrix
    return result
