"""What a simulator gives back: losses, or the reasons why there are none."""

import pickle
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from surrogate_is.checks import Floats, Integers, as_floats

if TYPE_CHECKING:
    from surrogate_is.simulators.base import Runs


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
    def failed(cls, runs: "Runs", failure: Failure) -> "Outcome":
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
