"""Cross-validation of candidate surrogates, by their errors in the tail."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from surrogate_is.surrogates.candidates import PROCESS
from surrogate_is.surrogates.model import ModelSpec, Surrogate, predict_with
from surrogate_is.surrogates.scale import TailScale
from surrogate_is.surrogates.selection import Opinion, Selection
from surrogate_is.surrogates.transforms import (
    Features,
    InputTransform,
    LowFidelityModel,
    OutcomeTransform,
)
from surrogate_is.utils.checks import Floats, Integers

# At this held-out error, in normal scores, it is the pool that limits the precision.
_GOOD_ENOUGH = 1e-4
# Errors below this, in normal scores, are taken for a misfit even if they look like noise.
_LEAST_NOISE = 0.02
# Nominal microseconds per prediction of a process, for each run that it has seen.
_PROCESS_COST = 0.01
# A candidate goes on while within this many standard errors of beating the leader by a tenth.
_LUCK, _LEAD = 3.0, 0.9
# Those within this many standard errors of the winner are its rivals. Past a few, one more hardly
# moves their mean.
_TIE, _MOST_RIVALS = 2.0, 5


@dataclass(frozen=True, eq=False)
class Training:
    """The runs to learn from, shuffled. `losses` are the simulator's output times `sign`."""

    features: Features
    losses: Floats
    sign: int
    hints: tuple[LowFidelityModel, ...] = ()


@dataclass(eq=False)
class CVResult:
    spec: ModelSpec
    held_out: Floats
    regressors: list[Any] = field(default_factory=list)
    error: float = np.inf
    folds: int = 0

    @property
    def predicted(self) -> Floats:
        return self.spec.target.inverse(self.held_out)


def standing(entry: CVResult) -> float:
    # Between two that rank alike, the one that predicts faster affords the larger pool.
    return entry.error + _GOOD_ENOUGH * np.sqrt(entry.spec.candidate.cost)


