"""Three queues solved through their sparse chains, each beside its closed form."""

from pathlib import Path

from matplotlib import pyplot

from queuechains import (
    Discrete,
    DiscreteVacationQueue,
    FiniteSourceMG1,
    NTPolicyQueue,
    Uniform,
    compare,
)

QUEUES = {  # the model, and the law to draw
    "50 machines, one repairer": (
        FiniteSourceMG1(sources=50, arrival_rate=0.022, service=Uniform(0.5, 1.5)),
        "queue_length",
    ),
    "NT-policy, N = 8 and T = 20": (
        NTPolicyQueue(arrival_prob=0.35, N=8, T=20),
        "response_time",
    ),
    "Vacations of 5 or 30 slots": (
        DiscreteVacationQueue(0.3, service_prob=0.6, vacation=Discrete([5, 30], [0.7, 0.3])),
        "queue_length",
    ),
}


def main():
    figure, panels = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for ax, (title, (model, law)) in zip(panels, QUEUES.items(), strict=True):
        table = compare(model)
        print(table, end="\n\n")
        table.plot(law, ax=ax).set_title(title)
        ax.spines[["top", "right"]].set_visible(False)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/demo.png", dpi=130)
    print("Saved figures/demo.png")


if __name__ == "__main__":
    main()
