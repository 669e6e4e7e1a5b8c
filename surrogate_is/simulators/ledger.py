"""The record of a study: each batch as it was proposed, and each loss as it arrives."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surrogate_is.checks import Floats, Integers
from surrogate_is.simulators.base import Outcome, Runs


@dataclass(frozen=True, eq=False)
class Batch:
    """What a plan proposes. It holds only arrays and JSON values, so it can be stored as it is.

    Attributes
    ----------
    points : ndarray of shape (n, latent dimension)
        Where to run, in the space of independent standard normals.
    weights, strata, pool_shifts : ndarray
        As in `Sample`, for this batch on its own.
    precision : float
        The batch's weight beside other batches, fixed before its losses are seen.
    notes : dict
        Whatever else the plan needs to go on from here, or to report.
    """

    points: Floats
    weights: Floats
    strata: Integers
    pool_shifts: Floats
    precision: float
    notes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def independent(
        cls, points: Floats, weights: Floats, precision: float, notes: dict[str, Any] | None = None
    ) -> "Batch":
        """Independent draws from one law."""
        n = len(points)
        return cls(points, weights, np.zeros(n, int), np.empty((n, 0)), precision, notes or {})


@dataclass(frozen=True, eq=False)
class Round:
    """A batch, its runs, and their losses on the simulator's own scale (NaN where unknown)."""

    index: int
    batch: Batch
    runs: Runs
    losses: Floats

    @property
    def end(self) -> int:
        """How many runs the study has up to the end of this round. Run ids count from 0."""
        return int(self.runs.run_id[-1]) + 1


class Ledger:
    """A study's rounds, in memory. Only the last round can have runs without a loss.

    Parameters
    ----------
    entropy : int
        The root of all of the study's random numbers.
    forgetful : bool
        Keep only the last round, for plans that carry their whole state in its notes.
    """

    def __init__(self, entropy: int, forgetful: bool = False) -> None:
        self.entropy = entropy
        self.forgetful = forgetful
        self.rounds: list[Round] = []

    @property
    def n_proposed(self) -> int:
        """The number of runs so far, finished or not."""
        return self.rounds[-1].end if self.rounds else 0

    @property
    def n_pending(self) -> int:
        """The number of runs that wait for a loss."""
        return int(self.pending().sum()) if self.rounds else 0

    @property
    def finished_rounds(self) -> list[Round]:
        """The rounds that wait for nothing."""
        return self.rounds[:-1] if self.n_pending else self.rounds

    def pending(self) -> np.ndarray:
        """A mask of the last round's runs that wait for a loss."""
        return np.isnan(self.rounds[-1].losses)

    def add(self, batch: Batch, runs: Runs) -> None:
        """Open a new round."""
        index = self.rounds[-1].index + 1 if self.rounds else 0
        if self.forgetful:
            self.rounds.clear()
        self.rounds.append(Round(index, batch, runs, np.full(len(runs), np.nan)))

    def record(self, outcome: Outcome) -> None:
        """Enter losses of the last round."""
        last = self.rounds[-1]
        last.losses[outcome.run_id - last.runs.run_id[0]] = outcome.losses
