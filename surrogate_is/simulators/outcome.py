"""What a simulator gives back: losses, or the reasons why there are none."""

import pickle
import traceback
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surrogate_is.simulators.runs import Runs
from surrogate_is.utils.checks import Floats, Integers, as_floats
from surrogate_is.utils.labels import in_row_order, is_count, named_columns, row_labels
from surrogate_is.utils.totals import disagreements, totals_among

_OUTPUT = "The simulator's output"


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
        """From what a simulator returned: losses, a row of them per run, or a dict by line.

        A total among the lines is left out of them, and fails the runs in which it disagrees.
        """
        if returned is None:
            raise TypeError("The simulator returned None. Make it return the loss.")
        names, values = outputs_of(returned, len(run_id), one_run)
        totals = totals_among(names)
        lines = np.delete(values, totals, axis=1) if totals else values
        with np.errstate(invalid="ignore", over="ignore"):
            # Summed by size, so that the order of the lines cannot change the rounding.
            losses = np.sort(lines, axis=1).cumsum(axis=1)[:, -1]
        reasons = {
            int(row): f"returned {column[row]}, which is not a finite loss"
            for column in (losses, *(values[:, at] for at in totals))
            for row in np.flatnonzero(~np.isfinite(column))
        }
        for at in totals:
            for row, why in disagreements(names[at], values[:, at], lines).items():
                reasons[row] = f"gave a total that disagrees: {why}"
        losses[list(reasons)] = np.nan
        failures = {int(run_id[row]): Failure(reasons[row]) for row in sorted(reasons)}
        line_names = tuple(name for at, name in enumerate(names) if at not in totals)
        return cls(run_id, losses, failures, lines if names else None, line_names)


def outputs_of(returned: Any, n: int, one_run: bool) -> tuple[tuple[str, ...], Floats]:
    """The names of the outputs of `n` runs, none for a plain loss, and a column of each."""
    columns = labelled_outputs(returned, one_run)
    if columns is None:
        values = _rows_of(returned, n, one_run)
        count = values.shape[1] if values.shape[1] > 1 else 0
        return tuple(f"line{i + 1}" for i in range(count)), values
    parts = [_rows_of(column, n, one_run) for column in columns.values()]
    if not parts or any(part.shape[1] != 1 for part in parts):
        raise ValueError(
            f"{_OUTPUT} has the lines {list(columns)}, but not one number per run for each."
        )
    return tuple(columns), np.hstack(parts)


def labelled_outputs(returned: Any, one_run: bool) -> dict[str, Any] | None:
    """The outputs by name, if they have names."""
    if hasattr(returned, "_asdict"):
        return returned._asdict()
    columns, labels = named_columns(_OUTPUT, returned), row_labels(returned) if one_run else None
    if columns is None and labels and len(labels) > 1 and not is_count(labels):
        # The Series of a single run is labelled by output.
        return named_columns(_OUTPUT, returned.to_frame().T)
    return columns


def _rows_of(returned: Any, n: int, one_run: bool) -> Floats:
    values = as_floats(_OUTPUT, in_row_order(_OUTPUT, returned))
    if one_run and values.ndim < 2:
        values = values.reshape(1, -1)
    if values.ndim not in (1, 2) or len(values) != n or not values.size:
        raise ValueError(
            f"The simulator returned shape {values.shape} for {n} runs, but it must return one "
            f"loss per row, shape ({n},), or one per business line, shape ({n}, lines). If it "
            "takes one run at a time, wrap it in FunctionSimulator(function, vectorized=False)."
        )
    return values.reshape(n, -1)
