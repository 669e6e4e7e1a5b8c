"""What a run would be worth at each rank of the surrogate, by its held-out errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from surrogate_is.checks import Floats
from surrogate_is.estimators.surrogate.slips import Slips
from surrogate_is.measures.base import Measure
from surrogate_is.proposals.pool import Pool
from surrogate_is.samples.law import Law
from surrogate_is.surrogates.selection import Selection

_STEP = 0.01
_LOWEST_RANK = -4.0
# A pool is itself off by about this many normal scores, so narrower aim would be misplaced.
_LEAST_NOISE = 0.008
_NOISE_SCORES = np.linspace(-3.6, 3.6, 37)
_NOISE_MASSES = special.softmax(-(_NOISE_SCORES**2) / 2)
_NOMINAL_POOL_SIZE = 3e5
# Towards the body, a stratum is at most this fraction wider than the one before.
_GRADING = 0.6
_EXTRAPOLATION = 30.0


@dataclass(frozen=True, eq=False)
class Forecast:
    """Each aim's influence given the surrogate's rank (its normal score), on a grid of ranks.

    Attributes
    ----------
    ranks, masses, severities, deviations : ndarray of shape (g,)
        The deviations are those of the held-out errors.
    means, variances : ndarray of shape (aims, g)
        In units of the influence's overall standard deviation, and measured from the median rank.
    depths : list of float
        The tail probability that each measure needs.
    regularity : float
        1 if the held-out errors are like normal noise, and 0 if they are rare surprises.
    slips : Slips
    """

    ranks: Floats
    masses: Floats
    severities: Floats
    deviations: Floats
    means: Floats
    variances: Floats
    depths: list[float]
    regularity: float
    slips: Slips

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

    def graded(self, density: Floats) -> Floats:
        """Raise `density` where it falls so fast that one stratum would span both sides."""
        widths, climb = 2 / density[::-1], _GRADING * np.cumsum(self.masses[::-1])
        widths = np.minimum(widths, np.minimum.accumulate(widths - climb) + climb)
        return 2 / widths[::-1].clip(min=1e-15)

    def density_for_doubts(self, pool: Pool, density: Floats, most_runs: float) -> Floats:
        """Neyman's allocation for the points on which the regressors differ unusually much."""
        wanted = np.zeros(pool.severities.size)
        if pool.doubts is None or not pool.doubts.any():
            return wanted
        usual = np.interp(pool.ranks, self.ranks, self.deviations)
        unusual = np.flatnonzero(pool.doubts.ravel() > usual)
        severities, doubts = pool.severities.ravel()[unusual], pool.doubts.ravel()[unusual]
        variances = self.run_variances(density)
        priorities = 1 / (variances + self.pool_variances())
        for priority, mean in zip(priorities, self.means, strict=True):
            high, low = (np.interp(severities + k * doubts, self.severities, mean) for k in (2, -2))
            wanted[unusual] += priority * ((high - low) / 4) ** 2
        wanted = np.sqrt(wanted * (density @ self.masses) / max(float(priorities @ variances), 0.3))
        return wanted * most_runs / max(float(wanted @ pool.masses), most_runs)

    def importance(self, density: Floats) -> Floats:
        """Where, per unit of probability, a pool needs its points to keep its error small."""
        priorities = 1 / (self.run_variances(density) + self.pool_variances())
        influence = np.sqrt(priorities @ self.means**2)
        return density / (4 * density @ self.masses) + 0.75 * influence / (
            influence @ self.masses or 1
        )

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
    centres, deviations, noise = _held_out_law(selection, severities)
    deviations = np.maximum(deviations, _LEAST_NOISE * np.gradient(severities, ranks))
    targets = centres[:, None] + deviations[:, None] * noise
    targets = targets.clip(max=max(targets[-1, len(noise) // 2 + 5], selection.targets.max()))
    deepest = -special.ndtri(min(measure.depth() for measure in measures))
    targets = targets.clip(max=max(_credible(selection), np.interp(deepest + 1, ranks, centres)))
    losses = selection.surrogate.recipe.target.inverse(targets)
    law_masses = np.outer(masses, _NOISE_MASSES).ravel()
    law = Law(losses.ravel(), law_masses)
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
    quartiles = np.interp([-0.67, 0.67], _NOISE_SCORES, noise)
    regularity = float(np.interp(np.ptp(quartiles) / 1.34, [0.6, 0.9], [0, 1]))
    regularity *= selection.skill < 0.999  # Otherwise the errors are only rounding.
    moments = np.reshape(means, shape), np.reshape(variances, shape)
    slips = Slips.of(selection, Law(targets.ravel(), law_masses), depths)
    return Forecast(ranks, masses, severities, deviations, *moments, depths, regularity, slips)


def _credible(selection: Selection) -> float:
    """The target of the largest loss worth planning for, judging by the runs so far.

    Far out in a heavy-tailed input a surrogate may predict anything, and the runs would chase it.
    """
    target = selection.surrogate.recipe.target
    middle, largest = target.inverse(np.quantile(selection.targets, [0.5, 1]))
    return float(target(largest + _EXTRAPOLATION * (largest - middle)))


def _held_out_law(selection: Selection, severities: Floats) -> tuple[Floats, Floats, Floats]:
    """The target's mean and deviation at each severity, and the quantiles of its standard errors.

    The first two come from the runs that were predicted alike, and the last from all of them.
    """
    order = np.argsort(selection.held_out)
    predicted, targets = (
        values[order].clip(min=selection.fence)
        for values in (selection.held_out, selection.targets)
    )
    window = np.hanning(int(np.clip(len(order) / 4, 24, 200)))
    # A weak surrogate's predictions spread more than the losses that follow them.
    slope = 1.0
    if selection.skill < 0.9 and np.ptp(predicted):
        slope = float(np.clip(np.cov(predicted, targets)[0, 1] / predicted.var(ddof=1), 0.1, 1.5))
    errors = targets - slope * predicted
    offsets = ndimage.median_filter(errors, len(window) | 1, mode="reflect")
    offsets = ndimage.convolve1d(offsets, window / window.sum())
    errors -= offsets
    deviations = np.sqrt(ndimage.convolve1d(errors**2, window / window.sum()))
    # Past what the runs can show, the tails go on as they ended, and no lighter than normal.
    seen = -special.ndtri(3 / max(len(errors), 30))
    scores = _NOISE_SCORES.clip(-seen, seen)
    noise = np.quantile(errors / deviations.clip(min=1e-300), special.ndtr(scores))
    noise += (_NOISE_SCORES - scores) * np.maximum(1.5 * np.abs(noise) / seen, 1.0)
    return (
        slope * severities + np.interp(severities, predicted, offsets),
        np.interp(severities, predicted, deviations),
        0.7 * noise + 0.3 * _NOISE_SCORES,
    )
