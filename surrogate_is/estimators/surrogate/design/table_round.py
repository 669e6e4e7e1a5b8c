"""An audit of a scenario table: distinct rows with known chances, which correct the guess."""

from typing import Any

import numpy as np
from scipy import special

from surrogate_is.estimators.surrogate.design.defensive_mixture import defensive_shares
from surrogate_is.estimators.surrogate.design.sampling_round import DEFENCE, cell_means, in_pairs
from surrogate_is.estimators.surrogate.design.table import RowDesign, cells_by_rank, widened_ratios
from surrogate_is.inputs.table import rows_at
from surrogate_is.proposals.normals import normal_score
from surrogate_is.samples.control_variate import MIDDLE, PROSPECT_CHANCES, FirstGuess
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
        pool, errors, forecast = design.every_row, design.errors, design.forecast
        self.rows, self.severities = rows_at(pool.flat_points), pool.severities[0]
        self.deviations = errors.deviations(pool.flat_points, self.severities)
        is_known = ~np.isnan(design.losses)
        self.guessed = np.where(is_known, design.losses, errors.losses(self.severities))
        self.blocks = in_blocks(np.arange(len(self.rows)))
        self.is_open = is_open = design.may_run(pool.flat_points, taken)
        self.variances = np.hstack([forecast.variances(self._prospects(at)) for at in self.blocks])
        self.variances *= is_open
        ratios = widened_ratios(design.table, normal_score(min(forecast.depths)))[self.rows]
        defence = defensive_shares(pool, forecast, ratios)[is_open]
        shares = (1 - DEFENCE) * forecast.allocate(self.variances, pool.masses, n)[0][is_open]
        self.chances = np.ones(len(self.rows))
        self.chances[is_open] = capped_chances(shares + DEFENCE * defence / defence.sum(), n)

    def draw(self, rng: np.random.Generator) -> tuple[Batch, float]:
        """As `choose_audit`. The rows that were taken come first."""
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
            guess=self.guess(pool.masses, chosen),
        )
        # No aim is known more finely than to a fraction of a row.
        left = self.variances @ self._stakes(pool.masses) + (pool.masses @ pool.masses) ** 2
        return batch, float(np.exp(-np.log(self.n * left).mean()))

    def guess(self, masses: Floats, chosen: Integers) -> FirstGuess:
        """The law of the table with these `masses`, and the prospects of the `chosen` rows."""
        ranked = np.argsort(-self.guessed)
        ranked = ranked[masses[ranked] > 0]
        starts = cells_by_rank(len(ranked), _RANKS_IN_FULL)
        cells = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(ranked)))
        values, stakes = (
            cell_means(self.guessed[ranked], masses[ranked], cells),
            self._stakes(masses),
        )
        doubts, variances = np.zeros(len(values)), np.empty(len(stakes))
        for at in self.blocks:
            prospects = self._prospects(at)
            doubts += _doubts(values, prospects, stakes[at])
            variances[at] = (prospects - prospects[:, [MIDDLE]]) ** 2 @ PROSPECT_CHANCES
        by_cell = np.add.reduceat(
            np.array([masses, stakes, stakes * variances])[:, ranked], starts, 1
        )
        deviations = np.sqrt(by_cell[2] / by_cell[1].clip(min=1e-300))
        guess = FirstGuess(
            values, by_cell[:1], self._prospects(chosen), doubts, by_cell[1], deviations
        )
        return guess.times(self.design.selection.surrogate.sign)

    def notes(self) -> dict[str, Any]:
        """The predictions that stand in the guess for rows whose runs have failed."""
        design, sign = self.design, self.design.selection.surrogate.sign
        failed = np.flatnonzero(np.isnan(design.losses) & ~design.is_open[self.rows])
        return {"stand_ins": [[int(self.rows[at]), sign * self.guessed[at]] for at in failed]}

    def _prospects(self, at: Integers) -> Floats:
        return self.design.errors.prospects(self.severities[at], self.deviations[at])

    def _stakes(self, masses: Floats) -> Floats:
        """The variance that an error of 1 at each row adds to a mean."""
        return masses**2 * (1 / self.chances - 1)


def capped_chances(shares: Floats, n: int) -> Floats:
    """Chances in proportion to `shares` that add up to `n`. One that would pass 1 is 1."""
    if n >= len(shares):
        return np.ones(len(shares))
    shares = shares.clip(min=special.ndtr(-8) * shares.max())
    largest = np.sort(shares)
    rests = np.cumsum(largest)[::-1][:n]
    factors = (n - np.arange(n)) / rests
    # The factor of the first row, from the largest down, that need not be capped.
    return (shares * factors[np.argmax(largest[::-1][:n] * factors < 1)]).clip(max=1.0)


def _doubts(values: Floats, prospects: Floats, stakes: Floats) -> Floats:
    """At each of the falling `values`, the variance that these rows leave in the mass above it."""
    below = np.cumsum(PROSPECT_CHANCES[:-1])
    steps = np.diff(below * (1 - below), prepend=0, append=0)
    places = np.searchsorted(values[::-1], prospects)
    rises = np.bincount(places.ravel(), np.outer(stakes, steps).ravel(), len(values) + 1)
    # Summed from the top, the body's large stakes leave no rounding in the tail.
    return (-np.cumsum(rises[:0:-1])).clip(min=0)
