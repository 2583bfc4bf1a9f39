"""Figures 5 to 10 of Feyaerts et al. on the NT-policy, redrawn from the chain.

Feyaerts, De Vuyst, Wittevrongel and Bruneel, "Analysis of a Discrete-Time Queueing System with
an NT-Policy".
"""

import math
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from queuechains import NTPolicyQueue, sweep

N, T, RATE = 40, 100, 0.4
RATES = np.r_[0.001, 0.005, 0.012, 0.02, 0.035, 0.055, np.linspace(0.08, 0.96, 23)]
PHASES = "empty", "accumulating", "serving"
STYLE = {
    "axes.prop_cycle": pyplot.cycler(color=["#2a6fb0", "#e07b28", "#2a9d78", "#2b2f36"]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.titlelocation": "left",
    "grid.color": "#e6e9ed",
    "legend.frameon": False,
}


def against_rate():
    """The means of Figures 5, 6, 9 and 10, with a row for each arrival rate."""
    measures = {
        "lengths": lambda s: s.phase_probabilities * s.mean_cycle,
        "shares": "phase_probabilities",
        "delays": lambda s: [law.mean() for law in s.delay_by_phase],
    }
    table = sweep(NTPolicyQueue, arrival_prob=RATES, N=N, T=T, measures=measures)
    plain = sweep(NTPolicyQueue, arrival_prob=RATES, N=N, T=math.inf)
    return *(np.stack(table[name]) for name in measures), plain["mean_response_time"]


def delay_by_cause(steady, delays):
    """The pmf of the delay in phase 1, split by the threshold that starts the server.

    The timer starts it if the N-th customer has not come by then. An arrival in a slot that
    begins with n customers, at age m, then stays for T - m more slots and n + 1 services.
    """
    by_timer = np.zeros(len(delays))
    for s, probability in steady.items():
        if s.phase == 1:
            missing, slots = N - s.customers - 1, T - s.age
            short = sum(
                math.comb(slots, k) * RATE**k * (1 - RATE) ** (slots - k) for k in range(missing)
            )
            by_timer[delays == slots + s.customers + 1] += probability * short
    by_timer /= steady.phase_probabilities[1]
    return steady.delay_by_phase[1].pmf(delays) - by_timer, by_timer


def draw(ax, title, x, curves, **settings):
    is_pmf = x.dtype.kind == "i"
    for label, y in curves.items():
        ax.plot(x, y, "." if is_pmf else "-", label=label, linewidth=2, markersize=4)
    ax.set(title=title, **settings)
    ax.legend(loc="upper left" if is_pmf else "best", ncols=2 if is_pmf else 1, markerscale=2)


def by_phase(columns):
    return dict(zip(PHASES, columns, strict=True))


def main():
    lengths, shares, delays, plain = against_rate()
    steady = NTPolicyQueue(RATE, N, T).stationary()
    slots = np.arange(1, T + 2)
    pmfs = [law.pmf(slots) for law in (*steady.delay_by_phase, steady.response_time)]
    by_count, by_timer = delay_by_cause(steady, slots)
    mean = (shares * delays).sum(axis=1)
    rate = {"xlabel": "arrival rate", "xlim": (0, 1)}
    tall = {"ylabel": "slots", "yscale": "log", "ylim": (0.8, 1e4)}
    delay = {
        "xlabel": "delay in slots",
        "ylabel": "probability",
        "yscale": "log",
        "ylim": (1e-5, 1),
    }

    with pyplot.rc_context(STYLE):
        figure, panels = pyplot.subplots(2, 3, figsize=(13, 7.4), layout="constrained")
        five, six, seven, eight, nine, ten = panels.flat
        curves = by_phase(lengths.T) | {"cycle": lengths.sum(axis=1)}
        draw(five, "5. Mean length of each phase", RATES, curves, **tall, **rate)
        draw(six, "6. Probability of each phase", RATES, by_phase(shares.T), **rate)
        curves = by_phase(pmfs[:3]) | {"any phase": pmfs[3]}
        draw(seven, "7. Delay by the phase of arrival", slots, curves, **delay)
        curves = {"N is reached": by_count, "T runs out": by_timer}
        draw(eight, "8. Delay while accumulating", slots, curves, **delay)
        curves = by_phase((shares * delays).T) | {"sum": mean}
        draw(nine, "9. Parts of the mean delay", RATES, curves, ylabel="slots", **rate)
        curves = {"NT-policy": mean, "N-policy": plain}
        draw(ten, "10. Mean delay", RATES, curves, ylim=(0, 250), ylabel="slots", **rate)
        figure.suptitle(
            f"The NT-policy with N = {N} and T = {T} (arrival rate {RATE} in 7 and 8)",
            fontweight="bold",
        )
        Path("figures").mkdir(exist_ok=True)
        figure.savefig("figures/nt_policy.png", dpi=130)
    print("Saved figures/nt_policy.png")


if __name__ == "__main__":
    main()
