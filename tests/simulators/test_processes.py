"""No program outlives its run or its driver, and a run that crashes takes nothing else along."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import surrogate_is as sis
from tests.helpers import FAILED, UNSUPPORTED, is_running, may_warn, wait_until

MEAN, X = sis.Mean(), sis.Inputs({"x": stats.norm()})
# They stay in the group, leave the session, and clear their environment. All lose their parent.
ORPHANS = """
(sleep 600 & echo $! >> "$0")
(setsid sleep 600 & echo $! >> "$0")
(env -i sleep 600 & echo $! >> "$0")
"""


def crude(budget=2, **options):
    return sis.CrudeMonteCarlo(MEAN, budget, random_state=0, **options)


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").touch()
    return tmp_path / "log"


def shell(script, log, **options):
    return sis.CommandSimulator(["sh", "-c", script, log], workdir=log.parent, **options)


def pids(log):
    return [int(pid) for pid in log.read_text().split()]


@contextmanager
def driver(work):
    """Do `work` in another process, which leads a group of its own."""

    def main():
        os.setsid()
        signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests may run under nohup.
        work()

    process = get_context("fork").Process(target=main)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


@may_warn(UNSUPPORTED, "gave the same loss")
def test_nothing_outlives_a_run_that_succeeds(log):
    crude().fit(shell(ORPHANS + "echo 1", log), X).estimate()
    assert len(pids(log)) == 6
    assert not any(map(is_running, pids(log)))


def test_a_timeout_asks_first_and_then_insists(log):
    script = """(trap "" TERM; exec sleep 600) & echo $! >> "$0"
        trap 'echo asked >&2; echo 1; exit 0' TERM; wait"""
    with pytest.raises(sis.SimulatorError, match=r"(?s)timed out after 1 s.*asked"):
        crude().fit(shell(script, log, timeout=1), X).estimate()
    assert not is_running(*pids(log))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_programs_end_with_their_driver(stop, log):
    simulator = shell(ORPHANS + 'echo $$ >> "$0"; exec sleep 600', log)
    with driver(lambda: crude(n_jobs=2).fit(simulator, X).estimate()) as process:
        wait_until(lambda: len(pids(log)) == 8)
        os.killpg(process.pid, stop)
        wait_until(lambda: not any(map(is_running, pids(log))))


def test_workers_and_their_programs_end_with_their_driver(log):
    def loss(x):
        subprocess.run(["sh", "-c", 'echo $$ $PPID >> "$0"; exec sleep 600', log])

    simulator = sis.FunctionSimulator(loss, vectorized=False)
    with driver(lambda: crude(n_jobs=2).fit(simulator, X).estimate()) as process:
        wait_until(lambda: len(pids(log)) == 4)
        process.kill()
        wait_until(lambda: not any(map(is_running, pids(log))))


@pytest.fixture
def hangups():
    """Under nohup, every program that a test starts would ignore SIGHUP too."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)


@pytest.mark.usefixtures("hangups")
@pytest.mark.parametrize("ending", ["kill -TERM $$", "kill -HUP $$", "exit 143"])
@may_warn(UNSUPPORTED, "gave the same loss")
def test_a_run_that_a_scheduler_ends_is_repeated(ending, log):
    script = f'test -s "$0" || {{ echo 1 > "$0"; echo 999; {ending}; }}; echo 1'
    assert crude().fit(shell(script, log), X).estimate().sample.losses.tolist() == [1, 1]


def test_a_run_that_always_signals_itself_fails_in_the_end(log, monkeypatch):
    monkeypatch.setattr("surrogate_is.simulators.external.SETTLING_SECONDS", 0)
    with pytest.raises(sis.SimulatorError, match="signal 15"):
        crude().fit(shell('echo $$ >> "$0"; kill $$', log), X).estimate()
    assert len(pids(log)) == 4


