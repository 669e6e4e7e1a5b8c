"""The user's own workers: a `concurrent.futures` executor, or a Dask client."""

import math
import os
import sys
import tempfile
import time
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from surrogate_is.simulators.outcome import Outcome
from surrogate_is.simulators.processes import SETTLING_SECONDS, Abandoned, Exit
from surrogate_is.simulators.runs import Runs
from surrogate_is.workers.job import Job, Parcel, this_process
from surrogate_is.workers.pools import Pool, Processes, WorkerDied

# More than this would only load the scheduler.
_MOST_OUT = 2000
# A cluster grows by the length of its queue, so that doubles this often while nothing comes back.
_DOUBLING_SECONDS = 0.25
_halted: set[str] = set()
"""On a Dask worker, the jobs that are to begin nothing more."""


class Executor(Pool):
    """Any object with the `submit` of `concurrent.futures`."""

    def __init__(self, job: Job, executor: Any) -> None:
        super().__init__(job, getattr(executor, "_max_workers", 1))
        self.executor = executor
        self._may_grow = not hasattr(executor, "_max_workers")
        self._lease = _Lease()
        self._spare: Processes | None = None

    def submit(self, chunk: Runs) -> "Future[Outcome]":
        if self._spare is None:
            with suppress(BrokenProcessPool):
                return self.executor.submit(self.job, chunk, self._lease.has_lapsed)
            self._spare = Processes(self.job, self.size)
        return self._spare.submit(chunk)

    def room(self, seconds_idle: float) -> int:
        if self._may_grow:
            self.size = max(self.size, _grown(1, seconds_idle))
        return self.size

    def close(self) -> None:
        super().close()
        self._lease.give_up()
        if self._spare is not None:
            self._spare.close()


class _Lease:
    """Tells a worker on this machine whether the study still wants its run."""

    def __init__(self) -> None:
        handle, self._file = tempfile.mkstemp(prefix="surrogate-is-")
        os.close(handle)
        self._host, self._pid = this_process()
        self._is_in_sight: bool | None = None

    def give_up(self) -> None:
        Path(self._file).unlink(missing_ok=True)

    def has_lapsed(self) -> bool:
        if self._is_in_sight is None:
            # A container may share the machine's name, but not its files or processes.
            self._is_in_sight = this_process()[0] == self._host and Path(self._file).exists()
        if not self._is_in_sight:
            return False
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(self._pid).status() != psutil.STATUS_ZOMBIE:
                return not Path(self._file).exists()
        self.give_up()
        return True


class Dask(Pool):
    """A Dask client.

    A result stays on its worker until it is fetched, and dies with it. So each is fetched at once,
    by a thread of its own, and a worker is given no more than it can run.
    """

    def __init__(self, job: Job, client: Any) -> None:
        super().__init__(job, 0)
        self.client = client
        cluster = getattr(client, "cluster", None)
        self._may_grow = cluster is None or getattr(cluster, "_adaptive", None) is not None
        self._fetchers = ThreadPoolExecutor(_MOST_OUT)
        self._out: set[Any] = set()
        self._alone: Any = None
        """The task that has had the cluster to itself."""
        self._counted_at = -math.inf

    def submit(self, chunk: Runs) -> "Future[Outcome]":
        # The parcel is bound, since Dask takes apart a dataclass among the arguments. Without
        # pure=False it would take equal-looking calls for one, and answer a retry from its cache.
        task = self.client.submit(partial(_run_on_dask, self.job.parcel), chunk, pure=False)
        self._alone = None if self._out else task
        self._out.add(task)
        return self._fetchers.submit(self._fetch, task)

    def room(self, seconds_idle: float) -> int:
        if time.monotonic() - self._counted_at > _DOUBLING_SECONDS:
            self.size, self._counted_at = sum(self.client.nthreads().values()), time.monotonic()
        return _grown(max(self.size, 1), seconds_idle * self._may_grow)

    def halt(self, futures: "list[Future[Outcome]]") -> None:
        # Cancelling would also drop the results of the runs that have begun.
        self.client.run(_halt, self.job.parcel.token, on_error="ignore")

    def close(self) -> None:
        super().close()
        if self._out:
            with suppress(Exception):  # The client may be closed already.
                self.client.cancel(list(self._out))
        self._fetchers.shutdown(wait=False)

    def _fetch(self, task: Any) -> Outcome:
        try:
            outcome = task.result()
        except Exception as error:
            if type(error).__name__ == "KilledWorker":
                # Dask blames every task that the worker had, even one that only waited there.
                raise WorkerDied(Exit(None), is_sure=task is self._alone) from None
            raise
        finally:
            self._out.remove(task)
        if outcome is None:
            raise Abandoned
        return outcome


def _run_on_dask(parcel: Parcel, chunk: Runs) -> Outcome | None:
    if parcel.token in _halted:
        return None
    worker = sys.modules["distributed"].get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def is_given_up() -> bool:
        # A task is cancelled when its client drops it, and when its client dies.
        return task.state in ("cancelled", "released", "forgotten") or is_closing()

    def is_closing() -> bool:
        return worker.status.name in ("closing", "closed")

    try:
        outcome = parcel(chunk, is_given_up)
        if outcome.unsettled:
            # A signal to this worker's job would never reach the study, so wait for it here.
            time.sleep(SETTLING_SECONDS)
            outcome = replace(outcome, unsettled=False)
    except Abandoned:
        return None
    return None if is_closing() else outcome


def _halt(token: str) -> None:
    _halted.add(token)


def _grown(size: int, seconds_idle: float) -> int:
    doublings = min(int(seconds_idle / _DOUBLING_SECONDS), _MOST_OUT.bit_length())
    return max(size, min(size << doublings, _MOST_OUT))
