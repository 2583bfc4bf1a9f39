"""The rows of the benchmark: a workload, who runs it, and how the answers are judged."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import contenders as run
import numpy as np
import workloads as w


class Entry(NamedTuple):
    """A contender. Its `target` is the least ratio of the peer's time to ours."""

    name: str
    prepare: Callable[..., Callable[[], Any]]
    target: float | None = None


class Row(NamedTuple):
    """The first entry is the one that the others are compared with."""

    name: str
    entries: list[Entry]
    workload: Callable[[], tuple[tuple[Any, ...], Callable[[np.ndarray], float] | None]]
    in_units: bool = False  # a target is then the most time, in units of the first entry's


def against(exact, floor=1e-300):
    return partial(w.worst_relative, exact=exact, floor=floor)


def line(size):
    return (w.generator(w.mm1(size)),), against(w.exact_line(size))


def skip_free(sources):
    P = w.machine_repair(sources, 0.9)
    return (P,), against(w.exact_skip_free(P))


def dense(block):
    P = w.nearly_decomposable(block)
    if block > 500:  # too large for the plain reference
        return (P,), lambda pi: abs(1.5 * pi[:block].sum() - 1)
    return (P,), against(w.exact_dense(P))


def grid(side, network=w.tandem):
    rates = network(side)
    return (w.generator(rates),), partial(w.imbalance, rates)


def small_generators():
    rates = np.random.default_rng(0).random((2000, 20, 20)) ** 4 * (1 - np.eye(20))
    exact = np.array([w.exact_dense(each) for each in rates])
    return (rates - rates.sum(axis=2, keepdims=True) * np.eye(20),), against(exact)


def each(name, prepare, target=None):
    return Entry(name, partial(run.one_by_one, prepare), target)


def kanban():
    rates, entering = w.kanban(5)
    return (rates,), lambda pi: abs(pi[entering].sum() / w.KANBAN_THROUGHPUT - 1)


def cube(side):
    rates = w.three_in_tandem(side)
    return (rates,), partial(w.imbalance, rates)


def by_iteration(name, workload, products):
    """Our target is in matrix-vector products."""
    entries = [
        Entry("one product", run.product),
        Entry("queuechains", partial(run.stationary, tol=1e-10), products),
        Entry("SciPy BiCGSTAB", run.scipy_bicgstab),
        Entry("PETSc BiCGSTAB", run.petsc_bicgstab),
    ]
    return Row(name, entries, workload, in_units=True)


def mass_everywhere(side, t):
    Q, start = w.generator(w.three_in_tandem(side)), np.full(side**3, 1 / side**3)
    return (Q, t, start), against(w.exact_transient(Q, t, start), 1e-6)


def over_time(rates, size, t, judged=True):
    Q = w.generator(rates(size))
    return (Q, t), against(w.exact_transient(Q, np.max(t)), 1e-6) if judged else None


def given(*arguments):
    return lambda: (arguments, None)


def code(name, text, target=None, runner=run.model, **options):
    return Entry(name, partial(runner, text, **options), target)


def unit():
    return run.expm_multiply(w.generator(w.mm1(10_000)), 1000.0)


OURS, OURS_IN_TIME = Entry("queuechains", run.stationary), Entry("queuechains", run.transient)
SPSOLVE, BANDED = (
    partial(Entry, "spsolve", run.spsolve),
    partial(Entry, "solve_banded", run.solve_banded),
)
SPLU, QUANTECON = (
    partial(Entry, "tuned splu", run.tuned_splu),
    partial(Entry, "QuantEcon", run.quantecon),
)
PARDISO = partial(Entry, "PARDISO", run.pardiso)
EXPM, STORM = partial(Entry, "expm_multiply", run.expm_multiply), partial(Entry, "Storm", run.storm)
BUILD = partial(Entry, "discreteMarkovChain", run.discrete_markov_chain)
PLAIN, ARRAYS = Entry("queuechains", run.plain_rules), Entry("queuechains", run.array_rules)
THREE = "[[0.5, 0.5, 0], [0.2, 0.3, 0.5], [0, 0.4, 0.6]]"
SOLVE_THREE = f"import chains, solvers; solvers.stationary(chains.DTMC({THREE}))"
FIRST = (
    "import chains, solvers, scipy.sparse as s; n = {}; "
    "line = s.diags_array([1.0, 2.0], offsets=[1, -1], shape=(n, n)); "
)
GAMMA, HEAVY = "Gamma(2.5, 2.5)", "LogNormal(-1.125, 1.5)"
TIMES = "transient(np.linspace(1, 100, 100), customers=2)"

