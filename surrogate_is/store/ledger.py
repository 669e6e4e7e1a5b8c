"""The record of a study: each batch as it was proposed, and each loss as it arrives."""

import bisect
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from surrogate_is.samples.control_variate import ControlVariate
from surrogate_is.samples.sample import NOT_DRAWN
from surrogate_is.simulators.outcome import Outcome
from surrogate_is.simulators.runs import Runs
from surrogate_is.utils.checks import Floats, Integers


@dataclass(frozen=True, eq=False)
class Batch:
    """What a plan proposes. It holds only arrays and JSON values, so it can be stored as it is.

    Attributes
    ----------
    points : ndarray of shape (n, latent dimension)
        Where to run, in the space of independent standard normals.
    weights, strata, pool_shifts, slips : ndarray
        As in `Sample`, for this batch on its own.
    precision : float
        The batch's weight beside other batches, fixed before its losses are seen.
    notes : dict
        Whatever else the plan needs to go on from here, or to report.
    control_variate : ControlVariate or None
        What a surrogate predicted, on the simulator's own scale, for the runs to correct.
    row_masses : ndarray
        For a scenario table, the probabilities of the rows.
    parts : dict of Batch
        The same points as they bear on single outputs. The batch itself bears on their sum.
    """

    points: Floats
    weights: Floats
    strata: Integers
    pool_shifts: Floats
    precision: float
    notes: dict[str, Any] = field(default_factory=dict)
    slips: Floats = field(default_factory=lambda: np.empty((0, 0)))
    control_variate: ControlVariate | None = None
    row_masses: Floats = field(default_factory=lambda: np.empty(0))
    parts: dict[str, "Batch"] = field(default_factory=dict)

    @property
    def is_training(self) -> bool:
        """Whether the runs were picked, not drawn, and so have no weight in any estimate."""
        return bool((self.strata == NOT_DRAWN).all())

    @classmethod
    def training(cls, points: Floats) -> "Batch":
        """Runs that were picked and not drawn."""
        n = len(points)
        return cls(points, np.zeros(n), np.full(n, NOT_DRAWN), np.empty((n, 0)), 0.0)

    @classmethod
    def independent(
        cls, points: Floats, weights: Floats, precision: float, notes: dict[str, Any] | None = None
    ) -> "Batch":
        """Independent draws from one law."""
        n = len(points)
        return cls(points, weights, np.zeros(n, int), np.empty((n, 0)), precision, notes or {})


@dataclass(eq=False)
class Round:
    """A batch, its runs, and their losses on the simulator's own scale (NaN where unknown).

    `failures` says, by run id, why a run has no loss. `lines` is as in `Outcome`.
    """

    index: int
    batch: Batch
    runs: Runs
    losses: Floats
    failures: dict[int, str] = field(default_factory=dict)
    lines: Floats | None = None
    line_names: tuple[str, ...] = ()

    @property
    def start(self) -> int:
        return int(self.runs.run_id[0])

    @property
    def end(self) -> int:
        """How many runs the study has up to the end of this round. Run ids count from 0."""
        return int(self.runs.run_id[-1]) + 1


