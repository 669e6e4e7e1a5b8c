"""What the command wrapper, the workers and the store add to the simulator's own time."""

import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import surrogate_is as sis
from pipelines.benchmark.isolation import in_fresh_process
from pipelines.tables import Table, make_parser, print_tables

INPUTS = sis.Inputs({"x": stats.norm()})
SLOW_COMMAND = ["sh", "-c", 'sleep 0.2; echo "$0"', "{{x}}"]


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def bare_loop(runs: int) -> None:
    for (value,) in INPUTS.sample(runs, 0).tolist():
        float(subprocess.run(["echo", repr(value)], capture_output=True, check=True).stdout)


def stored_study(command: list[str], runs: int, n_jobs: int = 1) -> None:
    with tempfile.TemporaryDirectory() as folder:
        simulator = sis.CommandSimulator(command, workdir=Path(folder, "runs"))
        store = Path(folder, "study.store")
        sis.CrudeMonteCarlo(sis.Mean(), runs, n_jobs=n_jobs, store=store).fit(
            simulator, INPUTS
        ).estimate()


def per_run(runs: int, repeats: int) -> Table:
    def both() -> tuple[float, float]:
        return (
            seconds_of(lambda: bare_loop(runs)),
            seconds_of(lambda: stored_study(["echo", "{{x}}"], runs)),
        )

    bare, ours = (1000 * np.median([both() for _ in range(repeats)], axis=0) / runs).tolist()
    row = {"bare loop": bare, "with run folders and a store": ours, "overhead": ours - bare}
    return Table(f"Milliseconds a run, over {runs:,} runs of echo", [row], digits=2)


def two_workers(runs: int) -> Table:
    one, two = (seconds_of(lambda n=n: stored_study(SLOW_COMMAND, runs, n)) for n in (1, 2))
    row = {"one worker, s": one, "two workers, s": two, "speed-up": one / two}
    return Table(f"{runs} runs of a command that takes 200 ms", [row])


def identity(x: float) -> float:
    return x


def fill_and_reopen(runs: int) -> tuple[float, float, int]:
    """Seconds to store `runs` one by one, seconds to read them back, and the store's bytes."""
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "study.store")
        simulator = sis.FunctionSimulator(identity, vectorized=False)

        def study() -> None:
            estimator = sis.CrudeMonteCarlo(sis.Mean(), runs, store=store)
            estimator.fit(simulator, INPUTS).estimate()

        return seconds_of(study), seconds_of(study), store.stat().st_size


def growth(sizes: tuple[int, ...]) -> Table:
    _, baseline = in_fresh_process(fill_and_reopen, 10)
    rows = []
    for runs in sizes:
        (filling, reopening, size), peak = in_fresh_process(fill_and_reopen, runs)
        rows.append(
            {
                "stored runs": runs,
                "ms to store": 1000 * filling / runs,
                "ms to reopen": 1000 * reopening / runs,
                "bytes on disk": size / runs,
                "bytes of memory": 1e6 * (peak - baseline) / runs,
            }
        )
    return Table("Per run of a function that takes no time", rows, digits=2)


def tables(quick: bool, repeats: int) -> Iterator[Table]:
    yield per_run(20, 1) if quick else per_run(1000, repeats)
    yield two_workers(4 if quick else 100)
    yield growth((100,) if quick else (10_000, 100_000))


if __name__ == "__main__":
    print_tables(tables, make_parser(__doc__, repeats=5))
