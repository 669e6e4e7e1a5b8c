"""The plan of `SurrogateIS`: pivots, lessons that teach the surrogate, and audits that count."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace

import numpy as np

from surrogate_is.engine.plan import Task, calls_in, warnings_about_constancy
from surrogate_is.estimators.surrogate.design.active_learning import training_points
from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.estimators.surrogate.design.pools import most_runs
from surrogate_is.estimators.surrogate.design.sampling_round import sampling_round
from surrogate_is.estimators.surrogate.notes import Notes
from surrogate_is.estimators.surrogate.schedule import MANY_RUNS, Schedule
from surrogate_is.estimators.surrogate.training.learner import LEAST_TRAINING_RUNS, Learner
from surrogate_is.estimators.surrogate.weights import weighted_sample, worth_per_run
from surrogate_is.proposals.normals import ScaledNormal, normal_score
from surrogate_is.samples.sample import Sample
from surrogate_is.store.ledger import Batch, Round
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.checks import Floats

# The widened law's share of a plain round that looks for the tail, and of one that has given up.
_SEARCHING, _RESIGNED = 0.5, 0.02
# A run from the widened law is worth about this much less than a crude one, if nothing is learnt.
_WIDENED_LOSS = 0.6
# With fewer runs than this, a surrogate cannot yet tell noise from its own ignorance.
_FEW_RUNS = 60
# Fewer runs than this off a flat loss cannot trace the edge of the tail.
_FEW_OTHERS = 10
# A study of this budget gets a full pool. A smaller one needs less, but gets at least a quarter.
_FULL_POOL_BUDGET = 600
_LEAST_EFFORT = 0.25


class SurrogatePlan:
    """For one output. Each round that counts is a valid sample, whatever the surrogate."""

    def __init__(
        self, learner: Learner, most_rounds: int | None, sampler: str, pool_scale: float
    ) -> None:
        self.task = learner.task
        self.learner, self.sampler, self.pool_scale = learner, sampler, pool_scale
        dimension = self.task.inputs.dimension
        self.schedule = Schedule(dimension, learner.n_given, most_rounds, most_runs(dimension))
        self._design: tuple[tuple[int, bool], Design] | None = None

    def can_learn(self, rounds: Sequence[Round], budget: int) -> bool:
        """Whether there are enough losses to choose a surrogate."""
        known = self.learner.n_given + sum(np.isfinite(one.losses).sum() for one in rounds)
        return bool(known >= (LEAST_TRAINING_RUNS if rounds else self.schedule.pivots(budget)))

    def is_census(self, budget: int) -> bool:
        """Whether the budget covers every outcome, so that there is nothing to choose."""
        return False

    def batch_sizes(self, spent: int, rounds_done: int, budget: int) -> list[int]:
        return self.schedule.sizes(budget, spent, rounds_done)

    def next_stop(self, spent: int, budget: int) -> int:
        return self.schedule.next_stop(spent, budget)

    def search(self, rounds: Sequence[Round], n: int, rng: np.random.Generator) -> Batch:
        """Pivots. Past the first round, they are needed only if nearly all of those failed."""
        return self._plain(rounds, n, _SEARCHING, np.empty((0, self.task.inputs.dimension)), rng)

    def choose(
        self,
        rounds: Sequence[Round],
        budget: int,
        n: int,
        taken: Floats,
        n_outputs: int,
        rng: np.random.Generator,
    ) -> Batch:
        """This output's `n` runs of the next round, in which other outputs have `taken` points."""
        spent = calls_in(rounds)
        after = spent + self.batch_sizes(spent, len(rounds), budget)[0]
        design = self.design(rounds, budget, rng)
        notes = Notes.of(design, spent + self.learner.n_given)
        selection, is_last = design.selection, after == budget
        if not is_last and self._is_worth_training(selection, rounds, after / n_outputs):
            failed = [one.batch.points[np.isnan(one.losses)] for one in rounds]
            batch = Batch.training(training_points(design, n, [*failed, taken], rng))
        elif not selection.is_skilled:
            # Early on, or where the losses are mostly alike, there is more to find farther out.
            is_hopeful = is_flat(selection.losses) or after <= min(budget / 2, _FEW_RUNS)
            batch = self._plain(rounds, n, _SEARCHING if is_hopeful else _RESIGNED, taken, rng)
        else:
            # Earlier audits count for less in the estimate, so their pools can be smaller.
            effort = pool_effort(budget + self.learner.n_given) * (
                1.0 if is_last else (n / budget) ** 2
            )
            batch, gain = self._audit(design, n, self.pool_scale * effort, taken, rng)
            worth = worth_per_run(rounds, gain, notes.learnt_from, selection.noise_share)
            batch = replace(batch, precision=n * worth)
        return replace(batch, notes=asdict(notes) | batch.notes)

    def design(self, rounds: Sequence[Round], budget: int, rng: np.random.Generator) -> Design:
        """The surrogate and proposal that `rounds` lead to, given the next round's generator."""
        # A child generator, so that the parent's draws do not depend on whether this is cached.
        rng = rng.spawn(1)[0]
        # Once a surrogate has skill, the whole field competes only every other round, and the last.
        notes = Notes.of_last(rounds)
        is_brief = len(rounds) % 2 == 0 and notes is not None and notes.guided
        is_brief &= len(self.batch_sizes(calls_in(rounds), len(rounds), budget)) > 1
        if self._design is None or self._design[0] != (len(rounds), is_brief):
            selection = self.learner.learn(rounds, is_brief, rng)
            self._design = (len(rounds), is_brief), self._build(selection, rounds, rng)
        return self._design[1]

    def sample_for(self, rounds: Sequence[Round], task: Task) -> Sample:
        """The weighted runs, for a task of the output that these rounds bear on."""
        return weighted_sample(rounds, task)

    def warnings(self, rounds: Sequence[Round]) -> Iterable[str]:
        yield from warnings_about_constancy(rounds)
        notes = Notes.of_last([max(rounds, key=lambda one: one.batch.precision)])
        losses = np.concatenate([one.losses[~np.isnan(one.losses)] for one in rounds])
        others = np.count_nonzero(losses != np.median(losses))
        if is_flat(losses) and 0 < others < _FEW_OTHERS:
            yield (
                f"Nearly all runs gave one loss, and the {others} that did not are too few to show "
                "where the tail begins, so the interval may understate the risk. Raise the budget, "
                "or have the simulator return its margin before that is floored or made a flag."
            )
        elif notes and not notes.guided:
            yield (
                f"The surrogate has no skill: its held-out ranking scores {notes.skill:.2f}, "
                "where 1 is perfect. The estimate is valid, but no more precise than crude Monte "
                "Carlo. Make the simulator's main sources of noise inputs, raise the budget, or "
                "pass surrogates that suit the model."
            )

    def _is_worth_training(
        self, selection: Selection, rounds: Sequence[Round], runs_after: float
    ) -> bool:
        """Whether the next runs will do more by teaching than by counting."""
        if runs_after > MANY_RUNS:
            return False
        if selection.is_skilled:
            return self._is_learning(selection) or runs_after <= _FEW_RUNS
        # A few runs off a flat loss show no skill, but are a lead to follow while it yields more.
        is_cold = (
            bool(rounds) and rounds[-1].batch.is_training and not np.ptp(rounds[-1].losses) > 0
        )
        return is_flat(selection.losses) and bool(np.ptp(selection.losses)) and not is_cold

    def _is_learning(self, selection: Selection) -> bool:
        """Noise is averaged and not learnt."""
        return selection.noise_share < 0.5

    def _build(
        self, selection: Selection, rounds: Sequence[Round], rng: np.random.Generator
    ) -> Design:
        return Design.build(selection, self.task.upper_measures, self._widened(rounds), rng)

    def _audit(
        self, design: Design, n: int, effort: float, taken: Floats, rng: np.random.Generator
    ) -> tuple[Batch, float]:
        return sampling_round(design, n, effort, self.sampler, rng)

    def _plain(
        self, rounds: Sequence[Round], n: int, share: float, taken: Floats, rng: np.random.Generator
    ) -> Batch:
        """Sobol points, `share` of them from the widened law."""
        points, weights = self._widened(rounds).draw_blend(n, share, rng)
        return Batch.independent(points, weights, n * (1 - _WIDENED_LOSS * share))

    def _widened(self, rounds: Sequence[Round]) -> ScaledNormal:
        return ScaledNormal.reaching(self.task.inputs.dimension, self._deepest_score(rounds))

    def _deepest_score(self, rounds: Sequence[Round]) -> float:
        """That of the deepest measure, as the last surrogate judged it."""
        notes = Notes.of_last(rounds)
        deepest = min(
            one.tail_probability(notes.distribution if notes else None)
            for one in self.task.upper_measures
        )
        return normal_score(deepest)


def pool_effort(budget: int) -> float:
    """The share of a full pool that the last audit of a study gets."""
    return min(max(budget / _FULL_POOL_BUDGET, _LEAST_EFFORT), 1.0)


def is_flat(losses: Floats) -> bool:
    """Whether most runs gave one loss."""
    return bool(np.mean(losses == np.median(losses)) > 0.5)
