"""What a simulator is given, and what it must be able to do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from surrogate_is.checks import Floats, Integers
from surrogate_is.simulators.outcome import Outcome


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
