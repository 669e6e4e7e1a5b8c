"""The choice of a surrogate by k-fold cross-validation of its ranking in the tail."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats
from sklearn.compose import TransformedTargetRegressor

from surrogate_is.checks import Floats, Integers
from surrogate_is.surrogates.candidates import (
    Candidate,
    flexible_candidates,
    quick_candidates,
    threshold_candidates,
)
from surrogate_is.surrogates.model import Recipe, Surrogate, predict_with
from surrogate_is.surrogates.scale import TailScale
from surrogate_is.surrogates.views import TRENDS, Features, Target, View

# At this held-out error, in normal scores, it is the pool that limits the precision.
_GOOD_ENOUGH = 0.002


@dataclass(frozen=True, eq=False)
class Training:
    """The runs to learn from, shuffled. `losses` are the simulator's output times `sign`."""

    features: Features
    losses: Floats
    sign: int


@dataclass(frozen=True, eq=False)
class Selection:
    """The winner, its held-out predictions on its target's scale, and the leaderboard.

    `skill` is 1 for a perfect held-out ranking of the tail, and 0 for one no better than chance.
    Targets below `fence` are outliers on the harmless side.
    """

    surrogate: Surrogate
    held_out: Floats
    targets: Floats
    skill: float
    results: dict[str, list[Any]]
    fence: float

    @property
    def is_skilled(self) -> bool:
        """Whether the skill is more than the best of several useless candidates would show."""
        return self.skill > np.clip(3.5 / np.sqrt(len(self.targets)), 0.1, 0.75)


@dataclass(eq=False)
class _Entry:
    recipe: Recipe
    held_out: Floats
    regressors: list[Any] = field(default_factory=list)
    error: float = np.inf

    @property
    def predicted(self) -> Floats:
        return self.recipe.target.inverse(self.held_out)


def _standing(entry: _Entry) -> float:
    # Between two that rank alike, the one that predicts faster affords the larger pool.
    return entry.error + 2e-3 * np.sqrt(entry.recipe.candidate.cost)


class _Contest:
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
        self.entries: list[_Entry] = []

    def is_complete(self, entry: _Entry) -> bool:
        return len(entry.regressors) == self.n_folds

    def ranked(self) -> list[_Entry]:
        return sorted(self.entries, key=lambda one: (not self.is_complete(one), _standing(one)))

    def hold(self, recipes: Iterable[Recipe]) -> None:
        """Try each recipe on one fold, then finish those that can still win, best first."""
        losses = self.training.losses
        heat = [_Entry(recipe, np.zeros(len(losses))) for recipe in recipes]
        for entry in heat:
            self._advance(entry)
        for entry in sorted(heat, key=_standing):
            while not self.is_complete(entry) and self._can_win(entry):
                self._advance(entry)
            self.entries.append(entry)

    def _advance(self, entry: _Entry) -> None:
        losses, recipe, fold = self.training.losses, entry.recipe, len(entry.regressors)
        X, y = recipe.view(self.training.features), self._to_fit(recipe)
        kept, seen = self.fold != fold, self.fold <= fold
        entry.regressors.append(recipe.fit(X[kept], y[kept], self.emphasis[kept], self.rng))
        entry.held_out[~kept] = predict_with(entry.regressors[-1], X[~kept])
        entry.error = self.scale.error(entry.predicted[seen], losses[seen])

    def _to_fit(self, recipe: Recipe) -> Floats:
        """A built-in model that takes no weights is spared the outliers in another way."""
        losses, as_they_are = self.training.losses, recipe.candidate.weighted or self.own
        return recipe.target(losses if as_they_are else losses.clip(min=self.scale.fence))

    def _can_win(self, entry: _Entry) -> bool:
        if self.own or not self.entries:
            return True
        losses, seen = self.training.losses, self.fold < len(entry.regressors)
        leading = self.scale.error(self.ranked()[0].predicted[seen], losses[seen])
        # The allowance for luck shrinks as folds are seen, and in the end a tie is not enough.
        return entry.error < leading * (0.9 + 3 * np.sqrt(1 / seen.sum() - 1 / len(losses)))

    def finish(self) -> Selection:
        training, ranked = self.training, self.ranked()
        winner, losses = ranked[0], training.losses
        recipe, regressors = winner.recipe, winner.regressors
        targets = recipe.target(losses)
        if not recipe.candidate.bagged:
            X = recipe.view(training.features)
            regressors = [recipe.fit(X, self._to_fit(recipe), self.emphasis, self.rng)]
        chance = 2 * self.scale(losses).var()
        skill = 1 - self.scale.ranking_error(winner.held_out, losses) ** 2 / chance if chance else 0
        results: dict[str, list[Any]] = {
            "name": [entry.recipe.name for entry in ranked],
            "error": [entry.error for entry in ranked],
            "folds": [len(entry.regressors) for entry in ranked],
            "rank": list(range(1, len(ranked) + 1)),
        }
        surrogate = Surrogate(recipe, regressors, training.features.inputs, training.sign)
        skill, fence = max(float(skill), 0.0), float(recipe.target(np.array(self.scale.fence)))
        return Selection(surrogate, winner.held_out, targets, skill, results, fence)


