import json
import os
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
from distributed import Client, LocalCluster
from sklearn.base import clone

import surrogate_is as sis
from tests.helpers import numbers, start_cli, total

VAR = sis.VaR(0.9)


def crude(budget=80, **options):
    return sis.CrudeMonteCarlo(VAR, budget, random_state=0, **options)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    # Without an address of its own, the scheduler's status page would listen on every interface.
    scheduler = {"allowed_failures": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(**options, **local, scheduler_kwargs=scheduler) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_any_executor_gives_the_serial_result(kind, two_normals):
    simulator = sis.CommandSimulator(["echo", "{{a}}"])
    pool = (
        ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, get_context("spawn"))
    )
    with pool:
        estimator = clone(crude(executor=pool))
        assert estimator.executor is pool
        result = estimator.fit(simulator, two_normals).estimate()
    assert numbers(result) == numbers(crude().fit(simulator, two_normals).estimate())
    assert numbers(pickle.loads(pickle.dumps(estimator)).estimate()) == numbers(result)


@pytest.mark.parametrize("workers", ["joblib", "executor"])
def test_an_error_on_a_worker_arrives_with_its_inputs(workers, two_normals):
    class Odd(Exception):
        def __init__(self, first, second):
            super().__init__(f"odd {first}")

    def loss(a, b):
        if a > 4:
            raise Odd(a, b)
        return a

    with ThreadPoolExecutor(2) as pool:
        estimator = crude(5000, **({"n_jobs": 2} if workers == "joblib" else {"executor": pool}))
        estimator.fit(sis.FunctionSimulator(loss, vectorized=False), two_normals)
        with pytest.raises((Odd, sis.SimulatorError), match=r"(?s)odd .*\(a="):
            estimator.estimate()


def test_dask_survives_killed_workers(client, two_normals, tmp_path):
    expected = crude().fit(total, two_normals).estimate()
    fatal, marker = expected.sample.inputs[40, 0], tmp_path / "killed"

    def dies_once(a, b):
        if a == fatal and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return a + b

    def always_dies(a, b):
        return os.kill(os.getpid(), signal.SIGKILL) if a == fatal else a + b

    simulator = sis.FunctionSimulator(dies_once, vectorized=False)
    result = crude(executor=client, store=tmp_path / "s").fit(simulator, two_normals).estimate()
    assert marker.exists()
    assert numbers(result) == numbers(expected)

    simulator = sis.FunctionSimulator(always_dies, vectorized=False)
    result = crude(executor=client, on_failure="bound").fit(simulator, two_normals).estimate()
    assert "Runs failed" in result.warnings[0]

    study = tmp_path / "study.toml"
    study.write_text(f"""
        budget = 30
        method = "CrudeMonteCarlo"
        scheduler = "{client.scheduler.address}"
        measures = [{{ name = "Mean" }}]
        inputs.x = {{ distribution = "norm" }}
        simulator.command = ["sh", "-c", "echo $PPID"]
    """)
    client.wait_for_workers(2)
    workers = client.run(os.getpid).values()
    with start_cli("run", study, "--json") as process:
        mean = json.loads(process.communicate()[0])["estimates"][0]["value"]
    assert min(workers) <= round(mean) <= max(workers)
