"""Which candidates enter the contest, in which order, and how they see the runs."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from sklearn.compose import TransformedTargetRegressor

from surrogate_is.surrogates.candidates import (
    Candidate,
    flexible_candidates,
    gated_candidates,
    linear,
    quick_candidates,
    threshold_candidates,
)
from surrogate_is.surrogates.cross_validation import CrossValidation, CVResult, Training, standing
from surrogate_is.surrogates.model import ModelSpec
from surrogate_is.surrogates.scale import TailScale
from surrogate_is.surrogates.selection import Opinion, Selection
from surrogate_is.surrogates.transforms import (
    TRENDS,
    InputTransform,
    LowFidelityFeature,
    OutcomeTransform,
)
from surrogate_is.utils.checks import Floats

# Positive losses that span this factor may be a product, which a logarithm makes a sum.
_PRODUCT_SPAN = 3
# A floor needs this many runs on it, and off it, so that every fold has some.
_RUNS_AT_A_FLOOR = 3
# A useless hint wins half of its close contests by chance, so one must cut the error to this share.
_HINT_LEAD = 0.8


def select(
    training: Training,
    scale: TailScale,
    own: Sequence[Candidate] | None,
    folds: int,
    rng: np.random.Generator,
    last_winner: str | None = None,
) -> Selection:
    """Cross-validate the user's `own` candidates, or else the built-in ones.

    With the name of a `last_winner`, the slow candidates sit out, except for that one.
    """
    cv = CrossValidation(training, scale, folds, own is not None, rng)
    if own is None:
        _hold_built_in(cv, last_winner)
    else:
        own = [_on_own_scale(one, training) for one in own]
        cv.hold(ModelSpec(one, InputTransform("values"), OutcomeTransform()) for one in own)
        if hints := tuple(
            LowFidelityFeature(one, 1, OutcomeTransform(), -np.inf) for one in training.hints
        ):
            _admit(
                cv,
                [
                    ModelSpec(one, InputTransform("values", hints=hints), OutcomeTransform())
                    for one in own
                ],
            )
    return replace(cv.finish(), second_opinions=tuple(_second_opinions(cv)))


def _second_opinions(cv: CrossValidation) -> Iterator[Opinion]:
    """Runs go where the winner sends them, so they seldom show where it is wrong to be calm.

    The hints alone may know of a tail that it does not, and so may a model that ignores them.
    """
    training = cv.training
    if not training.hints:
        return
    hints = (
        LowFidelityFeature.fitted(one, training.features, training.sign, False)
        for one in training.hints
    )
    view, target = (
        InputTransform("nothing", hints=tuple(hints)),
        OutcomeTransform.raw(training.losses),
    )
    alone = CrossValidation(training, cv.scale, cv.n_folds, False, copy.deepcopy(cv.rng))
    alone.hold([ModelSpec(linear(len(view.hints)), view, target)])
    if alone.finish().is_skilled:
        yield alone.opinion_of(alone.ranked()[0])
    if cv.ranked()[0].spec.view.hints:
        yield cv.opinion_of(_best_without_hints(cv))


def _best_without_hints(cv: CrossValidation) -> CVResult:
    return next(entry for entry in cv.ranked() if not entry.spec.view.hints)


def _hold_built_in(cv: CrossValidation, last_winner: str | None) -> None:
    """Quick models on every view, then flexible ones on the view that suited those best."""
    features, losses = cv.training.features, cv.training.losses
    n = len(losses)
    kinds = ["values"]
    if features.scores is not None:
        kinds = (
            ["scores"] if _is_rescaling(features.scores, features.values) else ["scores", *kinds]
        )
    views = [InputTransform.standardised(kind, features) for kind in kinds]
    bounded = losses.clip(min=cv.scale.outlier_bound)
    targets = [OutcomeTransform.raw(bounded)]
    plainest = views[-1], targets[0]
    if features.scores is not None and features.scores.shape[1] >= 2 * TRENDS:
        views.append(InputTransform.standardised("trends", features))
    if np.ptp(losses) > 0 and (
        cv.scale.is_skewed or 0 < _PRODUCT_SPAN * losses.min() < losses.max()
    ):
        targets.append(OutcomeTransform.logarithmic(losses))
    hints = tuple(
        LowFidelityFeature.fitted(hint, features, cv.training.sign, target.floor is not None)
        for hint in cv.training.hints
        for target in targets
    )

    def specs(candidates: Callable[..., Iterable[Candidate]], *ways: Any) -> list[ModelSpec]:
        return [
            ModelSpec(candidate, view, target)
            for view, target in dict.fromkeys(ways)
            for candidate in candidates(n, view(features).shape[1])
        ]

    def hold_slow(entrants: list[ModelSpec]) -> None:
        winner = last_winner and last_winner.partition(" (")[0]
        cv.hold(one for one in entrants if winner in (None, one.candidate.name))

    quick = specs(quick_candidates, *itertools.product(views, targets))
    cv.hold(spec for spec in quick if spec.candidate.name == "linear")
    if not cv.is_settled():
        cv.hold(spec for spec in quick if spec.candidate.name != "linear")
    if hints and not cv.is_settled():
        hinted = [replace(view, hints=hints) for view in [*views, InputTransform("nothing")]]
        if _admit(cv, specs(quick_candidates, *itertools.product(hinted, targets))):
            views += hinted
    if not cv.is_settled():
        _hold_processes(cv, views, targets)
    if not cv.is_settled():
        leader = cv.ranked()[0].spec
        # Thresholds are sharpest in the inputs' own values, however badly smooth models fit those.
        ways = [plainest, *[(leader.view, leader.target)] * (leader.view.kind != "trends")]
        hold_slow(specs(threshold_candidates, *ways))
    at_floor = np.count_nonzero(losses == losses.min())
    if not cv.is_settled() and min(at_floor, n - at_floor) >= _RUNS_AT_A_FLOOR:
        hold_slow(specs(gated_candidates, *((view, targets[0]) for view in views[:2])))
    if not cv.is_settled():
        # A hint that helps a simple model may only distract one that can learn the loss itself.
        leaders = cv.ranked()[0].spec, _best_without_hints(cv).spec
        hold_slow(specs(flexible_candidates, *((one.view, one.target) for one in leaders)))


def _admit(cv: CrossValidation, hinted: list[ModelSpec]) -> bool:
    """Enter these recipes if one clearly leads. If none does, the trial leaves no trace.

    A hint that is right for most runs and far off for a few fails by the root mean square.
    """
    trial = cv.aside()
    trial.hold(hinted)
    is_clear = bool((_errors(trial) < _HINT_LEAD * _errors(cv)).all())
    if is_clear:
        cv.entries = trial.entries
    return is_clear


def _errors(cv: CrossValidation) -> Floats:
    """The mean and the root mean square of the leader's held-out errors."""
    gaps = cv.scale(cv.ranked()[0].predicted) - cv.scale(cv.training.losses)
    return np.array([np.abs(gaps).mean(), np.sqrt(np.mean(gaps**2))])


def _hold_processes(
    cv: CrossValidation, views: list[InputTransform], targets: list[OutcomeTransform]
) -> None:
    """Each view under the leading target, and then the other targets under the best view."""
    first = cv.ranked()[0].spec.target
    entries = [cv.fit_process(view, first) for view in views]
    view = min(entries, key=standing).spec.view
    others = [target for target in targets if target != first]
    cv.entries += entries + [cv.fit_process(view, target) for target in others]


def _is_rescaling(scores: Floats, values: Floats) -> bool:
    """Whether the values are only the scores in other units, and so no second view."""
    if scores.shape != values.shape or not np.ptp([scores, values], axis=1).all():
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
