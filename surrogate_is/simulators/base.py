"""What a simulator is given, and what it gives back."""

import pickle
import traceback
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from surrogate_is.checks import Floats, Integers, as_floats


@dataclass(frozen=True, eq=False)
class Runs:
    """Simulator runs to be made, one per row.

    Attributes
    ----------
    run_id : ndarray of shape (n,)
    inputs : ndarray of shape (n, d)
    seed : ndarray of shape (n,)
        A distinct integer below 2**31 for each run, for simulators with noise of their own.
    names : tuple of str
        The names of the columns of `inputs`.
    """

    run_id: Integers
    inputs: Floats
    seed: Integers
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.run_id)

    def take(self, rows: Any) -> "Runs":
        """The runs that an index array, mask or slice selects."""
        return Runs(self.run_id[rows], self.inputs[rows], self.seed[rows], self.names)

    def describe(self, row: int) -> str:
        """One run, with every digit that it takes to repeat it."""
        values = zip(self.names, self.inputs[row].tolist(), strict=True)
        listed = ", ".join(f"{name}={value!r}" for name, value in values)
        return f"run {self.run_id[row]} ({listed}; seed {self.seed[row]})"


@dataclass(frozen=True)
class Failure:
    """Why a run has no loss, with the exception if the user's own code raised one."""

    reason: str
    evidence: str = ""
    exception: Exception | None = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Exceptions may not survive the trip from a worker, and their tracebacks never do.
        trace = "".join(traceback.format_exception(self.exception)) if self.exception else ""
        try:
            exception = pickle.loads(pickle.dumps(self.exception))
        except Exception:
            exception = None
        return Failure, (self.reason, self.evidence or trace, exception)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The losses of some runs. A failed run has NaN, and an entry in `failures` by its id.

    Where the simulator gives a loss per business line, `lines` has a column for each of
    `line_names`, and `losses` is their sum.
    """

    run_id: Integers
    losses: Floats
    failures: dict[int, Failure] = field(default_factory=dict)
    lines: Floats | None = None
    line_names: tuple[str, ...] = ()

    @classmethod
    def failed(cls, runs: Runs, failure: Failure) -> "Outcome":
        """All of `runs` failed for one reason."""
        failures = dict.fromkeys(runs.run_id.tolist(), failure)
        return cls(runs.run_id, np.full(len(runs), np.nan), failures)

    @classmethod
    def of(cls, run_id: Integers, returned: Any, *, one_run: bool = False) -> "Outcome":
        """From what a simulator returned: losses, a row of them per run, or a dict by line."""
        if returned is None:
            raise TypeError("The simulator returned None. Make it return the loss.")
        n, label = len(run_id), "The simulator's output"
        names: tuple[str, ...] = ()
        if isinstance(returned, Mapping) or hasattr(returned, "columns"):
            names = tuple(map(str, returned))
            values = as_floats(label, [returned[name] for name in returned]).T
        else:
            values = as_floats(label, returned)
        if one_run and values.ndim < 2:
            values = values.reshape(1, -1)
        if values.ndim not in (1, 2) or len(values) != n or not values.size:
            raise ValueError(
                f"The simulator returned shape {values.shape} for {n} runs, but it must return one "
                f"loss per row, shape ({n},), or one per business line, shape ({n}, lines). If it "
                "takes one run at a time, wrap it in FunctionSimulator(function, vectorized=False)."
            )
        values = values.reshape(n, -1)
        if not names and values.shape[1] > 1:
            names = tuple(f"line{i + 1}" for i in range(values.shape[1]))
        with np.errstate(invalid="ignore", over="ignore"):
            # Summed by size, so that the order of the lines cannot change the rounding.
            losses = np.sort(values, axis=1).cumsum(axis=1)[:, -1]
        failed = ~np.isfinite(losses)
        failures = {
            int(one): Failure(f"returned {loss}, which is not a finite loss")
            for one, loss in zip(run_id[failed], losses[failed], strict=True)
        }
        losses[failed] = np.nan
        return cls(run_id, losses, failures, values if names else None, names)


class Simulator(ABC):
    """Turns runs into losses."""

    runs_outside_python: ClassVar[bool] = False
    """Whether `run` mostly waits for another program, so that threads can run it in parallel."""

    @abstractmethod
    def check(self, names: tuple[str, ...]) -> None:
        """Refuse inputs that this simulator cannot take, before anything runs."""

    @abstractmethod
    def identity(self) -> dict[str, str]:
        """A digest of each part that decides the losses, by name."""

    @abstractmethod
    def run(self, runs: Runs) -> Outcome:
        """Make the runs. A failed run is reported in the outcome, not raised."""

    def chunk_size(self, batch_size: int) -> int:
        """How many runs of a batch go into one call of `run`."""
        return 1

    def for_batch(self) -> "Simulator":
        """A copy for one batch, whose `cancel` affects that batch alone."""
        return self

    def cancel(self) -> None:  # noqa: B027
        """End the runs in progress, where that can be done."""
