"""A Python function as a simulator."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from surrogate_is.simulators.base import Runs, Simulator
from surrogate_is.simulators.fingerprint import fingerprint
from surrogate_is.simulators.outcome import Failure, Outcome


@dataclass(frozen=True)
class FunctionSimulator(Simulator):
    """Wrap a Python function that computes the loss.

    Parameters
    ----------
    function : callable
    vectorized : bool, default=True
        If true, `function` maps an (n, d) array to n losses. If false, it is called once per run,
        with the inputs as keyword arguments, and returns one number. For a loss per business
        line, return a column or an entry for each, or a dict by name.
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

    def identity(self) -> dict[str, str]:
        return fingerprint("function", self.function)

    def chunk_size(self, batch_size: int) -> int:
        # Rounding can depend on the size of an array, so chunks must not depend on n_jobs.
        return min(max(math.ceil(batch_size / 32), 16), 8192) if self.vectorized else 1

    def run(self, runs: Runs) -> Outcome:
        try:
            returned = self._call(runs)
        except Exception as error:
            reason = f"raised {type(error).__name__}: {error}"
            return Outcome.failed(runs, Failure(reason, exception=error))
        return Outcome.of(runs.run_id, returned, one_run=not self.vectorized or len(runs) == 1)

    def _call(self, runs: Runs) -> Any:
        if self.vectorized:
            # Copies, so that a function that works in place cannot alter the record.
            seeds = {"seed": runs.seed.copy()} if self.stochastic else {}
            return self.function(runs.inputs.copy(), **seeds)
        keywords = dict(zip(runs.names, runs.inputs[0].tolist(), strict=True))
        return self.function(**keywords, **({"seed": int(runs.seed[0])} if self.stochastic else {}))


def as_simulator(simulator: Any) -> Simulator:
    """Return `simulator`, wrapping a bare callable."""
    if isinstance(simulator, Simulator):
        return simulator
    if not callable(simulator):
        raise TypeError(
            f"simulator must be a function of an (n, d) array, a FunctionSimulator or a "
            f"CommandSimulator, got {simulator!r}. The call is fit(simulator, inputs)."
        )
    return FunctionSimulator(simulator)
