"""The plan of `SurrogateIS`: pivots, then rounds that each learn from all the runs before."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_is.checks import Floats
from surrogate_is.estimators.plan import Plan, Task, calls_in
from surrogate_is.estimators.surrogate.design import POINTS_PER_RUN, Design, normal_score
from surrogate_is.proposals.normals import Widened
from surrogate_is.samples.law import Law
from surrogate_is.store.ledger import Batch, Round
from surrogate_is.surrogates.candidates import Candidate
from surrogate_is.surrogates.scale import TailScale
from surrogate_is.surrogates.selection import Training, select
from surrogate_is.surrogates.views import Features

_LEAST_PIVOTS = 20
_LEAST_ROUND = 10
_LARGEST_ROUND = 10_000
_MOST_TRAINING_RUNS = 5000
# Precision per run, in crude runs, of a sample that is half from the widened law.
_PIVOT_WORTH = 0.7
_MOST_DISAGREEMENT = 0.7


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked options. `given` holds the inputs and outputs of runs that the user brought."""

    candidates: list[Candidate] | None
    folds: int
    sampler: str
    pool_scale: float
    given: tuple[Floats, Floats] | None


class SurrogatePlan(Plan):
    """Each round is a valid weighted sample of its own, whatever the surrogate behind it."""

    interpolates = True

    def __init__(self, task: Task, settings: Settings) -> None:
        super().__init__(task)
        self.settings = settings
        self.n_given = 0 if settings.given is None else len(settings.given[1])
        deepest = min(measure.depth() for measure in task.upper_measures)
        self.widened = Widened.reaching(task.inputs.dimension, normal_score(deepest))
        self._design: tuple[int, Design] | None = None

    def pivots_needed(self, budget: int) -> int:
        """A fifth of a small budget and less of a large one, less the user's own runs."""
        enough = max(200, 4 * self.task.inputs.dimension, min(budget // 20, 500))
        wanted = min(max(budget // 5, _LEAST_PIVOTS), enough)
        return 0 if self.n_given >= wanted else max(wanted - self.n_given, _LEAST_ROUND)

    def can_learn(self, rounds: Sequence[Round], budget: int) -> bool:
        """Whether there are enough losses to choose a surrogate."""
        if not rounds:
            return not self.pivots_needed(budget)
        return self.n_given + sum(np.isfinite(one.losses).sum() for one in rounds) >= _LEAST_ROUND

    def propose(self, rounds: Sequence[Round], budget: int, rng: np.random.Generator) -> Batch:
        if not self.can_learn(rounds, budget):
            # Past the first round, this is because nearly all of the pivots failed.
            pivots = min(max(self.pivots_needed(budget), _LEAST_ROUND), budget - calls_in(rounds))
            points, weights = self.widened.draw_blend(pivots, 0.5, rng)
            return Batch.independent(points, weights, _PIVOT_WORTH * pivots)

        design, spent = self.design(rounds, rng), calls_in(rounds)
        selection, n = design.selection, self._round_size(spent, budget)
        notes = {
            "surrogate": selection.surrogate.name,
            "skill": selection.skill,
            "guided": bool(selection.is_skilled),
            "disagreement": design.mixture.disagreement(design.deepest_score),
            "learnt_from": spent + self.n_given,
            "regularity": design.forecast.regularity,
            "gain": 1.0,
        }
        if not selection.is_skilled or n < _LEAST_ROUND:
            # Where the losses are mostly alike, the rare ones are still to be found farther out.
            flat = np.mean(selection.targets == np.median(selection.targets)) > 0.5
            points, weights = self.widened.draw_blend(n, 0.5 if flat else 0.02, rng)
            return Batch.independent(points, weights, n * (_PIVOT_WORTH if flat else 1.0), notes)
        is_last = spent + n == budget
        # Earlier rounds count for less in the estimate, so their pools can be smaller.
        effort = self.settings.pool_scale * (1.0 if is_last else ((spent + n) / budget) ** 2 / 2)
        choice, notes["gain"] = design.choose(n, is_last, effort, self.settings.sampler, rng)
        prospects = design.forecast.slips.prospects(selection.surrogate.severity(choice.points))
        return Batch(*choice, n * _worth_per_run(rounds, notes), notes, prospects)

    def design(self, rounds: Sequence[Round], rng: np.random.Generator) -> Design:
        """The surrogate and proposal that `rounds` lead to, given the next round's generator."""
        # A child generator, so that the parent's draws do not depend on whether this is cached.
        rng = rng.spawn(1)[0]
        if self._design is None or self._design[0] != len(rounds):
            measures, (training, law) = self.task.upper_measures, self._training(rounds, rng)
            scale = TailScale(training.losses, law, [measure.depth(law) for measure in measures])
            selection = select(training, scale, self.settings.candidates, self.settings.folds, rng)
            self._design = len(rounds), Design.build(selection, measures, self.widened, rng)
        return self._design[1]

    def doubts(self, rounds: Sequence[Round]) -> Iterable[str]:
        yield from super().doubts(rounds)
        notes = max(rounds, key=lambda one: one.batch.precision).batch.notes
        if "guided" not in notes:
            return
        if not notes["guided"]:
            yield (
                f"The surrogate has no skill: its held-out ranking scores {notes['skill']:.2f}, "
                "where 1 is perfect. The estimate is valid, but no more precise than crude Monte "
                "Carlo. Make the simulator's main sources of noise inputs, raise the budget, or "
                "pass surrogates that suit the model."
            )
        elif notes["disagreement"] > _MOST_DISAGREEMENT:
            yield (
                "The Markov chains disagree on the size of the tail, by a factor of about "
                f"{np.exp(notes['disagreement']):.1f}, so part of it may have been missed. Repeat "
                "with another random_state and compare, or pass smoother surrogates."
            )

    def _round_size(self, spent: int, budget: int) -> int:
        """Rounds end at the budget, at 60% of it, and then at each half of the next end."""
        end, earlier = budget, budget * 3 // 5
        while earlier >= 1.6 * (spent + self.n_given) and earlier - spent >= 2 * _LEAST_ROUND:
            end, earlier = earlier, earlier // 2
        most = min(_LARGEST_ROUND, 10**8 // (POINTS_PER_RUN * self.task.inputs.dimension))
        parts = -(-(end - spent) // most)
        return (end - spent) // parts

    def _training(self, rounds: Sequence[Round], rng: np.random.Generator) -> tuple[Training, Law]:
        """Every run so far, and the law of the loss as far as it is known."""
        task, given = self.task, self.settings.given
        parts: list[tuple[Any, Floats, Floats]]
        parts = [(task.inputs._scores(r.batch.points), r.runs.inputs, r.losses) for r in rounds]
        weights = [one.batch.precision * one.batch.weights for one in rounds]
        if given is not None:
            parts.append((Features.at_values(task.inputs, given[0]).scores, *given))
            # How the user's runs were drawn is unknown, so they describe the law only at first.
            weights.append(np.full(self.n_given, 1e-12 if rounds else 1.0))
        scores, values, outputs = zip(*parts, strict=True)
        losses, masses = task.sign * np.concatenate(outputs), np.concatenate(weights)
        known = np.flatnonzero(~np.isnan(losses))
        law = Law(losses[known], masses[known] / masses[known].sum())
        rows = rng.permutation(known)[:_MOST_TRAINING_RUNS]
        all_scores = None if scores[-1] is None else np.vstack(scores)[rows]
        features = Features(task.inputs, all_scores, np.vstack(values)[rows])
        return Training(features, losses[rows], task.sign), law


def _worth_per_run(rounds: Sequence[Round], notes: dict[str, Any]) -> float:
    """What one run of a new round counts for beside those of earlier rounds.

    Forecasts are too hopeful before a surprise is found, and a surrogate that has seen more is
    not worse. So the worth never falls, and it grows with the runs learnt from, slowly if the
    errors are mere noise and fast if they are surprises.
    """
    guided = [one.batch for one in rounds if one.batch.notes.get("gain", 1.0) != 1.0]
    if not guided:
        return max(notes["gain"], 1.0) ** 1.5
    last = guided[-1]
    rate = 2.5 - 2.3 * min(notes["regularity"], last.notes["regularity"])
    growth = (notes["learnt_from"] / last.notes["learnt_from"]) ** rate
    improvement = min(notes["gain"] / last.notes["gain"], 100)
    return float(last.precision / len(last.weights) * growth * max(improvement, 1))
