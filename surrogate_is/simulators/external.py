"""What the simulators outside Python share: attempts, a time limit, and typed inputs."""

import math
import shutil
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from surrogate_is.inputs import Inputs
from surrogate_is.simulators.base import Simulator
from surrogate_is.simulators.outcome import Failure, Outcome
from surrogate_is.simulators.processes import MOST_REPEATS, POLL_SECONDS, SETTLING_SECONDS, pause
from surrogate_is.simulators.runs import Runs
from surrogate_is.utils.checks import check_count, check_positive

T = TypeVar("T")

LOG_BYTES = 2000
"""How much of the end of a log is read, to show with a failure."""
_LOG_LINES = 15


@dataclass(frozen=True)
class Stated:
    """What the values of a study's runs will be, as far as that is known beforehand.

    Attributes
    ----------
    names : tuple of str
    categories : dict
        The texts that an input can be, for each input that is no number.
    ids : list or None
        Those of the scenario table, if there is one.
    """

    names: tuple[str, ...]
    categories: Mapping[str, Sequence[str]]
    ids: Sequence[int | str] | None

    @classmethod
    def of_run(cls, runs: Runs) -> "Stated":
        texts = {name: [value] for name, value in runs.stated(0).items() if isinstance(value, str)}
        return cls(runs.names, texts, None if runs.ids is None else runs.ids.tolist())


@dataclass(frozen=True)
class Attempt:
    """One try at a run.

    Attributes
    ----------
    outcome : Outcome
    by_scheduler : bool
        A scheduler's signal ended it, so it does not count.
    folder : Path or None
        What it left behind, which is kept only if the run has failed for good.
    """

    outcome: Outcome
    by_scheduler: bool = False
    folder: Path | None = None

    @classmethod
    def failed(cls, runs: Runs, reason: str, evidence: str = "") -> "Attempt":
        return cls(Outcome.failed(runs, Failure(reason, evidence)))


class ExternalSimulator(Simulator):
    """Has each run made by another process."""

    runs_outside_python = True

    def __init__(self, timeout: float | None, retries: int) -> None:
        self.timeout = None if timeout is None else check_positive("timeout", timeout)
        self.retries = check_count("retries", retries, 0, 100)

    @abstractmethod
    def check_values(self, stated: Stated) -> None:
        """Refuse values that this simulator cannot take. `check` has passed their names."""

    @abstractmethod
    def attempt(self, runs: Runs, n_failed: int) -> Attempt:
        """Try the one run in `runs`, which has failed `n_failed` times so far."""

    def close(self) -> None:
        """End whatever was kept from one run to the next."""

    def run(self, runs: Runs) -> Outcome:
        # A run need not come from the inputs that were checked at the start: it may be a what-if's.
        self.check_values(Stated.of_run(runs))
        n_failed, repeats = 0, MOST_REPEATS
        while True:
            attempt = self.attempt(runs, n_failed)
            is_void = attempt.by_scheduler and repeats > 0
            if attempt.outcome.failures and not is_void and n_failed == self.retries:
                return self._given_up(attempt.outcome)
            if attempt.folder is not None:
                shutil.rmtree(attempt.folder, ignore_errors=True)
            if is_void:
                repeats -= 1
                pause(SETTLING_SECONDS)  # If the job is ending, start nothing more.
            elif attempt.outcome.failures:
                n_failed += 1
            else:
                return attempt.outcome

    def _given_up(self, outcome: Outcome) -> Outcome:
        ((run_id, failure),) = outcome.failures.items()
        attempts = f" on the last of {self.retries + 1} attempts" if self.retries else ""
        return replace(
            outcome, failures={run_id: replace(failure, reason=failure.reason + attempts)}
        )


def check_simulator(simulator: Simulator, inputs: Inputs) -> None:
    """Refuse inputs that `simulator` cannot take, by their names or their values."""
    simulator.check(inputs.names)
    if isinstance(simulator, ExternalSimulator):
        categories = {name: texts for name, texts in inputs.codes.items() if texts}
        ids = None if inputs._scenario_ids is None else inputs._scenario_ids.tolist()
        simulator.check_values(Stated(inputs.names, categories, ids))


def named_outputs(
    output: Any, kind: type, what: str, name_of: Callable[[Any], str]
) -> dict[str, Any]:
    """The `output` option by name. It is one thing of this `kind`, or a list or dict of them."""
    if isinstance(output, Mapping):
        pairs = list(output.items())
    else:
        listed = output if isinstance(output, list | tuple) else [output]
        pairs = [(name_of(entry), entry) for entry in listed]
    if not pairs or not all(
        isinstance(name, str) and isinstance(entry, kind) and not isinstance(entry, bool)
        for name, entry in pairs
    ):
        raise TypeError(f"output must be {what}, a list of them or a dict by name, got {output!r}.")
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"output is {output!r}, which has one of them twice.")
    return dict(pairs)


def last_lines(log: str) -> str:
    """The end of a log, indented for a message."""
    return "\n".join(f"  {line}" for line in log[-LOG_BYTES:].strip().splitlines()[-_LOG_LINES:])


class TimedOut(Exception):
    """An attempt has used up its time."""


def within(timeout: float | None, work: Callable[[], T]) -> T:
    """What `work` returns, unless time runs out or the study stops. Then the caller must end it."""
    future: Future[T] = Future()

    def do_work() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    pause(0)
    deadline = time.monotonic() + (timeout or math.inf)
    threading.Thread(target=do_work, daemon=True).start()
    while not wait([future], POLL_SECONDS).done:
        pause(0)
        if time.monotonic() > deadline:
            raise TimedOut(f"timed out after {timeout:g} s")
    return future.result()