def select(
    training: Training,
    scale: TailScale,
    own: Sequence[Candidate] | None,
    folds: int,
    rng: np.random.Generator,
) -> Selection:
    """Cross-validate the user's `own` candidates, or else the built-in ones."""
    contest = _Contest(training, scale, folds, own is not None, rng)
    if own is None:
        _hold_built_in(contest)
    else:
        contest.hold(Recipe(_on_own_scale(one, training), View("values"), Target()) for one in own)
    return contest.finish()


def _hold_built_in(contest: _Contest) -> None:
    """Quick models on every view, then flexible ones on the view that suited those best."""
    features, losses = contest.training.features, contest.training.losses
    n = len(losses)
    kinds = ["values"]
    if features.scores is not None:
        kinds = (
            ["scores"] if _is_rescaling(features.scores, features.values) else ["scores", *kinds]
        )
    views = [View.standardised(kind, features) for kind in kinds]
    fenced = losses.clip(min=contest.scale.fence)
    targets = [Target.raw(fenced)]
    plainest = views[-1], targets[0]
    if features.scores is not None and features.scores.shape[1] >= 2 * TRENDS:
        views.append(View.standardised("trends", features))
    if np.ptp(losses) > 0 and stats.skew(targets[0](fenced)) > 0.5:
        targets.append(Target.compressed(losses))

    def recipes(candidates: Callable[..., Iterable[Candidate]], *ways: Any) -> list[Recipe]:
        return [
            Recipe(candidate, view, target)
            for view, target in dict.fromkeys(ways)
            for candidate in candidates(n, view(features).shape[1])
        ]

    def is_settled() -> bool:
        return contest.ranked()[0].error < _GOOD_ENOUGH or np.ptp(losses) == 0

    quick = recipes(quick_candidates, *itertools.product(views, targets))
    contest.hold(recipe for recipe in quick if recipe.candidate.name == "linear")
    if not is_settled():
        contest.hold(recipe for recipe in quick if recipe.candidate.name != "linear")
    if not is_settled():
        leader = contest.ranked()[0].recipe
        # Thresholds are sharpest in the inputs' own values, however badly smooth models fit those.
        ways = [plainest, *[(leader.view, leader.target)] * (leader.view.kind != "trends")]
        contest.hold(recipes(threshold_candidates, *ways))
    if not is_settled():
        leader = contest.ranked()[0].recipe
        contest.hold(recipes(flexible_candidates, (leader.view, leader.target)))


def _is_rescaling(scores: Floats, values: Floats) -> bool:
    """Whether the values are only the scores in other units, and so no second view."""
    if scores.shape != values.shape or not values.std(axis=0).all():
        return False
    return np.allclose(stats.zscore(scores), stats.zscore(values), atol=1e-4)


def _on_own_scale(candidate: Candidate, training: Training) -> Candidate:
    """A user's regressor sees the simulator's output as it is, also for a lower tail."""
    if training.sign == 1:
        return candidate
    negated = TransformedTargetRegressor(
        candidate.regressor, func=np.negative, inverse_func=np.negative
    )
    return replace(candidate, regressor=negated)
