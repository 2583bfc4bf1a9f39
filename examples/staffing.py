"""A call centre's day: staff each shift for its busiest hour, and see the queue that results."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from queuechains import MMc, optimize

# Times are in hours since the centre opened at 8:00. A call takes 6 minutes, and callers wait for
# 5 on average before they hang up. 80% of them are to be answered within 20 seconds.
CENTRE = MMc(arrival_rate=100, service_rate=10, servers=10, patience_rate=12)
PROMPTLY, TARGET = 20 / 3600, 0.8
OPENS, HOURS, SHIFT = 8, 12, 3
BLUE, ORANGE = "#2a6fb0", "#e07b28"


def calls(t):
    """Calls an hour, with peaks in the morning and in the afternoon."""
    return 40 + 160 * np.exp(-(((t - 2.5) / 1.5) ** 2)) + 110 * np.exp(-(((t - 7.5) / 2) ** 2))


def agents_for(rate):
    """The fewest agents who would meet the target if calls came at this rate for ever."""
    load = int(rate / CENTRE.service_rate)
    best = optimize(
        replace(CENTRE, arrival_rate=rate),
        servers=range(load, load + 7),
        cost=lambda s: s.model.servers,
        subject_to=lambda s: s.service_level(PROMPTLY) >= TARGET,
    )
    return best["servers"]


def main():
    shifts = {}
    for start in range(0, HOURS, SHIFT):
        shifts[start] = agents_for(max(calls(start + hour + 0.5) for hour in range(SHIFT)))
        print(f"From {OPENS + start}:00, {shifts[start]} agents")

    times = np.linspace(0, HOURS, 241)
    day = CENTRE.transient(times, varying={"arrival_rate": calls, "servers": shifts})
    agents = np.array([shifts[max(start for start in shifts if start <= t)] for t in times])
    in_line = np.maximum(day.states.column("customers") - agents[:, None], 0)
    waiting = (day.probabilities * in_line).sum(axis=1)
    print(day.report)

    figure, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(9, 6), layout="constrained")
    clock, (low, high) = (
        OPENS + times,
        np.transpose([n.ppf([0.05, 0.95]) for n in day.queue_length]),
    )
    top.fill_between(clock, low, high, color=BLUE, alpha=0.15, lw=0, label="5% to 95%")
    top.plot(clock, day.mean_queue_length, color=BLUE, lw=2, label="mean number of callers")
    top.plot(clock, calls(times) / CENTRE.service_rate, ":", color="#444", label="offered load")
    top.step(clock, agents, where="post", color=ORANGE, lw=2, label="agents")
    top.legend(frameon=False, loc="upper right", ncols=2)
    bottom.plot(clock, waiting, color=BLUE, lw=2)
    bottom.set(xlabel="hour of the day", xlim=clock[[0, -1]])
    for ax, title in (top, "Callers and agents"), (bottom, "Mean number who are waiting"):
        ax.set_title(title, loc="left", fontweight="bold")
        ax.set_ylim(bottom=0)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#e6e9ed")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/staffing.png", dpi=130)
    print("Saved figures/staffing.png")
    return shifts, day


if __name__ == "__main__":
    shifts, day = main()
