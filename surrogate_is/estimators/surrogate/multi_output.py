"""One study for the measures of several outputs: they share the runs, and take turns to aim."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from surrogate_is.engine.outputs import joined, placed, rounds_of, was_aimed_at
from surrogate_is.engine.plan import Plan, Task, calls_in
from surrogate_is.engine.population import with_row_masses
from surrogate_is.engine.reweighting import Reweighting
from surrogate_is.estimators.surrogate.analysis.attribution import guess
from surrogate_is.estimators.surrogate.analysis.proxies import own_figures
from surrogate_is.estimators.surrogate.analysis.refit import Refit
from surrogate_is.estimators.surrogate.analysis.what_if import reguessed
from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.estimators.surrogate.plan import SurrogatePlan, pool_effort
from surrogate_is.estimators.surrogate.training.learner import LEAST_TRAINING_RUNS
from surrogate_is.inputs.table import ScenarioTable
from surrogate_is.measures.base import Measure, Output
from surrogate_is.results.context import ProxyCheck
from surrogate_is.results.evaluation import estimate_from
from surrogate_is.results.result import Result, add_guesser, unaimed
from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.samples.sample import Sample
from surrogate_is.store.ledger import Batch, Round
from surrogate_is.surrogates.transforms import Features

# Fewer runs than this in an output's part of a round could not show their own error.
_LEAST_PART = 2


class OutputsPlan(Plan):
    """Each output has a surrogate that learns from every run, and a part of each round."""

    def __init__(self, task: Task, plan_for: Callable[[Task], SurrogatePlan]) -> None:
        super().__init__(task)
        self.plans = {output: plan_for(one) for output, one in task.by_output().items()}
        self.leader = self.plans.get(task.total) or next(iter(self.plans.values()))
        self._refits: tuple[int, dict[Output, Refit]] = (-1, {})

    def can_learn(self, rounds: Sequence[Round], budget: int) -> bool:
        return all(plan.can_learn(rounds, budget) for plan in self.plans.values())

    def batch_sizes(self, spent: int, rounds_done: int, budget: int) -> list[int]:
        return self.leader.batch_sizes(spent, rounds_done, budget)

    def next_stop(self, spent: int, budget: int) -> int:
        return self.leader.next_stop(spent, budget)

    def propose(self, rounds: Sequence[Round], budget: int, rng: np.random.Generator) -> Batch:
        n, total = self.batch_sizes(calls_in(rounds), len(rounds), budget)[0], self.task.total
        points = np.empty((0, self.task.inputs.dimension))
        if not self.can_learn(rounds, budget) or self.leader.is_census(budget):
            return self._finished(self.leader.search(self._of(rounds, self.leader), n, rng))
        outputs, streams, parts = list(self.plans), self._streams(rng), {}
        # Where a round is too small for all, those that have waited longest go first.
        turns = max(min(len(outputs), n // _LEAST_PART), 1)
        for turn in range(turns):
            output = outputs[(len(rounds) * turns + turn) % len(outputs)]
            plan, size = self.plans[output], n * (turn + 1) // turns - len(points)
            own = self._of(rounds, plan)
            part = plan.choose(own, budget, size, points, len(outputs), streams[output])
            points = np.vstack([points, part.points[-size:]])
            parts[output] = part, len(points)
        whole = {output: placed(part, points, end) for output, (part, end) in parts.items()}
        return self._finished(joined(points, whole, total))

    def design(self, rounds: Sequence[Round], budget: int, rng: np.random.Generator) -> Design:
        """That of the total, or else of the first output."""
        stream = self._streams(rng)[self.leader.task.total]
        return self.leader.design(self._of(rounds, self.leader), budget, stream)

    def is_guided(self, rounds: Sequence[Round]) -> bool:
        """Whether a surrogate was behind the last round."""
        return bool(rounds and self._of(rounds[-1:], self.leader)[0].batch.notes)

    def sample_of(self, rounds: Sequence[Round], output: Output) -> Sample:
        task = self.task.by_output().get(output) or replace(self.task, measures=())
        return self.leader.sample_for(rounds_of(rounds, output, self.task.total), task)

    def reweighted(
        self, rounds: Sequence[Round], reweighting: Reweighting, entropy: int
    ) -> dict[Output, Sample]:
        samples, plan = {}, self.leader
        for output, refit in self.refits(rounds, entropy).items():
            if isinstance(self.sample_of(rounds, output), CorrectedSample) and refit.audits():
                effort = plan.pool_scale * pool_effort(calls_in(rounds))
                anew = reguessed(refit, reweighting, effort, plan.sampler)
                samples[output] = plan.sample_for(anew, refit.task)
        for output in {self.task.total, *self.plans} - set(samples):
            samples[output] = reweighting.applied_to(self.sample_of(rounds, output).runs_alone())
        return samples

    def guesses(self, rng: np.random.Generator) -> dict[Measure, float]:
        task, samples = self.task, {}
        for output, plan in self.plans.items():
            if plan.learner.n_given < LEAST_TRAINING_RUNS:
                return {}
            design = plan.design([], 1, rng)
            losses = plan.task.sign * design.errors.losses(design.pool.latents.ravel())
            samples[output] = Sample.independent(losses, design.pool.masses)
        return {
            one: estimate_from(one, samples[one.split(task.tail)[1]], 0.95, task.tail).value
            for one in task.measures
        }

    def warnings(self, rounds: Sequence[Round]) -> Iterable[str]:
        for output, plan in self.plans.items():
            own = self._of(rounds, plan)
            prefix = "" if output.name is None else f"For the output {output.name!r}: "
            yield from (prefix + warning for warning in plan.warnings(own))
            if not was_aimed_at(own):
                yield unaimed(output)

    def annotate(self, result: Result, rounds: Sequence[Round], entropy: int) -> None:
        for output, refit in self.refits(rounds, entropy).items():
            add_guesser(result, output, partial(guess, refit))
        if (proxy := self.leader.learner.proxy) is not None:
            sample = result.sample
            at_runs = proxy(Features(self.task.inputs, None, sample.inputs, sample.points))
            result._proxy = ProxyCheck(self._proxy_figures, at_runs)

    def refits(self, rounds: Sequence[Round], entropy: int) -> dict[Output, Refit]:
        """They are kept while the runs stay the same, since each may come to hold a surrogate."""
        known = sum(int(np.isfinite(one.losses).sum()) for one in rounds)
        if self._refits[0] != known:
            views = {output: list(self._of(rounds, plan)) for output, plan in self.plans.items()}
            refits = {o: Refit(self.plans[o].learner, views[o], entropy) for o in views}
            self._refits = known, refits
        return self._refits[1]

    @cached_property
    def _proxy_figures(self) -> dict[Measure, float]:
        assert self.leader.learner.proxy is not None
        return own_figures(self.leader.learner.proxy, self.task)

    def _streams(self, rng: np.random.Generator) -> dict[Output, np.random.Generator]:
        streams = rng.spawn(len(self.plans)) if len(self.plans) > 1 else [rng]
        return dict(zip(self.plans, streams, strict=True))

    def _of(self, rounds: Sequence[Round], plan: SurrogatePlan) -> Sequence[Round]:
        return rounds_of(rounds, plan.task.total, self.task.total)

    def _finished(self, batch: Batch) -> Batch:
        if not isinstance(table := self.task.inputs, ScenarioTable):
            return batch
        parts = {key: with_row_masses(part, table) for key, part in batch.parts.items()}
        return replace(with_row_masses(batch, table), parts=parts)
