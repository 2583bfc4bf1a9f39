"""The N-, T- and D-policies, each at its own best threshold for the same costs."""

from functools import cache
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from queuechains import DPolicyMG1, Exponential, NPolicyMG1, VacationMM1, optimize, sweep

RATE, SERVICE = 0.6, Exponential(1.0)
HOLDING, SWITCHING = 1.0, 60.0
POLICIES = {  # the model, its threshold, and the values to search
    "N-policy": (NPolicyMG1(RATE, SERVICE, N=1), "N", range(2, 11)),
    "T-policy": (VacationMM1(RATE, SERVICE.rate, vacation=1.0), "vacation", (2.5, 17.0)),
    "D-policy": (DPolicyMG1(RATE, SERVICE, D=1.0), "D", (1.0, 9.5)),
}
COLORS = "#2a6fb0", "#e07b28", "#2a9d78"


def cost(s):
    return HOLDING * s.mean_queue_length + SWITCHING / s.mean_cycle


@cache  # models are immutable, so the picture can reuse what the search has solved
def solve(model):
    return model.stationary()


def main():
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10.5, 4), layout="constrained")
    optima, waits = {}, np.linspace(0, 30, 61)
    for color, (name, (model, threshold, values)) in zip(COLORS, POLICIES.items(), strict=True):
        optima[name] = best = optimize(model, {threshold: values}, cost=cost, solve=solve)
        print(f"{name}: {best}")

        # The mean idle period puts the three thresholds on one axis.
        tried = {threshold: np.unique(best.table[threshold])}
        curve = sweep(model, tried, measures=["mean_idle_period", cost], solve=solve)
        label = f"{name}, best at {name[0]} = {best[threshold]:.3g}"
        left.plot(curve["mean_idle_period"], curve["cost"], color=color, lw=2, label=label)
        left.plot(best.result.mean_idle_period, best.cost, "o", color=color, ms=9, mec="white")
        right.plot(waits, best.result.waiting_time.sf(waits), color=color, lw=2, label=name)

    left.set(xlabel="mean idle period", ylabel="cost per unit of time", xlim=(3, 17), ylim=(6, 9))
    right.set(xlabel="x", ylabel="P(wait > x)", yscale="log", xlim=(0, 30))
    for ax, title in (left, "When to switch the server on"), (right, "Waits at each optimum"):
        ax.set_title(title, loc="left", fontweight="bold")
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#e6e9ed")
        ax.legend(frameon=False, loc="upper right")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/best_policy.png", dpi=130)
    print("Saved figures/best_policy.png")
    return optima


if __name__ == "__main__":
    optima = main()
