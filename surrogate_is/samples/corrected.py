"""Random runs that correct a surrogate's first guess, and the error that is left."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from surrogate_is.samples.control_variate import (
    MIDDLE,
    QUANTILE_MASSES,
    QUANTILE_SCORES,
    ControlVariate,
    CorrectedDistribution,
)
from surrogate_is.samples.distribution import WeightedDistribution, outlier_bound_and_range
from surrogate_is.samples.sample import Sample, Spread
from surrogate_is.utils.checks import Floats, Integers

# The error model is checked at this normal score: far enough out to see the tails, and near
# enough that a few dozen runs place it.
_CHECKED_SCORE = 1.5
_CHECKED_SHARE = 0.87
# A step's variance is averaged over a band that reaches this many predictions.
_BAND_RUNS = 4
# Weights are fitted to the corrected law in groups of this many, and keep their ratios in each.
_CALIBRATED_RUNS = 6
# The tail past the guess is judged by quantiles this factor apart in probability. Its index is
# kept from that of an exponential tail to short of an infinite mean, which has its own warning.
_TAIL_STEP = 4.0
_TAIL_INDICES = (0.01, 0.9)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CorrectedSample(Sample):
    """A sample with a first guess, which takes the place of all that the runs need not correct.

    Attributes
    ----------
    control_variate : ControlVariate
        Its prospects are NaN for the runs that no surrogate chose.
    design_weights : ndarray of shape (n,)
        The exact weights of the draw, on which the estimates rest.
    cell_rows : ndarray of shape (cells,)
        For each of the guess's cells, the first row of the round that it was made for.
    """

    control_variate: ControlVariate
    design_weights: Floats
    cell_rows: Integers

    def calibrated_weights(self, thresholds: Floats) -> Floats:
        """Weights that give the corrected law by themselves, at `thresholds` and every few runs."""
        distribution, weights = self.distribution, self.design_weights
        edges = np.sort(self.losses)[::-1][_CALIBRATED_RUNS::_CALIBRATED_RUNS]
        edges = np.unique(np.append(edges, thresholds))
        groups = np.searchsorted(edges, self.losses)
        above = np.append(1.0, distribution.above)[
            np.searchsorted(distribution.values, edges, side="right")
        ]
        masses = -np.diff(np.r_[1.0, above, 0.0])
        drawn = np.bincount(groups, weights, len(masses))
        # A group with no runs hands its mass to the nearest with some, on its side of a threshold.
        sides = np.searchsorted(np.sort(thresholds), np.append(edges, np.inf))
        places = np.arange(len(masses)) + len(masses) * sides
        held = np.flatnonzero(drawn > 0)
        heirs = held[np.searchsorted((places[held][1:] + places[held][:-1]) / 2, places)]
        masses = np.bincount(heirs, masses, len(masses))
        return weights * (masses / drawn.clip(min=1e-300))[groups]

    def negated(self) -> Self:
        return replace(self, losses=-self.losses, control_variate=self.control_variate.times(-1))

    def _take(self, rows: Any, share: float = 1.0) -> Self:
        control_variate = replace(
            self.control_variate, quantiles=self.control_variate.quantiles[rows]
        )
        taken = super()._take(rows, share)
        return replace(
            taken, control_variate=control_variate, design_weights=self.design_weights[rows] / share
        )

    def first(self, rows: int, share: float) -> Sample:
        taken, kept = self._take(slice(rows), share), self.cell_rows < rows
        values, masses = (
            self.control_variate.values[kept],
            self.control_variate.masses[:, kept] / share,
        )
        control_variate = replace(taken.control_variate, values=values, masses=masses)
        taken = replace(
            taken,
            control_variate=control_variate,
            weights=taken.design_weights,
            cell_rows=self.cell_rows[kept],
        )
        return taken if kept.any() else taken.runs_alone()

    def runs_alone(self) -> Sample:
        return Sample(**{name: getattr(self, name) for name in Sample.__dataclass_fields__})

    @cached_property
    def distribution(self) -> CorrectedDistribution:
        return CorrectedDistribution(self.losses, self.design_weights, self.control_variate)

    @cached_property
    def error_inflation(self) -> float:
        """How many times larger the runs' errors were than the error model foretold."""
        quantiles, losses = (
            self.control_variate.quantiles[self._is_guessed],
            self.losses[self._is_guessed],
        )
        errors = losses - quantiles[:, MIDDLE]
        side = np.searchsorted(QUANTILE_SCORES, np.where(errors > 0, 1, -1) * _CHECKED_SCORE)
        foretold = np.abs(quantiles[np.arange(len(errors)), side] - quantiles[:, MIDDLE])
        # The error model does not try to foretell how far below the fence a loss lies.
        outlier_bound = outlier_bound_and_range(self.smooth_distribution, self.losses)[0]
        is_checked = (foretold > 0) & (np.maximum(losses, quantiles[:, MIDDLE]) >= outlier_bound)
        ratios = np.abs(errors[is_checked]) / foretold[is_checked]
        return float(np.quantile(ratios, _CHECKED_SHARE, method="lower")) if len(ratios) else 1.0

    def spread_of_mean(self, heights: Floats) -> Spread:
        """What the runs show, but no less than the error model expects.

        A good surrogate is seldom wrong about a run, so an audit often shows no error at all.
        """
        return self._spread_at_least(heights, self._expected_in_mean(heights))

    def spread_of_exceedance(self, threshold: float) -> Spread:
        is_atom = bool(np.count_nonzero(self.losses == threshold) > 1)
        expected = self._expected_in_exceedance(threshold, is_atom)
        if not is_atom:
            # The threshold falls anywhere in one cell of each round's guess.
            for cell in self._cells_nearest(threshold):
                expected += self.control_variate.masses[:, cell].mean() ** 2 / 3
        return self._spread_at_least(1.0 * (self.distribution.values > threshold), float(expected))

    def vouches_for(self, loss: float) -> bool:
        """The guess counts only as far as runs have checked it."""
        checked = self.losses[self._is_guessed]
        return bool(checked.min() <= loss <= checked.max())

    @cached_property
    def possible_losses(self) -> Floats:
        return np.union1d(self.distribution.values, self._quantiles)

    @cached_property
    def smooth_distribution(self) -> WeightedDistribution:
        masses = self.control_variate.masses.sum(axis=0)
        return WeightedDistribution(self.control_variate.values, masses / masses.sum())

    def beyond_the_largest_run(self) -> tuple[float, float]:
        """Here, beyond the largest prediction: the tail is taken to go on as it was going."""
        top = self.control_variate.values.max()
        mass = float(
            self.control_variate.masses.mean(axis=0) @ (self.control_variate.values == top)
        )
        quantiles = [
            top,
            *(self.distribution.quantile(min(mass * _TAIL_STEP**k, 1.0)) for k in (1, 2)),
        ]
        last, before = -np.diff(quantiles)
        if min(last, before) <= 0 or np.count_nonzero(self.losses == top) > 1:
            return 0.0, 0.0
        # The mean excess of the generalised Pareto law that has these two gaps.
        index = float(np.clip(math.log(last / before, _TAIL_STEP), *_TAIL_INDICES))
        return mass, last * index / (1 - _TAIL_STEP**-index) / (1 - index)

    def rounding_variance(self, shares: Floats) -> float:
        distribution = self.distribution
        is_atom = np.bincount(distribution.position, minlength=len(shares)) > 1
        gaps = np.gradient(distribution.values) if len(shares) > 1 else 0.0
        return float(((shares * gaps)[~is_atom] ** 2).sum() / 3)

    def _expected_in_mean(self, heights: Floats) -> float:
        reached = heights[self._quantile_places]
        gaps = self._guessed_weights[:, None] * (reached - (reached @ QUANTILE_MASSES)[:, None])
        return float((gaps**2 @ QUANTILE_MASSES).sum())

    def _expected_in_exceedance(self, threshold: float, is_atom: bool) -> float:
        quantiles, weights = self._quantiles, self._guessed_weights
        inclusion_probabilities = ((quantiles > threshold) @ QUANTILE_MASSES).clip(0, 1)
        expected = weights**2 @ (inclusion_probabilities * (1 - inclusion_probabilities))
        # Where runs are sparse, it is luck whether one is in doubt at this very threshold.
        reach = np.sort(np.abs(quantiles[:, MIDDLE] - threshold))[:_BAND_RUNS][-1]
        if reach > 0 and not is_atom:
            below = np.cumsum(QUANTILE_MASSES[:-1])
            inside = np.diff(quantiles.clip(threshold - reach, threshold + reach), axis=1)
            expected = max(expected, weights**2 @ inside @ (below * (1 - below)) / (2 * reach))
        return float(expected)

    def _cells_nearest(self, loss: float) -> list[int]:
        """One for each round's guess."""
        gaps = np.abs(self.control_variate.values - loss)
        return [int(cells[gaps[cells].argmin()]) for cells in self._cells_by_round]

    @cached_property
    def _cells_by_round(self) -> list[Integers]:
        return [np.flatnonzero(self.cell_rows == row) for row in np.unique(self.cell_rows)]

    @cached_property
    def _is_guessed(self) -> np.ndarray:
        return ~np.isnan(self.control_variate.predictions)

    @cached_property
    def _guessed_weights(self) -> Floats:
        return self.design_weights[self._is_guessed]

    @cached_property
    def _quantiles(self) -> Floats:
        """Those of the guessed runs, stretched if the runs proved the error model too sure."""
        quantiles = self.control_variate.quantiles[self._is_guessed]
        middle = quantiles[:, [MIDDLE]]
        return quantiles + max(self.error_inflation - 1, 0.0) * (quantiles - middle)

    @cached_property
    def _quantile_places(self) -> Integers:
        """Where the nearest of the law's values stands."""
        values = self.distribution.values
        return np.searchsorted((values[1:] + values[:-1]) / 2, self._quantiles)

    def _spread_at_least(self, heights: Floats, expected: float) -> Spread:
        within, pool = self._error_terms(heights)
        shown = self._spread_of(within, pool)
        lacking = expected - float(within @ within)
        if lacking <= 0:
            return shown
        # What the model adds is not estimated from few pairs, so it needs no Student's t.
        growth = 1 + lacking / max(shown.variance, 1e-6 * lacking)
        return Spread(
            shown.variance + lacking,
            shown.degrees_of_freedom * growth**2,
            shown.skewness / growth**1.5,
        )

    def _error_terms(self, heights: Floats) -> tuple[Floats, Floats]:
        distribution, weights, plain = self.distribution, self.design_weights, ~self._is_guessed
        seen = heights[distribution.position]
        usual = np.average(seen[plain], weights=weights[plain]) if plain.any() else 0.0
        errors = seen - np.where(plain, usual, heights[distribution.guessed])
        by_group = self.control_variate.masses @ (
            heights[distribution.cells] - heights[distribution.locate(0.5)]
        )
        shifts = errors @ self.pool_shifts + by_group - by_group.mean()
        return self._within_strata(weights * errors), self._between_groups(shifts)
