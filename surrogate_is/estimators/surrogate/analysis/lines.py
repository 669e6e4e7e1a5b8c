"""Surrogates of the business lines, which guess how a loss is split among them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate_is.engine.plan import Task
from surrogate_is.estimators.surrogate.training.learner import LEAST_TRAINING_RUNS
from surrogate_is.store.ledger import Round
from surrogate_is.surrogates.candidates import quick_candidates, threshold_candidates
from surrogate_is.surrogates.cross_validation import CrossValidation, Training
from surrogate_is.surrogates.model import ModelSpec, Surrogate
from surrogate_is.surrogates.scale import TailScale
from surrogate_is.surrogates.transforms import Features, InputTransform, OutcomeTransform
from surrogate_is.utils.checks import Floats

# The slower candidates take a few tenths of a second for each line, so only this many have them:
# those that the quick ones predict worst.
_MOST_THOROUGH = 6
_MOST_RUNS = 1000
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class LineSurrogates:
    """One surrogate for each line, or none if there were too few runs to learn from.

    Attributes
    ----------
    loadings : ndarray of shape (lines,)
        Each line's share of an error in their sum.
    """

    surrogates: list[Surrogate]
    loadings: Floats

    @classmethod
    def learn(
        cls, task: Task, rounds: Sequence[Round], count: int, rng: np.random.Generator
    ) -> "LineSurrogates":
        """From the lines of `rounds`, times the task's sign."""
        parts = [(one.batch.points, one.lines) for one in rounds if one.lines is not None]
        if not count or not parts:
            return cls([], np.ones(count) / max(count, 1))
        points, lines = (np.vstack(part) for part in zip(*parts, strict=True))
        rows = rng.permutation(np.flatnonzero(np.isfinite(lines).all(axis=1)))[:_MOST_RUNS]
        if len(rows) < LEAST_TRAINING_RUNS:
            return cls([], np.ones(count) / count)
        features = Features.at_points(task.inputs, points[rows])
        contests = [_quick_contest(features, line, rng) for line in task.sign * lines[rows].T]
        for cv in sorted(contests, key=_miss, reverse=True)[:_MOST_THOROUGH]:
            _add_slow_candidates(cv)
        variances = np.array([_miss(cv) for cv in contests]) ** 2
        variances = variances if variances.any() else np.ones(count)
        return cls([cv.finish().surrogate for cv in contests], variances / variances.sum())

    @property
    def cost(self) -> float:
        return sum(one.cost for one in self.surrogates)

    def predict(self, points: Floats) -> Floats:
        if not self.surrogates:
            return np.zeros((len(points), len(self.loadings)))
        return np.column_stack([one.predict_points(points) for one in self.surrogates])

    def less_loadings(self, lines: Floats) -> Floats:
        """What is left of each line without its share of the sum."""
        return lines - np.outer(lines.sum(axis=1), self.loadings)


def _quick_contest(features: Features, line: Floats, rng: np.random.Generator) -> CrossValidation:
    scale = _OwnUnits(line)
    cv = CrossValidation(Training(features, line, 1), scale, _FOLDS, False, rng)
    for kind in ("scores", "values"):
        view = InputTransform.standardised(kind, features)
        for candidate in quick_candidates(*view(features).shape):
            if not cv.entries or not cv.is_settled():
                cv.hold([ModelSpec(candidate, view, OutcomeTransform.raw(line))])
    return cv


def _add_slow_candidates(cv: CrossValidation) -> None:
    if not cv.is_settled():
        leader, features = cv.ranked()[0].spec, cv.training.features
        cv.entries.append(cv.fit_process(leader.view, leader.target))
        view = InputTransform.standardised("values", features)
        candidates = threshold_candidates(*view(features).shape)
        cv.hold(ModelSpec(candidate, view, leader.target) for candidate in candidates)


def _miss(cv: CrossValidation) -> float:
    """The leader's mean held-out error."""
    return float(np.abs(cv.ranked()[0].predicted - cv.training.losses).mean())


class _OwnUnits(TailScale):
    """A line counts by its mean, so an error is as bad at any of its levels."""

    def __init__(self, line: Floats) -> None:
        self.outlier_bound, self.emphasis = -np.inf, np.ones(len(line))
        self._centre, self._deviation = line.mean(), line.std() or 1.0

    def __call__(self, losses: Floats) -> Floats:
        return (losses - self._centre) / self._deviation
