"""The models against values that were computed by two other routes.

The chains of the models in continuous time meet these values in their own tests.
"""

import json
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

import builders
from chains import laws

LAWS = {name.lower(): getattr(laws, name) for name in laws.__all__} | {"pmf": laws.Discrete}
MEANS = {
    "stationary_mean": "mean_queue_length",
    "mean_number_in_system": "mean_queue_length",
    "mean_wait": "mean_waiting_time",
    "omega": "prob_reaching_n",
}
FROM_LAWS = {
    "stationary_pmf": ("queue_length", "pmf"),
    "departure_pmf": ("at_departures", "pmf"),
    "mean_customers_at_start": ("customers_at_start", "mean"),
    "mean_work": ("work", "mean"),
    "work_cdf": ("work", "cdf"),
    "wait_cdf": ("waiting_time", "cdf"),
    "delay_pmf": ("response_time", "pmf"),
    "mean_delay": ("response_time", "mean"),
}

CASES = defaultdict(list)
for case in json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text()):
    CASES[case["model"], json.dumps(case["params"])].append(case)


def parameter(value):
    return LAWS[value.pop("kind")](**value) if isinstance(value, dict) else value


def steady_value(steady, quantity, args):
    if quantity in FROM_LAWS:
        field, method = FROM_LAWS[quantity]
        law = getattr(steady, field)
        return getattr(law, method)(*args.values()), law.report
    if quantity == "prob_empty":
        return steady.work.cdf(0), steady.report
    if quantity == "stationary_prob":
        return steady.prob(customers=args["k"], busy=args["busy"]), steady.report
    if quantity == "phase_prob":
        return steady.phase_probabilities[args["phase"]], steady.report
    if quantity == "mean_phase_length":
        return steady.phase_lengths[args["phase"]].mean(), steady.report
    return getattr(steady, MEANS.get(quantity, quantity)), steady.report


ROUTES = [(*key, "closed form") for key in CASES]
ROUTES += [(*key, "chain") for key in CASES if key[0].endswith("Queue")]


@pytest.mark.parametrize(("model", "params", "route"), ROUTES)
def test_the_reported_error_covers_the_true_error(model, params, route):
    queue = getattr(builders, model)(**{k: parameter(v) for k, v in json.loads(params).items()})
    source = queue if route == "chain" else queue.closed_form
    stationary, transient = cache(source.stationary), cache(source.transient)
    for case in CASES[model, params]:
        quantity, a = case["quantity"], case["args"]
        if quantity == "transient_prob":
            state = transient(
                a.get("t", a.get("n")), customers=a["m"], busy=a.get("start_busy", True)
            )
            got, report = state.prob(customers=a["k"], busy=a["busy"]), state.report
        elif quantity == "busy_period_cdf":
            law = source.busy_period(a["m"])
            got, report = law.cdf(a["t"]), law.report
        else:
            got, report = steady_value(stationary(), quantity, a)
        assert report.error <= 1e-8, case
        allowed = report.error * max(1, abs(case["value"])) + case["abs_tol"]
        assert abs(got - case["value"]) <= allowed, case
