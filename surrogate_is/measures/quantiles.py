"""Value at risk, and the economic capital built on it."""

from dataclasses import dataclass

import numpy as np

from surrogate_is.measures.base import Measure
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.measures.distortions import LevelMeasure, Mean
from surrogate_is.samples.distribution import WeightedDistribution, rounding_slack
from surrogate_is.samples.intervals import Bounds, difference_bounds, quantile_bounds
from surrogate_is.samples.sample import Sample
from surrogate_is.utils.checks import Floats, check_choice


@dataclass(frozen=True, repr=False)
class VaR(LevelMeasure):
    """Value at risk: the lower quantile, inf{y : P(loss <= y) >= level}."""

    may_jump = True

    def distort(self, s: Floats) -> Floats:
        tail = 1 - self.level
        return (s > tail + rounding_slack(tail)).astype(float)

    def influence(self, distribution: WeightedDistribution, blur: float = 0.2) -> Floats:
        """A step at the quantile, of height one over the density."""
        tail = 1 - self.level
        band = blur * min(tail, self.level)
        low, value, high = (distribution.quantile(tail + side * band) for side in (1, 0, -1))
        height = (high - low) / (2 * band)
        # At an atom the height is zero, but it still matters which side of it a run falls on.
        return (height or np.ptp(distribution.values)) * (distribution.values > value)

    def bounds(self, sample: Sample, confidence: float) -> Bounds:
        return quantile_bounds(sample, 1 - self.level, confidence)


@dataclass(frozen=True, repr=False)
class EconomicCapital(Measure):
    """VaR less the mean loss, or less the median with `center="median"`."""

    level: float
    center: str = "mean"

    def __post_init__(self) -> None:
        self._check_level()
        check_choice("EconomicCapital's center", self.center, ["mean", "median"])

    @property
    def parts(self) -> tuple[VaR, DistortionMeasure]:
        """The quantile, and what is taken from it."""
        return VaR(self.level), Mean() if self.center == "mean" else VaR(0.5)

    def influence(self, distribution: WeightedDistribution) -> Floats:
        quantile, center = self.parts
        return quantile.influence(distribution) - center.influence(distribution)

    def tail_probability(self, distribution: WeightedDistribution | None = None) -> float:
        return 1 - self.level

    def ends_with_failures(self, sample: Sample, confidence: float) -> tuple[float, float]:
        quantile, center = (part.ends_with_failures(sample, confidence) for part in self.parts)
        return quantile[0] - center[1], quantile[1] - center[0]

    def critical_tail_index(self) -> float:
        return self.parts[1].critical_tail_index()

    def bounds(self, sample: Sample, confidence: float) -> Bounds:
        distribution, (quantile, center) = sample.distribution, self.parts
        means = sample.means_of(quantile.influence(distribution), center.influence(distribution))
        correlation = means.correlation()
        return difference_bounds(
            quantile.bounds(sample, confidence), center.bounds(sample, confidence), correlation
        )
