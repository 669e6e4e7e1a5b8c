"""Running the chunks of a batch, so that each finished run is kept and none is far ahead."""

import queue
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend

from surrogate_is.simulators.base import SplitUp
from surrogate_is.simulators.outcome import Outcome
from surrogate_is.simulators.processes import MOST_REPEATS, SETTLING_SECONDS, Abandoned
from surrogate_is.simulators.runs import Runs
from surrogate_is.workers.executors import Dask, Executor
from surrogate_is.workers.job import Job
from surrogate_is.workers.pools import Inline, Pool, Processes, Threads, WorkerDied

Receiver = Callable[[Outcome], bool]
"""Takes each outcome as soon as it is known, and says whether to begin more runs."""

# How soon Ctrl-C, a cluster that has grown, and a run that has settled are noticed.
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Workers:
    """Where runs are made.

    Attributes
    ----------
    n_jobs, executor
        As for the estimators.
    isolate : bool
        Even with one job, keep a function out of this process, which a crash would take with it.
    """

    n_jobs: int | None = None
    executor: Any = None
    isolate: bool = False

    @contextmanager
    def start(self, job: Job) -> Iterator[Pool]:
        """Workers for any number of batches. However this ends, nothing is left running."""
        with closing(job), closing(self._pool(job)) as pool:
            yield pool

    def _pool(self, job: Job) -> Pool:
        if self.executor is not None:
            is_dask = hasattr(self.executor, "scheduler_info")
            return (Dask if is_dask else Executor)(job, self.executor)
        size, (backend, _) = effective_n_jobs(self.n_jobs), get_active_backend()
        if job.simulator.runs_outside_python:
            return Threads(job, size)
        if size > 1 and hasattr(backend, "client"):
            return Dask(job, backend.client)
        if size > 1:
            return (Threads if getattr(backend, "uses_threads", False) else Processes)(job, size)
        if self.isolate:
            with suppress(TypeError):  # It cannot be pickled.
                return Processes(job, 1)
        return Inline(job, 1)


class Dispatcher:
    """Hands the chunks of one batch to workers that have been started.

    A worker gets its next chunk only once its last has been received, and so stored.
    """

    def __init__(self, pool: Pool, chunks: Iterator[Runs], receive: Receiver) -> None:
        self.pool, self.chunks, self.receive = pool, chunks, receive
        self.out: dict[Future[Outcome], Runs] = {}
        self.done: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        self.again: deque[Runs] = deque()
        # Chunks that were on a worker when it died. Each runs alone, to show if it was the cause.
        self.suspects: deque[Runs] = deque()
        self.isolated: Future[Outcome] | None = None
        # Outcomes that count only if this process lives until the time beside them.
        self.unsettled: deque[tuple[float, Outcome]] = deque()
        self.repeats: Counter[int] = Counter()
        self.going = True
        self.error: Exception | None = None
        self.last_return = time.monotonic()

    def run(self) -> None:
        """Run the chunks. After a failure or an error, those under way finish and are received."""
        try:
            while self._submit() or self.out or self.unsettled:
                with suppress(queue.Empty):
                    self._collect(self.done.get(timeout=_POLL_SECONDS))
                while self.unsettled and self.unsettled[0][0] <= time.monotonic():
                    self._deliver(self.unsettled.popleft()[1])
        except KeyboardInterrupt:
            self.going = False
            for future in [future for future in self.out if future.done()]:
                with suppress(KeyboardInterrupt):  # A run may have raised it too.
                    self._collect(future)
            raise
        finally:
            for future in self.out:
                future.cancel()
        if self.error is not None:
            raise self.error

    def _submit(self) -> bool:
        """Fill the free workers, and return whether any chunk was begun."""
        n_before = len(self.out)
        room = self.pool.room(time.monotonic() - self.last_return)
        while len(self.out) < room and (chunk := self._next()) is not None:
            future = self.pool.submit(chunk)
            self.out[future] = chunk
            future.add_done_callback(self.done.put)
            if self.suspects and self.suspects[0] is chunk:
                self.isolated = future
                self.suspects.popleft()
        return len(self.out) > n_before

    def _next(self) -> Runs | None:
        # A failure that has yet to settle may be about to stop the batch.
        if not self.going or any(outcome.failures for _, outcome in self.unsettled):
            return None
        if self.suspects or self.isolated in self.out:
            return None if self.out else self.suspects[0]
        return self.again.popleft() if self.again else next(self.chunks, None)

    def _collect(self, future: "Future[Outcome]") -> None:
        chunk, self.last_return = self.out.pop(future), time.monotonic()
        try:
            outcome = future.result()
        except SplitUp:
            self._split(chunk)
        except WorkerDied as death:
            self._after_death(chunk, death)
        except (Abandoned, BrokenProcessPool, CancelledError) as error:
            # Its worker, or its whole executor, went away. The pool has others.
            if not self._repeat(chunk):
                self._stop(error)
        except Exception as error:
            self._stop(error)
        else:
            self._accept(outcome)

    def _after_death(self, chunk: Runs, death: WorkerDied) -> None:
        ending = death.ending
        if not death.is_sure:
            self.suspects.append(chunk)
        elif ending.by_scheduler and self._repeat(chunk):
            pass
        elif len(chunk) > 1:
            self._split(chunk)
        else:
            how = "" if ending.code is None else f", which {ending}"
            evidence = "A crash in compiled code does that, and so does running out of memory."
            outcome = Outcome.failed(chunk, f"killed its worker{how}", evidence)
            self._accept(replace(outcome, unsettled=ending.is_unsettled))

    def _split(self, chunk: Runs) -> None:
        self.again.extend(chunk.take([row]) for row in range(len(chunk)))

    def _repeat(self, chunk: Runs) -> bool:
        """Queue a chunk again, unless that has been tried often enough."""
        first = int(chunk.run_id[0])
        self.repeats[first] += 1
        if may_repeat := self.repeats[first] <= MOST_REPEATS:
            self.again.append(chunk)
        return may_repeat

    def _accept(self, outcome: Outcome) -> None:
        if outcome.unsettled:
            self.unsettled.append((time.monotonic() + SETTLING_SECONDS, outcome))
        else:
            self._deliver(outcome)

    def _deliver(self, outcome: Outcome) -> None:
        try:
            if not self.receive(outcome):
                self._stop()
        except ValueError as error:
            # This outcome was refused. After any other error, no later one could be kept either.
            self._stop(error)

    def _stop(self, error: Exception | None = None) -> None:
        self.error = self.error or error
        if self.going:
            self.going = False
            self.pool.halt(list(self.out))
