"""A Python function as a simulator."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_is.checks import Floats, as_floats
from surrogate_is.simulators.base import Failure, Outcome, Runs, Simulator


@dataclass(frozen=True)
class FunctionSimulator(Simulator):
    """Wrap a Python function that computes the loss.

    Parameters
    ----------
    function : callable
    vectorized : bool, default=True
        If true, `function` maps an (n, d) array to n losses. If false, it is called once per run,
        with the inputs as keyword arguments, and returns one number.
    stochastic : bool, default=False
        If true, `function` also gets `seed`: a distinct integer below 2**31 per run, as an (n,)
        array when vectorised. Draw all of a run's noise from it, and results are reproducible.

    Examples
    --------
    >>> simulator = FunctionSimulator(lambda r, c: r * c, vectorized=False)
    """

    function: Callable[..., Any]
    vectorized: bool = True
    stochastic: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be callable, got {self.function!r}.")

    def check(self, names: tuple[str, ...]) -> None:
        if self.stochastic and not self.vectorized and "seed" in names:
            raise ValueError("An input named 'seed' clashes with the run's seed. Rename it.")
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError):
            return  # Some compiled functions publish no signature.
        keywords = [*(() if self.vectorized else names), *(["seed"] if self.stochastic else [])]
        positional = ["x"] if self.vectorized else []
        try:
            signature.bind(*positional, **dict.fromkeys(keywords))
        except TypeError as error:
            call = ", ".join([*positional, *(f"{keyword}=..." for keyword in keywords)])
            raise TypeError(
                f"The simulator takes {signature}, but would be called as function({call}): "
                f"{error}. FunctionSimulator(function, vectorized=False) passes the inputs by "
                "name, and stochastic=True passes seed."
            ) from None

    def chunk_size(self, batch_size: int) -> int:
        # Rounding can depend on the size of an array, so chunks must not depend on n_jobs.
        return min(max(math.ceil(batch_size / 32), 16), 8192) if self.vectorized else 1

    def run(self, runs: Runs) -> Outcome:
        try:
            returned = self._call(runs)
        except Exception as error:
            failure = Failure(f"raised {type(error).__name__}: {error}", error)
            failures = dict.fromkeys(runs.run_id.tolist(), failure)
            return Outcome(runs.run_id, np.full(len(runs), np.nan), failures)
        losses = self._as_losses(returned, runs)
        failed = ~np.isfinite(losses)
        failures = {
            int(run_id): Failure(f"returned {loss}, which is not a finite loss")
            for run_id, loss in zip(runs.run_id[failed], losses[failed], strict=True)
        }
        return Outcome(runs.run_id, np.where(failed, np.nan, losses), failures)

    def _call(self, runs: Runs) -> Any:
        if self.vectorized:
            # Copies, so that a function that works in place cannot alter the record.
            seeds = {"seed": runs.seed.copy()} if self.stochastic else {}
            return self.function(runs.inputs.copy(), **seeds)
        keywords = dict(zip(runs.names, runs.inputs[0].tolist(), strict=True))
        return self.function(**keywords, **({"seed": int(runs.seed[0])} if self.stochastic else {}))

    def _as_losses(self, returned: Any, runs: Runs) -> Floats:
        if returned is None:
            raise TypeError("The simulator returned None. Make it return the loss.")
        losses, n = as_floats("The simulator's output", returned), len(runs)
        if losses.shape in ((n,), (n, 1)) or (n == 1 and losses.size == 1):
            return losses.reshape(n)
        if not self.vectorized:
            raise ValueError(
                f"The simulator returned shape {losses.shape} for {runs.describe(0)}. With "
                "vectorized=False, make it return one number."
            )
        raise ValueError(
            f"The simulator returned shape {losses.shape} for inputs of shape "
            f"{runs.inputs.shape}, but it must return one loss per row, shape ({n},). If it "
            "takes one run at a time, wrap it in FunctionSimulator(function, vectorized=False)."
        )


def as_simulator(simulator: Any) -> Simulator:
    """Return `simulator`, wrapping a bare callable."""
    if isinstance(simulator, Simulator):
        return simulator
    if not callable(simulator):
        raise TypeError(
            f"simulator must be a function of an (n, d) array or a FunctionSimulator, got "
            f"{simulator!r}. The call is fit(simulator, inputs)."
        )
    return FunctionSimulator(simulator)