class Ledger:
    """A study's rounds, in memory. Only the last round can have runs that wait for a loss.

    Parameters
    ----------
    entropy : int
        The root of all of the study's random numbers.
    forgetful : bool
        Keep only the last round, for plans that carry their whole state in its notes.
    tolerant : bool
        Whether a failed run counts as finished. Otherwise it waits to be run again.
    """

    def __init__(self, entropy: int, forgetful: bool, tolerant: bool) -> None:
        self.entropy = entropy
        self.forgetful = forgetful
        self.tolerant = tolerant
        self.rounds: list[Round] = []
        self.line_names: tuple[str, ...] | None = None
        self.facts: dict[str, Any] = {}
        self.extra_facts: dict[str, Any] = {}
        """A store records these whenever it is written to."""

    @property
    def has_losses(self) -> bool:
        """Whether any run has given a loss."""
        return self.line_names is not None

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
        last = self.rounds[-1]
        waiting = np.isnan(last.losses)
        # Until some run succeeds, failures are the set-up's fault and say nothing of the tail.
        if self.tolerant and self.has_losses:
            waiting[[run_id - last.start for run_id in last.failures]] = False
        return waiting

    def find(self, run_id: float) -> tuple[Round, int]:
        """The round of a run, and its row there."""
        if not (self.rounds and self.rounds[0].start <= run_id < self.n_proposed) or run_id % 1:
            raise ValueError(f"run_id {run_id:.15g} is unknown. Use the ids that ask gave.")
        found = self.rounds[bisect.bisect(self.rounds, run_id, key=lambda one: one.start) - 1]
        return found, int(run_id) - found.start

    def writing(self) -> AbstractContextManager[None]:
        """The context in which `add` and `record` are called."""
        return nullcontext()

    def add(self, batch: Batch, runs: Runs) -> None:
        """Open a new round."""
        index = self.rounds[-1].index + 1 if self.rounds else 0
        self._save_batch(index, batch, runs)
        self._enter_batch(index, batch, runs)

    def record(self, outcome: Outcome) -> None:
        """Enter losses and failures: all of them, or none."""
        outcome = self.aligned(outcome)
        self._save_outcome(outcome)
        self._enter_outcome(outcome)

    def note(self, facts: dict[str, Any]) -> None:
        """Keep facts about the study as a whole, which are JSON values by name."""
        if news := {name: value for name, value in facts.items() if value != self.facts.get(name)}:
            self._save_facts(news)
            self.facts |= news

    def remark(self, remarks: dict[str, str]) -> None:
        """Keep warnings for every later result: the first on each subject."""
        if remarks:
            known = self.facts.get("remarks", {})
            self.note({"remarks": known | remarks | known})

    def aligned(self, outcome: Outcome) -> Outcome:
        """The outcome with its business lines in the study's order."""
        names = self.line_names
        if names is None or names == outcome.line_names or np.isnan(outcome.losses).all():
            return outcome
        if names and names == tuple(f"line{i + 1}" for i in range(len(outcome.line_names))):
            # Earlier runs had their lines by position, so these go by position too.
            return replace(outcome, line_names=names)
        if outcome.lines is None or set(names) != set(outcome.line_names):
            raise ValueError(
                f"Run {outcome.run_id[0]} has {list(outcome.line_names) or 'one loss'}, but "
                f"earlier runs have {list(names) or 'one loss'}. Give the same lines in every run."
            )
        order = [outcome.line_names.index(name) for name in names]
        return replace(outcome, lines=outcome.lines[:, order], line_names=names)

    def _save_batch(self, index: int, batch: Batch, runs: Runs) -> None:
        """A store writes here, before the ledger believes anything."""

    def _save_outcome(self, outcome: Outcome) -> None:
        """Likewise."""

    def _save_facts(self, facts: dict[str, Any]) -> None:
        """Likewise."""

    def _enter_batch(self, index: int, batch: Batch, runs: Runs) -> None:
        if self.forgetful:
            self.rounds.clear()
        self.rounds.append(Round(index, batch, runs, np.full(len(runs), np.nan)))

    def _enter_outcome(self, outcome: Outcome) -> None:
        ids = outcome.run_id
        if not len(ids):
            return
        if not np.isnan(outcome.losses).all():
            self.line_names = outcome.line_names
        first = self.find(ids.min())[0]
        for one in self.rounds[first.index - self.rounds[0].index :]:
            here = (one.start <= ids) & (ids < one.end)
            one.losses[ids[here] - one.start] = outcome.losses[here]
            if outcome.lines is not None and outcome.line_names == self.line_names:
                if one.lines is None:
                    one.lines = np.full((len(one.losses), len(outcome.line_names)), np.nan)
                    one.line_names = outcome.line_names
                one.lines[ids[here] - one.start] = outcome.lines[here]
            for run_id in ids[here].tolist() if one.failures or outcome.failures else ():
                one.failures.pop(run_id, None)
                if failure := outcome.failures.get(run_id):
                    one.failures[run_id] = f"{failure.reason}\n{failure.evidence}".strip()
