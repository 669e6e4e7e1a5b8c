"""An audit of a scenario table: distinct rows with known chances, which correct the guess."""

from typing import Any

import numpy as np
from scipy import special

from surrogate_is.estimators.surrogate.design.defensive_mixture import defensive_shares
from surrogate_is.estimators.surrogate.design.sampling_round import (
    DEFENSIVE_SHARE,
    cell_means,
    in_pairs,
)
from surrogate_is.estimators.surrogate.design.table import RowDesign, cells_by_rank, widened_ratios
from surrogate_is.inputs.table import rows_at
from surrogate_is.proposals.normals import normal_score
from surrogate_is.samples.control_variate import MIDDLE, QUANTILE_MASSES, ControlVariate
from surrogate_is.store.ledger import Batch
from surrogate_is.surrogates.model import in_blocks
from surrogate_is.utils.checks import Floats, Integers

# The guess holds each row down to this rank. Below it, a cell is far finer than the table's error.
_RANKS_IN_FULL = 2000


class RowAudit:
    """The chance of each row to be among `n` runs. Those that other outputs have `taken` are sure.

    Its arrays are by the places in `design.every_row`.
    """

    def __init__(self, design: RowDesign, n: int, taken: Floats) -> None:
        self.design, self.n, self.taken = design, n, taken
        pool, errors, allocation = design.every_row, design.errors, design.allocation
        self.rows, self.latents = rows_at(pool.flat_points), pool.latents[0]
        self.deviations = errors.deviations(pool.flat_points, self.latents)
        is_known = ~np.isnan(design.losses)
        self.guessed = np.where(is_known, design.losses, errors.losses(self.latents))
        self.blocks = in_blocks(np.arange(len(self.rows)))
        self.is_open = is_open = design.may_run(pool.flat_points, taken)
        self.variances = np.hstack(
            [allocation.variances(self._quantiles(at)) for at in self.blocks]
        )
        self.variances *= is_open
        ratios = widened_ratios(design.table, normal_score(min(allocation.tail_probabilities)))[
            self.rows
        ]
        defence = defensive_shares(pool, allocation, ratios)[is_open]
        shares = (1 - DEFENSIVE_SHARE) * allocation.allocate(self.variances, pool.masses, n)[0][
            is_open
        ]
        self.chances = np.ones(len(self.rows))
        self.chances[is_open] = inclusion_probabilities(
            shares + DEFENSIVE_SHARE * defence / defence.sum(), n
        )

    def draw(self, rng: np.random.Generator) -> tuple[Batch, float]:
        """As `sampling_round`. The rows that were taken come first."""
        pool, chances = self.design.every_row, self.chances
        sure = np.flatnonzero(self.is_open & (chances == 1))
        # One random start and equal steps, along the predictions, take no row twice.
        order = pool.order[chances[pool.order] < 1]
        steps = np.arange(self.n - len(sure)) + rng.random()
        drawn = order[np.searchsorted(np.cumsum(chances[order])[:-1], steps)]
        sure = np.append(np.searchsorted(self.rows, rows_at(self.taken)), sure)
        chosen = np.append(sure, drawn)
        batch = Batch(
            pool.flat_points[chosen],
            pool.masses[chosen] / chances[chosen],
            strata=np.append(np.zeros(len(sure), int), bool(len(sure)) + in_pairs(len(drawn))),
            pool_shifts=np.zeros((len(chosen), 1)),
            precision=self.n,
            notes=self.notes(),
            control_variate=self.control_variate(pool.masses, chosen),
        )
        # No aim is known more finely than to a fraction of a row.
        left = (
            self.variances @ self._variance_factors(pool.masses) + (pool.masses @ pool.masses) ** 2
        )
        return batch, float(np.exp(-np.log(self.n * left).mean()))

    def control_variate(self, masses: Floats, chosen: Integers) -> ControlVariate:
        """The law of the table with these `masses`, and the prospects of the `chosen` rows."""
        ranked = np.argsort(-self.guessed)
        ranked = ranked[masses[ranked] > 0]
        starts = cells_by_rank(len(ranked), _RANKS_IN_FULL)
        cells = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(ranked)))
        values, variance_factors = (
            cell_means(self.guessed[ranked], masses[ranked], cells),
            self._variance_factors(masses),
        )
        exceedance_variances, variances = np.zeros(len(values)), np.empty(len(variance_factors))
        for at in self.blocks:
            quantiles = self._quantiles(at)
            exceedance_variances += _exceedance_variances(values, quantiles, variance_factors[at])
            variances[at] = (quantiles - quantiles[:, [MIDDLE]]) ** 2 @ QUANTILE_MASSES
        by_cell = np.add.reduceat(
            np.array([masses, variance_factors, variance_factors * variances])[:, ranked], starts, 1
        )
        deviations = np.sqrt(by_cell[2] / by_cell[1].clip(min=1e-300))
        control_variate = ControlVariate(
            values,
            by_cell[:1],
            self._quantiles(chosen),
            exceedance_variances,
            by_cell[1],
            deviations,
        )
        return control_variate.times(self.design.selection.surrogate.sign)

    def notes(self) -> dict[str, Any]:
        """The predictions that stand in the guess for rows whose runs have failed."""
        design, sign = self.design, self.design.selection.surrogate.sign
        failed = np.flatnonzero(np.isnan(design.losses) & ~design.is_open[self.rows])
        return {"stand_ins": [[int(self.rows[at]), sign * self.guessed[at]] for at in failed]}

    def _quantiles(self, at: Integers) -> Floats:
        return self.design.errors.quantiles(self.latents[at], self.deviations[at])

    def _variance_factors(self, masses: Floats) -> Floats:
        """The variance that an error of 1 at each row adds to a mean."""
        return masses**2 * (1 / self.chances - 1)


def inclusion_probabilities(shares: Floats, n: int) -> Floats:
    """Chances in proportion to `shares` that add up to `n`. One that would pass 1 is 1."""
    if n >= len(shares):
        return np.ones(len(shares))
    shares = shares.clip(min=special.ndtr(-8) * shares.max())
    largest = np.sort(shares)
    rests = np.cumsum(largest)[::-1][:n]
    factors = (n - np.arange(n)) / rests
    # The factor of the first row, from the largest down, that need not be capped.
    return (shares * factors[np.argmax(largest[::-1][:n] * factors < 1)]).clip(max=1.0)


def _exceedance_variances(values: Floats, quantiles: Floats, variance_factors: Floats) -> Floats:
    """At each of the falling `values`, the variance that these rows leave in the mass above it."""
    below = np.cumsum(QUANTILE_MASSES[:-1])
    steps = np.diff(below * (1 - below), prepend=0, append=0)
    places = np.searchsorted(values[::-1], quantiles)
    rises = np.bincount(places.ravel(), np.outer(variance_factors, steps).ravel(), len(values) + 1)
    # Summed from the top, the body's large stakes leave no rounding in the tail.
    return (-np.cumsum(rises[:0:-1])).clip(min=0)