TARGETS = [
    Row("birth-death, 1e6 states", [OURS, SPSOLVE(10), BANDED(1)], partial(line, 10**6)),
    Row("M/D/1//2000, embedded", [OURS, SPSOLVE(10)], partial(skip_free, 2000)),
    Row("dense, nearly decomposable, 1,000", [OURS, QUANTECON(5)], partial(dense, 500)),
    Row("tandem 300x300", [OURS, SPLU(4), PARDISO()], partial(grid, 300)),
    Row("tandem 1000x1000", [OURS, SPLU(5), PARDISO(3)], partial(grid, 1000)),
    Row(
        "tandem 60x60x60, direct",
        [Entry("queuechains", partial(run.stationary, method="direct")), PARDISO(2.7)],
        partial(grid, 60, w.three_in_tandem),
    ),
    Row(
        "2,000 chains of 20 states, one by one",
        [
            each("queuechains", run.stationary),
            each("numpy.linalg.solve", run.dense_lu, 0.33),
            each("QuantEcon", run.quantecon),
        ],
        small_generators,
    ),
    Row(
        "2,000 chains of 20 states, as one stack",
        [
            Entry("queuechains", run.gth),
            Entry("numpy.linalg.solve", run.dense_lu, 2),
            each("QuantEcon", run.quantecon),
        ],
        small_generators,
    ),
    by_iteration("iteration, tandem 60x60x60", partial(cube, 60), 1000),
    by_iteration("iteration, Kanban, 2,546,432 states", kanban, 250),
    Row(
        "transient, tandem 100x100x100, mass everywhere",
        [OURS_IN_TIME, Entry("textbook loop on SciPy", run.textbook_loop, 4)],
        partial(mass_everywhere, 100, 50.0),
    ),
    Row(
        "transient, tandem 300x300",
        [OURS_IN_TIME, EXPM(30), STORM(8)],
        partial(over_time, w.tandem, 300, 100.0),
    ),
    Row(
        "transient, tandem 300x300, 101 times",
        [OURS_IN_TIME, EXPM(10)],
        partial(over_time, w.tandem, 300, np.arange(101.0)),
    ),
    Row(
        "transient, M/M/1, t=1000",
        [OURS_IN_TIME, EXPM(100), STORM(15)],
        partial(over_time, w.mm1, 10_000, 1000.0),
    ),
    Row("building 100,489 states, plain rules", [PLAIN, BUILD(2)], given(317)),
    Row("building 100,489 states, array rules", [ARRAYS, BUILD(15)], given(317)),
    Row(
        "new process, 3 states",
        [
            code("queuechains", SOLVE_THREE, runner=run.new_process),
            code(
                "QuantEcon",
                f"import quantecon; quantecon.MarkovChain({THREE}).stationary_distributions",
                1,
                run.new_process,
            ),
            code("NumPy", f"import numpy; numpy.linalg.eig({THREE})", runner=run.new_process),
        ],
        given(),
    ),
]

AT_LOAD = {
    "MG1": "MG1({load}, {law})",
    "NPolicyMG1": "NPolicyMG1({load}, {law}, 5)",
    "DPolicyMG1": "DPolicyMG1({load}, {law}, 3)",
    "VacationMM1": "VacationMM1({load}, 1, {law})",
    "FiniteSourceMG1": "FiniteSourceMG1(200, {load} / 200, {law})",
    "MMc": "MMc(4 * {load}, 1, 4)",
    "NTPolicyQueue": "NTPolicyQueue({load}, 40, 100)",
    "DiscreteVacationQueue": "DiscreteVacationQueue({load} / 2, 0.5, 10)",
}


