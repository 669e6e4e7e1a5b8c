"""The plan of `SurrogateIS` on a scenario table, whose rows are each valued once at most."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import stats

from surrogate_is.engine.plan import Task, calls_in
from surrogate_is.engine.population import draw_distinct, open_rows, plain_batch, table_sample
from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.estimators.surrogate.design.table import RowDesign, widened_ratios
from surrogate_is.estimators.surrogate.design.table_round import RowAudit
from surrogate_is.estimators.surrogate.plan import SurrogatePlan, is_flat
from surrogate_is.estimators.surrogate.weights import calibrated
from surrogate_is.inputs.table import ScenarioTable
from surrogate_is.samples.sample import Sample
from surrogate_is.store.ledger import Batch, Round
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.checks import Floats

# An audit of a table has no pool to pay for, and teaches nearly as well as a lesson. So a lesson's
# runs, which do not count, pay only while the squared error falls as this power of the runs.
_LESSON_PACE = 2.0


class TablePlan(SurrogatePlan):
    """Lessons count here too, since a valued row is known exactly from then on."""

    @property
    def table(self) -> ScenarioTable:
        assert isinstance(self.task.inputs, ScenarioTable)
        return self.task.inputs

    def is_census(self, budget: int) -> bool:
        return budget >= self.table.n_possible

    def batch_sizes(self, spent: int, rounds_done: int, budget: int) -> list[int]:
        if self.is_census(budget):
            return [budget - spent] * (spent < budget)
        return super().batch_sizes(spent, rounds_done, budget)

    def sample_for(self, rounds: Sequence[Round], task: Task) -> Sample:
        return calibrated(table_sample(rounds), task)

    def warnings(self, rounds: Sequence[Round]) -> Iterable[str]:
        return () if self.is_census(calls_in(rounds)) else super().warnings(rounds)

    def _is_learning(self, selection: Selection) -> bool:
        return selection.pace > _LESSON_PACE

    def _build(
        self, selection: Selection, rounds: Sequence[Round], rng: np.random.Generator
    ) -> Design:
        return RowDesign.of_table(self.table, selection, self.task.upper_measures, rounds, rng)

    def _audit(
        self, design: Design, n: int, effort: float, taken: Floats, rng: np.random.Generator
    ) -> tuple[Batch, float]:
        assert isinstance(design, RowDesign)
        return RowAudit(design, n, taken).draw(rng)

    def _plain(
        self, rounds: Sequence[Round], n: int, share: float, taken: Floats, rng: np.random.Generator
    ) -> Batch:
        """Random rows, but for a `share` that are far out.

        A flat loss cannot test a proxy, so then half as many more are rows that the proxy fears.
        """
        table, proxy = self.table, self.learner.proxy
        rows = open_rows(table, [taken, *(one.batch.points for one in rounds)])
        ratios = widened_ratios(table, self._deepest_score(rounds))[rows]
        sizes = table.masses[rows] * np.exp(ratios - ratios.max())
        picked = rows[draw_distinct(sizes, min(round(n * share), n - 1), rng)]
        losses = np.concatenate([[], *(one.losses[~np.isnan(one.losses)] for one in rounds)])
        if proxy is not None and proxy.by_row is not None and len(losses) and is_flat(losses):
            rest, count = rows[~np.isin(rows, picked)], min(len(picked), n - len(picked)) // 2
            # Evenly over the logarithm of the rank, so over tail probabilities of every size.
            sizes = 1 / stats.rankdata(-self.task.sign * proxy.by_row[rest])
            picked = np.append(picked, rest[draw_distinct(sizes, count, rng)])
        return plain_batch(table, rows, n - len(picked), picked, rng)
