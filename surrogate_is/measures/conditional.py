"""Measures of a tail event: its probability, and an expectation given it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_is.measures.base import Measure, apply_elementwise
from surrogate_is.measures.quantiles import VaR
from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.samples.intervals import (
    Bounds,
    probability_bounds,
    quantile_bounds,
    reaches,
    skewed_bounds,
)
from surrogate_is.samples.sample import Sample
from surrogate_is.utils.checks import Floats, check_number

# That of a threshold of which nothing is known yet: a typical one, by which to spread the pivots.
_ASSUMED_PROBABILITY = 1e-3


@dataclass(frozen=True, repr=False)
class TailProbability(Measure):
    """P(loss > threshold), or P(value < threshold) for a lower tail."""

    threshold: float

    def __post_init__(self) -> None:
        self._check("threshold", check_number)

    def influence(self, distribution: WeightedDistribution) -> Floats:
        return (distribution.values > self.threshold).astype(float)

    def tail_probability(self, distribution: WeightedDistribution | None = None) -> float:
        return distribution.exceedance(self.threshold) if distribution else _ASSUMED_PROBABILITY

    def ends_with_failures(self, sample: Sample, confidence: float) -> tuple[float, float]:
        """Only their side of the threshold counts. Far from it, they would pass for huge errors."""
        beyond = math.nextafter(self.threshold, math.inf)
        low = self.bounds(sample.with_failures_at(self.threshold), confidence).low
        return low, self.bounds(sample.with_failures_at(beyond), confidence).high

    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    def mirrored(self) -> tuple[Measure, int]:
        return TailProbability(-self.threshold), 1

    def bounds(self, sample: Sample, confidence: float) -> Bounds:
        return probability_bounds(sample, self.threshold, confidence)


@dataclass(frozen=True, repr=False)
class TailExpectation(Measure):
    """E[function(loss) | loss >= VaR(level)]. The whole of an atom at VaR counts.

    `function` takes losses, as an array or one at a time.
    """

    level: float
    function: Callable[..., Any]

    def __post_init__(self) -> None:
        self._check_level()
        if not callable(self.function):
            raise TypeError(
                f"TailExpectation's function must be a function such as np.square, got "
                f"{self.function!r}."
            )

    def influence(self, distribution: WeightedDistribution) -> Floats:
        start, heights = self._tail(distribution)
        return np.append(np.zeros(start), heights - heights[0]) / distribution.masses[start:].sum()

    def influence_functions(self, distribution: WeightedDistribution) -> list[Floats]:
        return [self.influence(distribution), VaR(self.level).influence(distribution)]

    def tail_probability(self, distribution: WeightedDistribution | None = None) -> float:
        return 1 - self.level

    def ends_with_failures(self, sample: Sample, confidence: float) -> tuple[float, float]:
        return -math.inf, math.inf

    def critical_tail_index(self) -> float:
        return 1.0

    def mirrored(self) -> tuple[Measure, int]:
        return TailExpectation(self.level, _OfNegated(self.function)), 1

    def bounds(self, sample: Sample, confidence: float) -> Bounds:
        distribution = sample.distribution
        start, heights = self._tail(distribution)
        seen = sample.losses[distribution.position >= start]
        if not np.isfinite(given := apply_elementwise(self.function, seen)).all():
            at = np.argmin(np.isfinite(given))
            raise ValueError(
                f"TailExpectation's function gave {given[at]} for the loss "
                f"{seen[at]:g}. It must be finite throughout the tail."
            )
        mass = distribution.masses[start:].sum()
        rise = float(distribution.masses[start:] @ (heights - heights[0]) / mass)
        quantile = quantile_bounds(sample, 1 - self.level, confidence)
        influence = self.influence(distribution)
        if quantile.low == quantile.high:
            # VaR sits firmly on an atom, so this is a ratio of two sums over a fixed event.
            in_event = distribution.values >= distribution.values[start]
            influence = influence - rise / mass * in_event
            spread = sample.spread_of_mean(influence)
        else:
            # The edge of the event is uncertain by the mass that lies on it.
            spread = sample.spread_of_mean(influence)
            edge = rise * distribution.masses[start] / mass
            spread = spread._replace(variance=spread.variance + edge**2)
        value = float(heights[0]) + rise + distribution.correction(influence)
        bounds = skewed_bounds(value, spread, confidence)
        if reaches(sample, 1 - self.level, confidence):
            return bounds
        return bounds._replace(low=bounds.low if rise > 0 else -math.inf, high=math.inf)

    def _tail(self, distribution: WeightedDistribution) -> tuple[int, Floats]:
        """Where the tail starts among the values, and the function's values from there on."""
        start = distribution.locate(1 - self.level)
        heights = apply_elementwise(self.function, distribution.values[start:])
        # A surrogate may predict losses at which the function is not defined. Any value will do
        # there, since the runs correct it.
        is_finite = np.isfinite(heights)
        return start, np.where(is_finite, heights, heights[is_finite][-1] if is_finite.any() else 0)


@dataclass(frozen=True)
class _OfNegated:
    function: Callable[..., Any]

    def __call__(self, loss: Any) -> Any:
        return self.function(-loss)
