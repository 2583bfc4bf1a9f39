import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
import threadpoolctl
from matplotlib import pyplot
from scipy import stats

import chains
from builders import MG1, MMc, RateBuilder, sweep
from chains import ChainError, ChainWarning, InvalidModel, TooLarge
from chains.limits import current_limits, thread_count
from support.policies import Threshold, lamp


class ByAttribute(RateBuilder):
    rate, N = 0.5, 1
    start, moves, level = Threshold.start, Threshold.moves, Threshold.level


class ByConstructor(ByAttribute):
    def __init__(self, gap, N=1):
        self.gap, self.N, self.rate = gap, N, 1 / gap


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "model",
    [
        Threshold,
        Threshold(),
        lambda N: Threshold(0.5, N),
        ByAttribute,
        ByAttribute(),
        ByConstructor(2),
    ],
)
def test_a_class_an_instance_or_a_factory(model):
    table = sweep(model, N=[1, 3, 5])
    assert table["mean_queue_length"] == pytest.approx([1, 2, 3])
    assert getattr(model, "N", 1) == 1


def test_derived_attributes_follow_their_parameter():
    assert sweep(ByConstructor(2), gap=[2, 4])["utilization"] == pytest.approx([0.5, 0.25])


def test_grids_points_and_measures():
    grid = sweep(Threshold, {"rate": np.array([0.2, 0.5])}, N=range(1, 3), measures="mean_cycle")
    assert [(row["rate"], row["N"]) for row in grid] == [(0.2, 1), (0.2, 2), (0.5, 1), (0.5, 2)]
    assert grid["mean_cycle"] == pytest.approx([6.25, 12.5, 4, 8])
    points = sweep(
        Threshold, [{"N": 1}, {"N": 2}], rate=0.5, measures={"N": lambda s: s.prob(customers=0)}
    )
    assert points["N"].tolist() == [1, 2] and points["N (measured)"] == pytest.approx([0.5, 0.25])


def test_a_failed_point_keeps_its_reason_and_the_others_are_kept():
    table = sweep(MMc, arrival_rate=[0.5, 1.5, -1, 0.75], service_rate=1.0, servers=1)
    assert table["mean_queue_length"].mask.tolist() == [False, True, True, False]
    assert table["mean_queue_length"].max() == pytest.approx(3)
    assert [row["error"].split(":")[0] for row in table.failures] == [
        "UnstableModel",
        "InvalidModel",
    ]
    assert "2 of 4 points failed" in repr(table) and "load 1.5" in repr(table)
    assert table.to_pandas()["utilization"].isna().tolist() == [False, True, True, False]


def test_other_routes():
    later = sweep(Threshold, N=[9], solve=lambda model: model.transient(0.01))
    assert later["mean_queue_length"] == pytest.approx([0.005])
    table = sweep(Threshold, N=[1, 3], solve=lambda model: model.simulate(seed=1, events=10_000))
    assert table[1]["mean_queue_length"].covers(2, 0.9999)
    frame = table.to_pandas()
    assert (frame["utilization_low"] < table["utilization"]).all()
    assert len(table.plot().collections) == 1  # the band of intervals


def test_mistakes_are_refused_before_any_work():
    with pytest.raises(InvalidModel, match="did you mean 'rate'"):
        sweep(Threshold(), rates=[0.5])
    with pytest.raises(InvalidModel, match="needs 'service_rate'"):
        sweep(MMc, arrival_rate=[0.5], servers=1)
    with pytest.raises(InvalidModel, match="is empty"):
        sweep(Threshold, N=[])
    with pytest.raises(ChainError, match="executor"):
        sweep(Threshold, N=[1], executor="dask")
    for endless in range(10**30), itertools.count():
        with chains.limits(memory=1e7), pytest.raises(TooLarge):
            sweep(Threshold, N=endless)


def test_workers_use_one_thread_and_the_callers_limits():
    def blas_threads(_=None):
        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    measures = {
        "blas": blas_threads,
        "kernels": lambda _: thread_count(),
        "steps": lambda _: current_limits().steps,
    }
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = blas_threads()
        with chains.limits(steps=12345, threads=4):
            table = sweep(Threshold, N=range(1, 7), measures=measures, executor=pool)
        assert blas_threads() == before
    assert {(row["blas"], row["kernels"], row["steps"]) for row in table} == {(1, 1, 12345)}


def test_other_processes_give_the_same_table():
    grid = {"rate": [0.3, 0.6, -1.0], "N": [1, 4]}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert list(sweep(Threshold, grid, executor=pool)) == list(sweep(Threshold, grid))
        with pytest.raises(ChainError, match="top of a module"):
            sweep(Threshold, grid, measures=lambda s: 0, executor=pool)

        class Local(stats.rv_continuous):
            def _pdf(self, x):
                return np.exp(-x)

        for model, laws in (
            (MG1(0.5, 1.0), {"service": [1.0, Local(a=0)]}),
            (MG1(0.5, Local(a=0)), {}),
        ):
            with pytest.raises(ChainError, match=r"service = .* cannot be pickled"):
                sweep(model, laws, arrival_rate=[0.1], executor=pool)


def test_a_fault_in_the_measures_is_named():
    model, loads = MMc(0.5, 1.0, 1), [2.0, 0.5, 0.25]
    with pytest.raises(ChainError, match=r"measures failed at 2 of 3 .*no_such_field"):
        sweep(model, arrival_rate=loads, measures="no_such_field")
    with pytest.warns(ChainWarning, match="arrival_rate=0.25 with KeyError"):
        table = sweep(model, arrival_rate=loads, measures=lambda s: {2: 7}[round(4 * s.throughput)])
    assert table[1]["measure_1"] == 7 and "a fault in the measures, KeyError" in repr(table)


def test_a_dask_cluster_gives_the_same_table(tmp_path):
    distributed = pytest.importorskip("distributed")

    @dataclass(frozen=True)
    class Impatient(RateBuilder):  # local, so the workers cannot import it
        rate: float
        patience: float
        start = 0

        def moves(self, s):
            yield s + 1, self.rate
            if s:
                yield s - 1, 1 + (s - 1) / self.patience

        def level(self, s):
            return s

    study = {"rate": [0.5, 2.0], "patience": [1.0, 4.0, 0.0], "measures": {"idle": lambda s: s[0]}}
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        table = sweep(Impatient, **study, executor=client)
    assert list(table) == list(sweep(Impatient, **study))
    assert table[0]["idle"] == pytest.approx(np.exp(-0.5)) and len(table.failures) == 2


def test_pictures():
    table = sweep(Threshold, rate=[0.5, 0.2], N=[3, 1, 2])
    first, second = table.plot("mean_queue_length").lines
    assert (first.get_label(), second.get_label()) == ("rate=0.5", "rate=0.2")
    assert first.get_xydata() == pytest.approx(np.array([[1, 1], [2, 1.5], [3, 2]]))
    cells = table.plot("utilization", kind="heatmap").collections[0].get_array()
    assert np.asarray(cells) == pytest.approx(np.array([[0.2] * 3, [0.5] * 3]))
    with pytest.raises(ChainError, match="not a column of numbers"):
        table.plot("cost")


def test_a_users_text_stays_text():
    odd = r"<b>$\nonsense$"
    table = sweep(lambda name: lamp(1.0), name=[odd, "b"], measures={odd: lambda s: s["on"]})
    assert "<b>" not in table._repr_html_()
    table.plot().figure.canvas.draw()  # mathtext would raise here
