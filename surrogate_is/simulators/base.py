"""What a simulator is given, and what it gives back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from surrogate_is.checks import Floats, Integers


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


class Failure(NamedTuple):
    """Why a run has no loss, with the exception if the user's own code raised one."""

    reason: str
    exception: Exception | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """The losses of some runs. A failed run has NaN, and an entry in `failures` by its id."""

    run_id: Integers
    losses: Floats
    failures: dict[int, Failure] = field(default_factory=dict)


class Simulator(ABC):
    """Turns runs into losses."""

    def check(self, names: tuple[str, ...]) -> None:  # noqa: B027
        """Refuse inputs that this simulator cannot take, before anything runs."""

    def chunk_size(self, batch_size: int) -> int:
        """How many runs of a batch go into one call of `run`."""
        return 1

    @abstractmethod
    def run(self, runs: Runs) -> Outcome:
        """Make the runs. A failed run is reported in the outcome, not raised."""