def models(title, load, law, question, target):
    chosen = {name: text for name, text in AT_LOAD.items() if law == GAMMA or "{law}" in text}
    calls = {
        name: f"{text.format(load=load, law=law)}.stationary().{question}"
        for name, text in chosen.items()
    }
    entries = [code(name, call, target) for name, call in calls.items()]
    return Row(f"models, {title}", [Entry("unit", unit), *entries], given(), in_units=True)


MODELS = [
    Row(
        "models, N-policy transient at 100 times",
        [
            Entry("unit", unit),
            code("gamma, shape 2.5", f"NPolicyMG1(0.9, {GAMMA}, 5).{TIMES}", 4),
            code("gamma, shape 0.5", f"NPolicyMG1(0.9, Gamma(0.5, 0.5), 5).{TIMES}", 4),
            code("constant", f"NPolicyMG1(0.9, 1.0, 5).{TIMES}", 4),
        ],
        given(),
        in_units=True,
    ),
    models("queue length at load 0.9", 0.9, GAMMA, "queue_length.pmf(np.arange(100))", 0.2),
    models("mean at load 0.999", 0.999, GAMMA, "mean_queue_length", 20),
    models("mean with a lognormal of sigma 1.5", 0.9, HEAVY, "mean_queue_length", 20),
]


def many_phases(side, target):
    entries = [
        Entry("queuechains, from rules", run.map_ph_1),
        Entry("logarithmic reduction", run.logarithmic_reduction, target),
    ]
    return Row(f"policies, MAP/PH/1 at load 0.999, {side**2} phases", entries, given(side))


POLICIES = [
    many_phases(10, 1),
    many_phases(20, 2),
    Row(
        "policies, the mean from a user's rules",
        [
            Entry("unit", unit),
            *(
                code(name, f"{policy}.stationary().mean_queue_length", target)
                for name, policy, target in [
                    ("M/G/1, Pareto", "Modulated(0.8, Pareto(2.5, 0.6))", 1.5),
                    ("M/G/1 at load 0.999", "Modulated(0.999, LogNormal(-0.5, 1))", 1.5),
                    ("MMPP/D/1, 20 phases", "Modulated(0.99, phases=20)", 1.5),
                    ("geometric batches", "Modulated(0.9, size=5)", 1.5),
                    ("100 staggered servers", "Staggered()", 1.5),
                    ("two priority classes", "Priority()", 8),
                    ("polling", "Polling()", 15),
                    ("three-node network", "Network()", 15),
                ]
            ),
        ],
        given(),
        in_units=True,
    ),
]

GROWTH = [
    Row("growth: birth-death, 1e7 states", [OURS, BANDED()], partial(line, 10**7)),
    Row("growth: dense, 3,162", [OURS, QUANTECON()], partial(dense, 1581)),
    Row(
        "growth: transient, tandem 950x950",
        [OURS_IN_TIME, EXPM(), STORM()],
        partial(over_time, w.tandem, 950, 100.0, False),
    ),
    Row(
        "growth: transient, M/M/1, t=10,000",
        [OURS_IN_TIME, EXPM(), STORM()],
        partial(over_time, w.mm1, 10_000, 1e4, False),
    ),
    Row("growth: building 1e6 states, array rules", [ARRAYS, BUILD()], given(1000)),
]

SMALL = [
    Row(
        "small: transient, 20 states",
        [OURS_IN_TIME, Entry("expm", run.expm)],
        partial(over_time, w.mm1, 20, 10.0),
    ),
    Row(
        "first solve, nothing cached",
        [
            code(
                "line",
                FIRST.format(10**5) + "solvers.stationary(chains.CTMC(line))",
                runner=run.new_process,
                cold=True,
            ),
            code(
                "grid",
                FIRST.format(200) + "solvers.stationary(chains.CTMC(s.kronsum(line, line)))",
                runner=run.new_process,
                cold=True,
            ),
            code(
                "transient",
                FIRST.format(10**5) + "solvers.transient(chains.CTMC(line), 0, 1000.0)",
                runner=run.new_process,
                cold=True,
            ),
        ],
        given(),
    ),
]

ROWS = TARGETS + MODELS + POLICIES + GROWTH + SMALL
