"""Running the chunks of a batch: here, on joblib's workers, or on the user's executor."""

import multiprocessing
import queue
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs

from surrogate_is.simulators.base import Runs, Simulator
from surrogate_is.simulators.outcome import Failure, Outcome

Receiver = Callable[[Outcome], bool]
"""Takes each outcome as soon as it is known, and says whether to go on."""

# Once told to stop, wait this long for runs that are about to finish.
_GRACE_SECONDS = 2.0
_MOST_SUBMITTED = 2000


@dataclass(frozen=True)
class Workers:
    """Where runs are made."""

    n_jobs: int | None = None
    executor: Any = None

    def execute(self, simulator: Simulator, chunks: Iterator[Runs], receive: Receiver) -> None:
        """Run the chunks. However this ends, no command that it started here is left running."""
        simulator = simulator.for_batch()
        try:
            if self.executor is not None:
                _on_executor(simulator, chunks, receive, self.executor)
            elif effective_n_jobs(self.n_jobs) > 1:
                _on_joblib(simulator, chunks, receive, self.n_jobs)
            else:
                for chunk in chunks:
                    if not receive(simulator.run(chunk)):
                        break
        finally:
            simulator.cancel()


def _on_joblib(
    simulator: Simulator, chunks: Iterator[Runs], receive: Receiver, n_jobs: int | None
) -> None:
    parallel = Parallel(
        n_jobs=n_jobs,
        backend="threading" if simulator.runs_outside_python else None,
        return_as="generator_unordered",
        # Nothing is queued or grouped, so no finished run waits behind an unfinished one.
        pre_dispatch="n_jobs",
        batch_size=1,
    )
    going = True
    tasks = (delayed(simulator.run)(chunk) for chunk in takewhile(lambda _: going, chunks))
    with warnings.catch_warnings(), closing(parallel(tasks)) as outcomes:
        # joblib remarks on the tasks that a stop cancels.
        warnings.filterwarnings("ignore", message=r"\d+ tasks ", category=UserWarning)
        with suppress(TimeoutError, multiprocessing.TimeoutError):
            for outcome in outcomes:
                if not receive(outcome):
                    going, parallel.timeout = False, _GRACE_SECONDS
                    simulator.cancel()


def _on_executor(
    simulator: Simulator, chunks: Iterator[Runs], receive: Receiver, executor: Any
) -> None:
    # Dask would otherwise take equal-looking calls for one, and answer a retry from its cache.
    options = {"pure": False} if hasattr(executor, "scheduler_info") else {}
    submitted: dict[Any, Runs] = {}
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def collect(future: Any) -> bool:
        chunk = submitted.pop(future)
        try:
            outcome = future.result()
        except Exception as error:
            if type(error).__name__ != "KilledWorker":
                raise
            outcome = Outcome.failed(chunk, Failure("killed each worker that ran it", str(error)))
        return receive(outcome)

    try:
        for chunk in chunks:
            future = executor.submit(simulator.run, chunk, **options)
            submitted[future] = chunk
            future.add_done_callback(done.put)
            while len(submitted) >= _MOST_SUBMITTED or not done.empty():
                if not collect(done.get()):
                    return
        while submitted and collect(done.get()):
            pass
    finally:
        for future in [future for future in submitted if not future.done()]:
            future.cancel()
            if future.cancelled():
                del submitted[future]
        simulator.cancel()
        with suppress(queue.Empty):
            while submitted:
                future = done.get(timeout=_GRACE_SECONDS)
                if future in submitted and (future.cancelled() or future.exception()):
                    del submitted[future]
                elif future in submitted:
                    collect(future)
