"""From a study's rounds, and the runs that the user brought, to a surrogate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from surrogate_is.engine.plan import Task
from surrogate_is.estimators.surrogate.notes import Notes
from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.samples.sample import NOT_DRAWN
from surrogate_is.store.ledger import Batch, Round
from surrogate_is.surrogates.candidates import PROCESS, Candidate
from surrogate_is.surrogates.cross_validation import Training
from surrogate_is.surrogates.low_fidelity import EarlierModel, Proxy
from surrogate_is.surrogates.scale import TailScale
from surrogate_is.surrogates.search import select
from surrogate_is.surrogates.selection import Selection
from surrogate_is.surrogates.transforms import Features, LowFidelityModel
from surrogate_is.utils.checks import Floats

LEAST_TRAINING_RUNS = 10
"""Two for each of the usual five folds."""
# More would cost seconds a round, and hardly improve a surrogate.
_MOST_TRAINING_RUNS = 5000

Given = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Learner:
    """Holds the contest. `given` has the inputs and outputs of the user's runs."""

    task: Task
    candidates: list[Candidate] | None
    folds: int
    given: Given | None
    proxy: Proxy | None = None

    @property
    def n_given(self) -> int:
        return 0 if self.given is None else len(self.given[1])

    def learn(self, rounds: Sequence[Round], is_brief: bool, rng: np.random.Generator) -> Selection:
        """In a brief contest, the slow candidates sit out unless they won the last."""
        notes = Notes.of_last(rounds)
        distribution = (notes and notes.distribution) or self._distribution_of_runs(rounds)
        tail_probabilities = [
            measure.tail_probability(distribution) for measure in self.task.upper_measures
        ]
        last_winner = notes.surrogate if notes and is_brief else None

        def cv(given: Given | None, *hints: LowFidelityModel | None) -> tuple[Selection, Floats]:
            training, is_own = self._training(rounds, given, hints, rng)
            scale = TailScale(training.losses, distribution, tail_probabilities)
            selection = select(training, scale, self.candidates, self.folds, rng, last_winner)
            return selection, selection.misses[is_own]

        selection, misses = cv(self.given, self.proxy)
        if self.given is None or len(misses) < LEAST_TRAINING_RUNS:
            return selection
        # The user's runs may be of another model. Then they do more as a proxy than as runs.
        apart, misses_apart = cv(None, self.proxy, self._earlier_model)
        return apart if misses_apart.mean() < misses.mean() else selection

    @cached_property
    def _earlier_model(self) -> EarlierModel | None:
        if self.n_given < LEAST_TRAINING_RUNS:
            return None
        alone = replace(self, proxy=None).learn([], False, np.random.default_rng(0))
        return EarlierModel(alone.surrogate)

    def _distribution_of_runs(self, rounds: Sequence[Round]) -> WeightedDistribution:
        outputs = [one.losses for one in rounds]
        masses = [one.batch.precision * _rough_weights(one.batch) for one in rounds]
        if self.given is not None:
            # How the user's runs were drawn is unknown, so they count only if no others do.
            outputs.append(self.given[1])
            masses.append(np.full(self.n_given, 1e-12))
        losses, weights = self.task.sign * np.concatenate(outputs), np.concatenate(masses)
        if not weights[~np.isnan(losses)].any():
            weights = np.ones(len(losses))
        known = ~np.isnan(losses) & (weights > 0)
        return WeightedDistribution(losses[known], weights[known] / weights[known].sum())

    def _training(
        self,
        rounds: Sequence[Round],
        given: Given | None,
        hints: Sequence[LowFidelityModel | None],
        rng: np.random.Generator,
    ) -> tuple[Training, np.ndarray]:
        """The runs that have a loss, and which of them are the study's own."""
        inputs = self.task.inputs
        parts: list[tuple[Any, Floats, Floats]] = [
            (Features.at_points(inputs, one.batch.points).scores, one.runs.inputs, one.losses)
            for one in rounds
        ]
        if given is not None:
            parts.append((Features.at_values(inputs, given[0]).scores, *given))
        scores, values, outputs = zip(*parts, strict=True)
        losses = self.task.sign * np.concatenate(outputs)
        # A process sees only the first rows, among which are all that were picked to teach it.
        first, rest = np.split(np.flatnonzero(~np.isnan(losses)), [PROCESS.most_runs])
        rows = np.append(rng.permutation(first), rng.permutation(rest))[:_MOST_TRAINING_RUNS]
        all_scores = None if scores[-1] is None else np.vstack(scores)[rows]
        points = None if given else np.vstack([one.batch.points for one in rounds])[rows]
        features = Features(inputs, all_scores, np.vstack(values)[rows], points)
        usable = tuple(hint for hint in hints if hint and hint.knows(features))
        n_own = sum(len(one.losses) for one in rounds)
        return Training(features, losses[rows], self.task.sign, usable), rows < n_own


def _rough_weights(batch: Batch) -> Floats:
    """A table's plain rounds have no weights of their own, and their random rows are much alike."""
    is_drawn = batch.strata != NOT_DRAWN
    return batch.weights if batch.weights.any() else is_drawn / max(is_drawn.sum(), 1)
