"""A study's runs under another law of the inputs, and whether they can speak for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from surrogate_is.inputs import Inputs
from surrogate_is.inputs.ratios import NoRatio, log_ratio, recoded
from surrogate_is.inputs.table import ScenarioTable, rows_at
from surrogate_is.samples.sample import NOT_DRAWN, Sample
from surrogate_is.store.ledger import Round
from surrogate_is.utils.checks import Floats

# A ratio past this would overflow when squared, and says no more than one that is infinite.
_LARGEST_LOG_RATIO = 200.0
# Runs that count as fewer than this under the other law cannot show their own error.
_FEW_RUNS = 10
# Draws that look for a part of the other law which no run could have met.
_PROBES = 5000
_MOST_PROBED_VALUES = 10**6
_WIDENING = 1.5


@dataclass(frozen=True, eq=False)
class Reweighting:
    """From the law that the runs were made under to a `new` one, of the same inputs in order."""

    old: Inputs
    new: Inputs

    @cached_property
    def shares_rows(self) -> bool:
        """Whether both are one table, with other weights."""
        old, new = self.old, self.new
        return (
            isinstance(old, ScenarioTable)
            and isinstance(new, ScenarioTable)
            and np.array_equal(old.values, new.values)
        )

    def obstacle(self, rounds: Sequence[Round]) -> str | None:
        """Why these runs cannot speak for the new law at all, if so."""
        old, new = self.old, self.new
        if isinstance(old, ScenarioTable) and isinstance(new, ScenarioTable) and self.shares_rows:
            is_beyond = new.masses[old.masses == 0] > 0
        elif isinstance(old, ScenarioTable) or isinstance(new, ScenarioTable):
            return "its scenarios are not the rows that the runs were drawn from"
        else:
            try:
                # Widened, so that a support which is only a little larger is seen too.
                is_beyond = np.isposinf(self._log_ratios_under_new(_WIDENING))
                for one in rounds:
                    self.ratios(one)
            except NoRatio as error:
                return str(error)
        return "it reaches beyond the support of the law that they had" if is_beyond.any() else None

    def applied_to(self, sample: Sample) -> Sample:
        """A sample with no guess, with weights for the new law."""
        ratios = self._ratios(sample.points, sample.inputs)
        masses = sample.row_masses * ratios if sample.row_masses.size else sample.row_masses
        return replace(sample, weights=sample.weights * ratios, row_masses=masses)

    def ratios(self, one: Round) -> Floats:
        """How many times likelier each run is under the new law."""
        return self._ratios(one.batch.points, one.runs.inputs)

    def applied(self, one: Round) -> Round:
        """The round with weights for the new law, and without a guess, which was for the old."""
        batch, ratios = one.batch, self.ratios(one)
        batch = replace(
            batch,
            weights=batch.weights * ratios,
            pool_shifts=batch.pool_shifts * ratios[:, None],
            row_masses=batch.row_masses * ratios if batch.row_masses.size else batch.row_masses,
            slips=np.empty((0, 0)),
            control_variate=None,
            notes={},
            parts={},
        )
        return replace(one, batch=batch)

    def relabelled(self, one: Round) -> Round:
        """The round with the new law's numbers for categories. Its points are unknown."""
        values = recoded(one.runs.inputs, self.old.codes, self.new)
        runs = replace(one.runs, inputs=np.nan_to_num(values), codes=dict(self.new.codes))
        points = np.full((len(values), self.new.dimension), np.nan)
        return replace(one, runs=runs, batch=replace(one.batch, points=points))

    def dominance(self, rounds: Sequence[Round]) -> str | None:
        """Says so if the runs that count are worth only a few under the new law."""
        shares = np.concatenate(
            [(one.batch.weights > 0) * one.batch.precision / len(one.losses) for one in rounds]
        )
        if not shares.any():  # A table's plain rounds have no weights of their own.
            shares = np.concatenate([one.batch.strata != NOT_DRAWN for one in rounds]) * 1.0
        weights = shares * np.concatenate([self.ratios(one) for one in rounds])
        before, after = (w.sum() ** 2 / max(w @ w, 1e-300) for w in (shares, weights))
        # Runs that all missed the new law can look even. It takes about the exponential of the
        # divergence for one of them to meet it (Chatterjee and Diaconis, 2018).
        after = min(after, before * np.exp(-self._divergence()))
        if after < min(_FEW_RUNS, before / 2):
            return f"a few weights dominate, so that they count as only {after:.1f} runs"
        return None

    def as_old(self, values: Floats) -> Floats:
        """Rows of the new law, with the old one's numbers for categories."""
        return recoded(values, self.new.codes, self.old)

    def _ratios(self, points: Floats, values: Floats) -> Floats:
        if isinstance(self.old, ScenarioTable) and isinstance(self.new, ScenarioTable):
            return self.new.masses[rows_at(points)] / self.old.masses[rows_at(points)]
        return np.exp(log_ratio(self.new, self.old, values).clip(max=_LARGEST_LOG_RATIO))

    def _divergence(self) -> float:
        if isinstance(self.old, ScenarioTable) and isinstance(self.new, ScenarioTable):
            return float(special.rel_entr(self.new.masses, self.old.masses).sum())
        return float(self._log_ratios_under_new(1.0).clip(min=-_LARGEST_LOG_RATIO).mean())

    def _log_ratios_under_new(self, widening: float) -> Floats:
        n = min(_PROBES, _MOST_PROBED_VALUES // len(self.new.names))
        points = widening * np.random.default_rng(0).standard_normal((n, self.new.dimension))
        return log_ratio(self.new, self.old, self.new.transform(points), self.new.codes)