def test_what_a_program_prints_on_a_schedulers_signal_is_not_kept(log, tmp_path, monkeypatch):
    # However busy the machine, the driver is to get its signal in time.
    monkeypatch.setattr("surrogate_is.workers.execution.SETTLING_SECONDS", 600)
    script = """test {{run_id}} = 0 && { echo 1; exit; }
        trap 'echo 999; exit 0' TERM; echo $$ >> "$0"; sleep 600 & wait"""
    estimator = crude(3, store=tmp_path / "store", on_failure="bound")
    with driver(lambda: estimator.fit(shell(script, log), X).estimate()) as process:
        wait_until(lambda: pids(log))
        os.kill(pids(log)[0], signal.SIGTERM)
        wait_until(lambda: len(pids(log)) == 2)
        process.terminate()
        process.join()
    assert estimator.fit(None, X).ask().run_id.tolist() == [1, 2]


@may_warn(UNSUPPORTED)
def test_a_program_that_could_catch_a_signal_is_read_when_none_comes(log):
    result = crude(5).fit(shell("trap 'exit 0' TERM; echo {{x}}", log), X).estimate()
    np.testing.assert_array_equal(result.sample.losses, result.sample.inputs[:, 0])


def dying_at(run, how):
    """A vectorised function that dies of the run with that number."""
    fatal = crude(6).fit(None, X).ask().inputs[run, 0]
    return lambda x: how() if fatal in x else x[:, 0]


@pytest.mark.parametrize("workers", [pytest.param("n_jobs", marks=pytest.mark.slow), "executor"])
@may_warn(FAILED)
def test_a_run_that_kills_its_worker_fails_alone(workers):
    loss = dying_at(1, lambda: os.kill(os.getpid(), signal.SIGKILL))
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        options = {"n_jobs": 2} if workers == "n_jobs" else {"executor": pool}
        result = crude(6, on_failure="bound", **options).fit(loss, X).estimate()
    assert np.flatnonzero(np.isnan(result.sample.losses)).tolist() == [1]


def test_a_crash_under_the_command_line_is_one_run_by_name(cli, tmp_path):
    (tmp_path / "model.py").write_text(
        "import ctypes\ndef loss(x):\n  return ctypes.string_at(0) if x > 1 else x"
    )
    (tmp_path / "study.toml").write_text(
        'budget = 20\nseed = 0\nmethod = "CrudeMonteCarlo"\nmeasures = [{ name = "Mean" }]\n'
        'inputs.x = { distribution = "norm" }\nsimulator.function = "model.py:loss"'
    )
    first = int(np.argmax(crude(20).fit(None, X).ask().inputs[:, 0] > 1))
    error = cli("run", tmp_path, fails=True)
    assert "killed its worker, which was ended by signal 11" in error
    assert f"This was run {first} (x=" in error
    assert json.loads(cli("status", tmp_path, "--json"))["n_calls"] == first


@may_warn(FAILED)
def test_a_run_that_keeps_killing_the_study_is_moved_to_a_worker(tmp_path):
    loss = dying_at(3, lambda: os._exit(7))
    estimator = crude(6, store=tmp_path / "store", on_failure="bound")
    for code in (7, 7, 0):
        with driver(lambda: estimator.fit(loss, X).estimate()) as process:
            process.join()
        assert process.exitcode == code
    losses = estimator.fit(loss, X).estimate().sample.losses
    assert np.flatnonzero(np.isnan(losses)).tolist() == [3]


def test_sys_exit_is_one_failed_run(log):
    with pytest.raises(sis.SimulatorError, match=r"called sys.exit\(\).\nThis was run 1 "):
        crude(6).fit(dying_at(1, sys.exit), X).estimate()
    with pytest.raises(sis.SimulatorError, match=r"its reader called sys.exit\(3\)"):
        crude().fit(shell("true", log, output=lambda _: sys.exit(3)), X).estimate()


def test_sys_exit_in_a_signal_handler_still_stops_the_study():
    loss = dying_at(3, lambda: signal.raise_signal(signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with pytest.raises(SystemExit):
            crude(6, on_failure="bound").fit(loss, X).estimate()
    finally:
        signal.signal(signal.SIGTERM, before)
