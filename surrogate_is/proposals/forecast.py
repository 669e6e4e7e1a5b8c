"""What a run would be worth at each rank of the surrogate, by its held-out errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special, stats

from surrogate_is.checks import Floats
from surrogate_is.measures.base import Measure
from surrogate_is.measures.law import Law
from surrogate_is.proposals.pool import Pool
from surrogate_is.surrogates.selection import Selection

_STEP = 0.01
_LOWEST_RANK = -4.0
# A pool is itself off by about this many normal scores, so narrower aim would be misplaced.
_LEAST_NOISE = 0.008
# Errors are taken to have heavier tails than a normal's: a surprise costs more than a wasted run.
_NOISE_SCORES = np.linspace(-3.6, 3.6, 37)
_NOISE = stats.t.ppf(special.ndtr(_NOISE_SCORES), 4) / np.sqrt(2)
_NOISE_MASSES = special.softmax(-(_NOISE_SCORES**2) / 2)
_NOMINAL_POOL_SIZE = 3e5


@dataclass(frozen=True, eq=False)
class Forecast:
    """Each aim's influence given the surrogate's rank (its normal score), on a grid of ranks.

    Attributes
    ----------
    ranks, masses : ndarray of shape (g,)
    means, variances : ndarray of shape (aims, g)
        In units of the influence's overall standard deviation, and measured from the median rank.
    depths : list of float
        The tail probability that each measure needs.
    """

    ranks: Floats
    masses: Floats
    means: Floats
    variances: Floats
    depths: list[float]

    def pool_variances(self) -> Floats:
        """Roughly the variance that a full-sized pool leaves in each aim."""
        return (np.abs(self.means) @ self.masses) ** 2 / _NOMINAL_POOL_SIZE + 1e-30

    def run_variances(self, density: Floats) -> Floats:
        """Each aim's variance from pairs in strata, at `density` runs per unit of probability."""
        return (self.variances / density + self._slopes() ** 2 / (3 * density**3)) @ self.masses

    def best_density(self, runs: float) -> Floats:
        """The runs per unit of probability that minimise the product of the aims' variances.

        This is Neyman's allocation, with a second term for the climb of the influence across a
        stratum, which is all that remains when the surrogate is exact.
        """
        density = np.full(len(self.ranks), float(runs))
        if not len(self.means):
            return density
        priorities, squared_slopes = 1 / self.pool_variances(), self._slopes() ** 2
        for _ in range(4):
            noise, climb = priorities @ self.variances, priorities @ squared_slopes
            price = 1.0
            for _ in range(30):
                density = np.sqrt((noise + np.sqrt(noise**2 + 4 * price * climb)) / (2 * price))
                price *= (density @ self.masses / runs) ** 2
            density = density.clip(min=1e-2 * runs)
            priorities = 1 / (self.run_variances(density) + self.pool_variances())
        return density

    def importance(self, density: Floats) -> Floats:
        """Where, per unit of probability, a pool needs its points to keep its error small."""
        priorities = 1 / (self.run_variances(density) + self.pool_variances())
        parts = [density, np.sqrt(priorities @ self.means**2)]
        shares = [0.25, 0.75]
        return sum(s * p / (p @ self.masses or 1.0) for s, p in zip(shares, parts, strict=True))

    def _slopes(self) -> Floats:
        return np.gradient(self.means, axis=1) / self.masses


def make_forecast(
    selection: Selection, pool: Pool, measures: Sequence[Measure], highest_rank: float
) -> Forecast:
    """Forecast from a law of the loss: the pool's severities plus the held-out errors."""
    ranks = np.arange(_LOWEST_RANK, highest_rank, _STEP)
    masses = special.softmax(-(ranks**2) / 2)
    # The chains are few, so their quantiles are smoothed before they are differenced.
    coarse = np.arange(_LOWEST_RANK, highest_rank + 0.2, 0.2)
    severities = np.interp(ranks, coarse, pool.severity_at(coarse))
    centres, deviations = _held_out_law(selection, severities)
    deviations = np.maximum(deviations, _LEAST_NOISE * np.gradient(centres, ranks))
    targets = centres[:, None] + deviations[:, None] * _NOISE
    targets = targets.clip(max=max(targets[-1, len(_NOISE) // 2 + 5], selection.targets.max()))
    losses = selection.surrogate.recipe.target.inverse(targets)
    law = Law(losses.ravel(), np.outer(masses, _NOISE_MASSES).ravel())
    means, variances = [], []
    for aim in (aim for measure in measures for aim in measure.aims(law)):
        if not np.ptp(aim) > 0:
            continue
        influence = (aim / np.ptp(aim))[law.position].reshape(losses.shape)
        mean = influence @ _NOISE_MASSES
        variance = (influence - mean[:, None]) ** 2 @ _NOISE_MASSES
        total = masses @ (variance + (mean - masses @ mean) ** 2)
        means.append((mean - np.interp(0, ranks, mean)) / np.sqrt(total))
        variances.append(variance / total)
    shape = (len(means), len(ranks))
    depths = [measure.depth(law) for measure in measures]
    return Forecast(ranks, masses, np.reshape(means, shape), np.reshape(variances, shape), depths)


def _held_out_law(selection: Selection, severities: Floats) -> tuple[Floats, Floats]:
    """The target's mean and standard deviation at each severity, from the runs predicted alike."""
    order = np.argsort(selection.held_out)
    predicted, targets = selection.held_out[order], selection.targets[order]
    window = int(np.clip(len(order) / 8, 12, 80))
    errors = targets - predicted
    # A weak surrogate's predictions spread less, or more, than the losses that follow them.
    slope = np.cov(predicted, targets)[0, 1] / max(predicted.var(ddof=1), 1e-300)
    slope = 1.0 if selection.skill > 0.9 else float(np.clip(slope, 0.1, 2.0))
    offset = 0.0 if selection.skill > 0.9 else np.mean(targets - slope * predicted)
    errors = targets - offset - slope * predicted
    squares = ndimage.convolve1d(errors**2, np.hanning(2 * window) / np.hanning(2 * window).sum())
    return offset + slope * severities, np.interp(severities, predicted, np.sqrt(squares))