class CrossValidation:
    """Cross-validates recipes on shared folds, and gives up early on those that fall far behind."""

    def __init__(
        self, training: Training, scale: TailScale, folds: int, own: bool, rng: np.random.Generator
    ) -> None:
        self.training, self.scale, self.own, self.rng = training, scale, own, rng
        self.emphasis = scale.emphasis
        # Dealing the runs out in order of loss gives each fold its share of the tail.
        order = np.argsort(training.losses, kind="stable")
        self.n_folds = min(folds, len(order))
        self.fold: Integers = np.argsort(order) % self.n_folds
        self.entries: list[CVResult] = []

    def aside(self) -> Self:
        """A copy, in which a trial takes none of this contest's random numbers."""
        other = copy.copy(self)
        other.entries, other.rng = list(self.entries), copy.deepcopy(self.rng)
        return other

    def is_complete(self, entry: CVResult) -> bool:
        return entry.folds == self.n_folds

    def ranked(self) -> list[CVResult]:
        return sorted(self.entries, key=lambda one: (not self.is_complete(one), standing(one)))

    def is_settled(self) -> bool:
        """Whether the leader leaves nothing for slower candidates to gain."""
        return self.ranked()[0].error < _GOOD_ENOUGH or np.ptp(self.training.losses) == 0

    def hold(self, specs: Iterable[ModelSpec]) -> None:
        """Try each recipe on one fold, then finish those that can still win, best first."""
        losses = self.training.losses
        heat = [CVResult(spec, np.zeros(len(losses))) for spec in specs]
        for entry in heat:
            self._advance(entry)
        for entry in sorted(heat, key=standing):
            while not self.is_complete(entry) and self._can_win(entry):
                self._advance(entry)
            self.entries.append(entry)

    def _advance(self, entry: CVResult) -> None:
        losses, spec, fold = self.training.losses, entry.spec, entry.folds
        X, y = spec.view(self.training.features), self._to_fit(spec)
        kept, seen = self.fold != fold, self.fold <= fold
        entry.regressors.append(spec.fit(X[kept], y[kept], self.emphasis[kept], self.rng))
        entry.held_out[~kept] = predict_with(entry.regressors[-1], X[~kept])
        entry.error = self.scale.error(entry.predicted[seen], losses[seen])
        entry.folds += 1

    def fit_process(self, view: InputTransform, target: OutcomeTransform) -> CVResult:
        """A process needs no folds: one fit says what the other runs predict for each."""
        losses = self.training.losses
        n = min(len(losses), PROCESS.most_runs)
        spec = ModelSpec(replace(PROCESS, cost=_PROCESS_COST * n), view, target)
        X, y = view(self.training.features), self._to_fit(spec)
        process = clone(PROCESS.regressor).fit(X[:n], y[:n])
        # Its lengths have seen the runs that are left out. Akaike's factor takes that favour back.
        optimism = 1 + min(X.shape[1] / n, 1.0)
        held_out = y[:n] + optimism * (process.held_out_ - y[:n])
        held_out = np.append(held_out, process.predict(X[n:]) if n < len(y) else [])
        error = self.scale.error(target.inverse(held_out), losses)
        return CVResult(spec, held_out, [process], error, self.n_folds)

    def _to_fit(self, spec: ModelSpec) -> Floats:
        """A built-in model that takes no weights is spared the outliers in another way."""
        losses, as_they_are = self.training.losses, spec.candidate.weighted or self.own
        return spec.target(losses if as_they_are else losses.clip(min=self.scale.outlier_bound))

    def _can_win(self, entry: CVResult) -> bool:
        if self.own or not self.entries:
            return True
        losses, seen = self.training.losses, self.fold < entry.folds
        leading = self.scale.error(self.ranked()[0].predicted[seen], losses[seen])
        # The allowance for luck shrinks as folds are seen, and in the end a tie is not enough.
        return entry.error < leading * (_LEAD + _LUCK * np.sqrt(1 / seen.sum() - 1 / len(losses)))

    def opinion_of(self, entry: CVResult) -> Opinion:
        margin = (entry.predicted - self.training.losses).max()
        return Opinion(self._as_fitted(entry), max(float(margin), 0.0))

    def _as_fitted(self, entry: CVResult) -> Surrogate:
        training = self.training
        return Surrogate(entry.spec, entry.regressors, training.features.inputs, training.sign)

    def finish(self) -> Selection:
        training, ranked = self.training, self.ranked()
        winner, losses = ranked[0], training.losses
        spec, regressors = winner.spec, winner.regressors
        X = spec.view(training.features)
        if not spec.candidate.bagged and len(regressors) > 1:
            regressors = [spec.fit(X, self._to_fit(spec), self.emphasis, self.rng)]
        chance = 2 * self.scale(losses).var() if np.ptp(losses) else 0.0
        skill = 1 - self.scale.ranking_error(winner.held_out, losses) ** 2 / chance if chance else 0
        results: dict[str, list[Any]] = {
            "name": [entry.spec.name for entry in ranked],
            "error": [entry.error for entry in ranked],
            "folds": [entry.folds for entry in ranked],
            "rank": list(range(1, len(ranked) + 1)),
        }
        surrogate = replace(self._as_fitted(winner), regressors=regressors)
        skill, (noise, pace) = max(float(skill), 0.0), self._noise_and_pace(winner)
        tie = winner.error * (1 + _TIE / np.sqrt(len(losses)))
        rivals = [
            self._as_fitted(entry)
            for entry in ranked[1 : 1 + _MOST_RIVALS]
            if self.is_complete(entry) and entry.error < tie
        ]
        outlier_bound = self.scale.outlier_bound
        return Selection(
            surrogate,
            winner.held_out,
            losses,
            skill,
            results,
            X,
            noise,
            pace,
            outlier_bound,
            rivals,
        )

    def _noise_and_pace(self, winner: CVResult) -> tuple[float, float]:
        """From how much worse the winner does on half of the runs.

        The part of a squared error that is not noise is taken to fall as one over the runs.
        """
        if winner.error < _LEAST_NOISE:
            return 0.0, np.inf
        spec, losses = winner.spec, self.training.losses
        X, y = spec.view(self.training.features), self._to_fit(spec)
        is_odd, predicted = np.argsort(np.argsort(losses)) % 2 == 1, np.empty(len(losses))
        for half in (is_odd, ~is_odd):
            regressor = spec.fit(X[half], y[half], self.emphasis[half], self.rng)
            predicted[~half] = predict_with(regressor, X[~half])
        growth = (self.scale.error(spec.target.inverse(predicted), losses) / winner.error) ** 2
        seen = 1.0 if spec.candidate.name == PROCESS.name else max(1 - 1 / self.n_folds, 2 / 3)
        noise = float(np.clip(1 - (growth - 1) / (2 * seen - 1), 0, 1))
        return noise, float(np.log(max(growth, 1.0)) / np.log(2 * seen))
