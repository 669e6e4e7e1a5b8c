"""k-fold cross-validation of candidate surrogates, as a race that drops those far behind."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from surrogate_is import tuning
from surrogate_is.surrogates.model import FittedModel, ModelSpec, Surrogate, TrainingData
from surrogate_is.surrogates.outcome_transforms import Ranks
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.checks import Floats, Integers

# At this held-out error, in normal scores, it is the pool that limits the precision.
_SETTLED_ERROR = 1e-4
# A smaller error than this is taken for a misfit, even if it looks like noise.
_LEAST_NOISE = 0.02
# Past a few, one more hardly moves their mean.
_MOST_RUNNERS_UP = 5


@dataclass(eq=False)
class CVResult:
    """One candidate's record so far. `held_out` is on its latent scale, and has the shape (n,)."""

    spec: ModelSpec
    held_out: Floats
    models: list[FittedModel] = field(default_factory=list)
    error: float = np.inf
    folds: int = 0

    @property
    def predicted(self) -> Floats:
        """The held-out predictions as losses."""
        return self.spec.outcome.inverse(self.held_out)

    @property
    def score(self) -> float:
        """Lower is better. Of two that tie, the faster one affords the larger pool."""
        return self.error + _SETTLED_ERROR * np.sqrt(self.spec.candidate.cost)


class CrossValidation:
    """Scores model specs on shared folds, by their held-out errors on `data.scale`."""

    def __init__(self, data: TrainingData, folds: int, rng: np.random.Generator) -> None:
        self.data, self.rng = data, rng
        # Dealing the runs out in order of loss gives each fold its share of the tail.
        self._ranks = np.argsort(np.argsort(data.losses, kind="stable"))
        self.n_folds = min(folds, len(data.losses))
        self.fold: Integers = self._ranks % self.n_folds
        self.results: list[CVResult] = []

    def fork(self) -> Self:
        """A copy, in which a trial takes none of this one's random numbers."""
        other = copy.copy(self)
        other.results, other.rng = list(self.results), copy.deepcopy(self.rng)
        return other

    def ranked(self) -> list[CVResult]:
        return sorted(self.results, key=lambda result: (result.folds < self.n_folds, result.score))

    @property
    def leader(self) -> CVResult:
        return self.ranked()[0]

    @property
    def is_settled(self) -> bool:
        """Whether the leader leaves nothing for further candidates to gain."""
        if not self.results:
            return False
        return bool(self.leader.error < _SETTLED_ERROR or np.ptp(self.data.losses) == 0)

    def race(self, specs: Iterable[ModelSpec]) -> list[CVResult]:
        """Try each spec on one fold, and then finish those that can still win, best first."""
        results = [CVResult(spec, np.zeros(len(self.data.losses))) for spec in specs]
        for result in results:
            self._advance(result)
        for result in sorted(results, key=lambda result: result.score):
            while result.folds < self.n_folds and self._can_win(result):
                self._advance(result)
            self.results.append(result)
        return results

    def surrogate(self, result: CVResult) -> Surrogate:
        """The mean of the models that were scored."""
        return Surrogate(result.spec, result.models, self.data.features.inputs, self.data.sign)

    def select(self) -> Selection:
        """The leader, fitted to all runs unless it is bagged."""
        data, (winner, *others) = self.data, self.ranked()
        spec, n, models = winner.spec, len(data.losses), winner.models
        if not spec.candidate.bagged and len(models) > 1:
            models = [spec.fit(data, np.arange(n), self.rng)]
        tie = winner.error * (1 + tuning.TIE_STANDARD_ERRORS / np.sqrt(n))
        runners_up = [
            self.surrogate(result)
            for result in others[:_MOST_RUNNERS_UP]
            if result.folds == self.n_folds and result.error < tie
        ]
        surrogate = Surrogate(spec, models, data.features.inputs, data.sign)
        noise_share, rate = self._learning_curve(winner)
        results = self._leaderboard()
        return Selection(surrogate, data, winner.held_out, results, noise_share, rate, runners_up)

    def _advance(self, result: CVResult) -> None:
        """Score one more fold."""
        # A map of the ranks is fitted too closely to its runs for one of them to be left out.
        if result.spec.candidate.has_posterior and not isinstance(result.spec.outcome, Ranks):
            self._leave_one_out(result)
        else:
            is_held_out = self.fold == result.folds
            model, result.held_out[is_held_out] = self._fit_without(result.spec, is_held_out)
            result.models.append(model)
            result.folds += 1
        result.error = self._error(result, self.fold < result.folds)

    def _leave_one_out(self, result: CVResult) -> None:
        """A posterior needs no folds: one fit says what the other runs predict for each."""
        data, spec = self.data, result.spec
        model = spec.fit(data, np.arange(len(data.losses)), self.rng)
        X, left_out = spec.inputs(data.features), model.regressor.held_out_
        n = len(left_out)
        y = spec.outcome(data.tamed(type(spec.outcome))[:n])
        result.held_out[:n] = y + model.regressor.optimism_ * (left_out - y)
        result.held_out[n:] = model.latents(X[n:], spec.outcome)
        result.models, result.folds = [model], self.n_folds

    def _fit_without(self, spec: ModelSpec, is_held_out: np.ndarray) -> tuple[FittedModel, Floats]:
        """A model of the other runs, and its latent predictions for these."""
        model = spec.fit(self.data, np.flatnonzero(~is_held_out), self.rng)
        return model, model.latents(model.inputs(self.data.features)[is_held_out], spec.outcome)

    def _error(self, result: CVResult, rows: np.ndarray) -> float:
        return self.data.scale.error(result.predicted[rows], self.data.losses[rows])

    def _can_win(self, result: CVResult) -> bool:
        if not (result.spec.candidate.is_built_in and self.results):
            return True
        seen = self.fold < result.folds
        # The allowance for luck shrinks as folds are seen, and in the end a tie is not enough.
        luck = tuning.RACING_STANDARD_ERRORS * np.sqrt(1 / seen.sum() - 1 / len(seen))
        return result.error < self._error(self.leader, seen) * (tuning.RACING_LEAD + luck)

    def _learning_curve(self, winner: CVResult) -> tuple[float, float]:
        """The noise share and the convergence rate, from how the winner does on half of the runs.

        With e the squared error and k the factor by which its training runs outnumber that half,
        the rate is log(e_half / e) / log(k). The part of e that is not noise is taken to fall as
        one over the runs, so the noise share is 1 - (e_half / e - 1) / (k - 1).
        """
        if winner.error < _LEAST_NOISE:
            return 0.0, np.inf
        spec, is_odd = winner.spec, self._ranks % 2 == 1
        on_half = CVResult(spec, np.empty(len(is_odd)))
        for half in (~is_odd, is_odd):
            on_half.held_out[half] = self._fit_without(spec, half)[1]
        growth = (self._error(on_half, np.ones_like(is_odd)) / winner.error) ** 2
        factor = 2.0 if spec.candidate.has_posterior else 2 * max(1 - 1 / self.n_folds, 2 / 3)
        noise_share = float(np.clip(1 - (growth - 1) / (factor - 1), 0, 1))
        return noise_share, float(np.log(max(growth, 1.0)) / np.log(factor))

    def _leaderboard(self) -> dict[str, list[Any]]:
        ranked = self.ranked()
        return {
            "name": [result.spec.name for result in ranked],
            "error": [result.error for result in ranked],
            "folds": [result.folds for result in ranked],
            "rank": list(range(1, len(ranked) + 1)),
        }
