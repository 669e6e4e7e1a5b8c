"""A study's measures under another law of its inputs, with or without further runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogate_is.engine.combining import every_run
from surrogate_is.engine.driver import Driver, one_thread
from surrogate_is.engine.plan import Plan, calls_in, result_of
from surrogate_is.engine.reweighting import Reweighting
from surrogate_is.inputs.table import ScenarioTable, rows_at
from surrogate_is.measures.base import Output
from surrogate_is.results.estimate import Estimate
from surrogate_is.results.result import Result
from surrogate_is.samples.sample import Sample
from surrogate_is.simulators.runs import Runs
from surrogate_is.store.ledger import Batch, Ledger, Round

_ASK_FOR_CALLS = "Give the what-if runs of its own, such as calls=50."


class FurtherPlan(Plan):
    """A what-if's own runs, chosen by a plan for its law, after the study's `earlier` rounds."""

    def __init__(self, plan: Plan, earlier: Sequence[Round], reweighting: Reweighting) -> None:
        super().__init__(plan.task)
        self.plan, self.earlier, self.reweighting = plan, earlier, reweighting
        self.obstacle = reweighting.obstacle(earlier)

    def most_calls(self, rounds: Sequence[Round]) -> int | None:
        """For a table, the rows that the study has left unvalued."""
        table = self.task.inputs
        if not isinstance(table, ScenarioTable):
            return None
        return table.n_possible - calls_in(self._valued(rounds))

    def propose(self, rounds: Sequence[Round], budget: int, rng: np.random.Generator) -> Batch:
        valued = self._valued(rounds)
        start = calls_in(valued)
        return self.plan.propose(_after(valued, rounds, start), budget + start, rng)

    def summarise(self, rounds: Sequence[Round]) -> Result:
        earlier = self._valued(rounds)
        if not (self.obstacle or self.reweighting.shares_rows):
            # Where no surrogate has skill, the study's plain runs are worth as much as new ones.
            plain = [one for one in self.earlier if not one.batch.pool_shifts.size]
            earlier = [self.reweighting.applied(one) for one in plain if one.batch.precision]
            earlier = [] if earlier and self.reweighting.dominance(plain) else earlier
            earlier = [self.reweighting.relabelled(one) for one in earlier]
        result = self.plan.summarise(_after(earlier, rounds, calls_in(self.earlier)))
        result.n_calls = calls_in(self.earlier) + calls_in(rounds)
        return result

    def _valued(self, rounds: Sequence[Round]) -> list[Round]:
        """The study's rows of the same table, as one round. None of them is valued again."""
        table = self.task.inputs
        if not (self.reweighting.shares_rows and isinstance(table, ScenarioTable)):
            return []
        runs = every_run(self.earlier)
        rows, own = rows_at(runs.points), [rows_at(one.batch.points) for one in rounds]
        kept = (table.masses[rows] > 0) & ~np.isin(rows, np.concatenate([[], *own]))
        if not kept.any():
            return []
        runs = runs._take(kept)
        batch = replace(Batch.training(runs.points), row_masses=table.masses[rows[kept]])
        made = Runs(np.arange(len(runs)), runs.inputs, runs.seed, runs.names, runs.ids, runs.codes)
        lines = np.column_stack(list(runs.lines.values())) if runs.lines else None
        return [Round(0, batch, made, runs.losses, {}, lines, tuple(runs.lines))]


def answer(study: Driver, further: Driver) -> Result:
    """From the what-if's own runs if they are all made, and otherwise from the study's."""
    if further.budget and further.complete:
        result = further.result()
    else:
        result = _from_the_same_runs(study, further.plan)
        if further.budget:
            result.warnings.append(
                f"The what-if's {further.budget:,} calls have not been made, so this is from the "
                "study's runs alone. Running the study with its simulator makes them."
            )
    if not (study.complete or study.may_stop_early):
        result.warnings.append(
            f"The study has made only {study.n_calls:,} of its {study.budget:,} calls. Finish it "
            "first, for a more precise what-if."
        )
    result.warnings = list(dict.fromkeys([*result.warnings, *study.remarks()]))
    result._summed = study.ledger.line_names or ()
    return result


def _from_the_same_runs(study: Driver, plan: Plan) -> Result:
    rounds = study.ledger.finished_rounds
    assert isinstance(plan, FurtherPlan)
    with one_thread():
        if plan.obstacle:
            result = _guess_alone(plan, calls_in(rounds), plan.obstacle, study.ledger.entropy)
        else:
            samples = study.plan.reweighted(rounds, plan.reweighting, study.ledger.entropy)
            result = _corrected(plan, study.plan, rounds, samples)
        # Any runs that the what-if has made play no part in this.
        return Driver(
            plan, Ledger(0, False, False), None, 0, study.method, study.branches
        ).with_context(result)


def _corrected(
    plan: FurtherPlan, study: Plan, rounds: Sequence[Round], samples: dict[Output, Sample]
) -> Result:
    result = result_of(plan.task, samples, calls_in(rounds), study.warnings(rounds))
    trouble = None if result.sample.is_whole else plan.reweighting.dominance(rounds)
    if not trouble and any(np.isinf(one.high - one.low) for one in result.values()):
        trouble = "too few of them lie in its tail"
    if trouble:
        result.warnings.insert(
            0,
            f"The study's runs cannot speak for this law: {trouble}. The values may be far off, "
            f"and the intervals too narrow. {_ASK_FOR_CALLS}",
        )
    return result


def _guess_alone(plan: FurtherPlan, n_calls: int, obstacle: str, entropy: int) -> Result:
    task = plan.task
    guesses = plan.plan.guesses(np.random.default_rng([entropy, 3]))
    warning = (
        f"The study's runs cannot speak for this law: {obstacle}. "
        + ("The values are a surrogate's guess, which no run has checked. " if guesses else "")
        + _ASK_FOR_CALLS
    )
    estimates = [
        Estimate(
            one, guesses.get(one, np.nan), np.inf, -np.inf, np.inf, task.confidence, (warning,)
        )
        for one in task.measures
    ]
    return Result(estimates, None, n_calls=n_calls, confidence=task.confidence, tail=task.tail)


def _after(earlier: Sequence[Round], rounds: Sequence[Round], start: int) -> list[Round]:
    """Both, with the ids of `rounds` counted on from `start`."""
    moved = (replace(one, runs=replace(one.runs, run_id=one.runs.run_id + start)) for one in rounds)
    return [*earlier, *moved]
