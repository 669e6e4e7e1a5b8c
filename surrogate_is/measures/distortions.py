"""The distortion risk measures. Below, s is a tail probability and a is 1 - level."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from surrogate_is.measures.base import apply_elementwise
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.samples.distribution import WeightedDistribution, rounding_slack
from surrogate_is.utils.checks import Floats, check_number, check_positive


@dataclass(frozen=True, repr=False)
class LevelMeasure(DistortionMeasure):
    """A distortion that looks only at the tail beyond one confidence level."""

    level: float

    def __post_init__(self) -> None:
        self._check_level()

    def tail_probability(self, distribution: WeightedDistribution | None = None) -> float:
        return 1 - self.level


@dataclass(frozen=True, repr=False)
class ExpectedShortfall(LevelMeasure):
    """The mean of the worst `1 - level` of outcomes: g(s) = min(s / a, 1). Exact with atoms."""

    def distort(self, s: Floats) -> Floats:
        return np.minimum(s / (1 - self.level), 1.0)


@dataclass(frozen=True, repr=False)
class PowerTail(LevelMeasure):
    """g(s) = min(s / a, 1) ** gamma. A `gamma` under 1 stresses the far tail more than ES does."""

    gamma: float

    def __post_init__(self) -> None:
        self._check_level()
        self._check("gamma", check_positive)

    def distort(self, s: Floats) -> Floats:
        return np.minimum(s / (1 - self.level), 1.0) ** self.gamma


@dataclass(frozen=True, repr=False)
class _TwoLevelMeasure(DistortionMeasure):
    low: float
    high: float

    def __post_init__(self) -> None:
        self._check_level("low", warn=False)
        self._check_level("high")
        if self.low >= self.high:
            raise ValueError(
                f"{type(self).__name__} needs low < high, got low={self.low} and "
                f"high={self.high}. Give the smaller level first."
            )

    def tail_probability(self, distribution: WeightedDistribution | None = None) -> float:
        return 1 - self.high


@dataclass(frozen=True, repr=False)
class RangeVaR(_TwoLevelMeasure):
    """The mean of VaR over the levels from `low` to `high`."""

    def distort(self, s: Floats) -> Floats:
        return np.interp(s, [1 - self.high, 1 - self.low], [0.0, 1.0])


@dataclass(frozen=True, repr=False)
class GlueVaR(_TwoLevelMeasure):
    """g rises in straight lines to `h1` at 1 - high and `h2` at 1 - low, then jumps to 1."""

    h1: float
    h2: float

    may_jump = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("h1", check_number)
        self._check("h2", check_number)
        if not 0 <= self.h1 <= self.h2 <= 1:
            raise ValueError(
                f"GlueVaR's heights are h1={self.h1} and h2={self.h2}. Choose them so that "
                "0 <= h1 <= h2 <= 1."
            )

    def distort(self, s: Floats) -> Floats:
        jump = 1 - self.low
        ramps = np.interp(s, [0.0, 1 - self.high, jump], [0.0, self.h1, self.h2])
        return np.where(s > jump + rounding_slack(jump), 1.0, ramps)


@dataclass(frozen=True, repr=False)
class Wang(DistortionMeasure):
    """g(s) = Phi(Phi^-1(s) + shift). For a normal loss, the mean plus `shift` deviations."""

    shift: float

    def __post_init__(self) -> None:
        self._check("shift", check_number)

    def distort(self, s: Floats) -> Floats:
        return special.ndtr(special.ndtri(s) + self.shift)

    def critical_tail_index(self) -> float:
        return 1.0


@dataclass(frozen=True, repr=False)
class _ExponentMeasure(DistortionMeasure):
    exponent: float

    def __post_init__(self) -> None:
        self._check("exponent", check_positive)


@dataclass(frozen=True, repr=False)
class ProportionalHazard(_ExponentMeasure):
    """g(s) = s ** exponent. An `exponent` under 1 is averse to risk."""

    def distort(self, s: Floats) -> Floats:
        return s**self.exponent


@dataclass(frozen=True, repr=False)
class DualPower(_ExponentMeasure):
    """g(s) = 1 - (1 - s) ** exponent: the mean of the worst of `exponent` independent losses."""

    def distort(self, s: Floats) -> Floats:
        return -np.expm1(special.xlog1py(self.exponent, -s))


@dataclass(frozen=True, repr=False)
class Mean(DistortionMeasure):
    """The expected loss: g(s) = s."""

    def distort(self, s: Floats) -> Floats:
        return s


@dataclass(frozen=True, repr=False)
class Distortion(DistortionMeasure):
    """The measure of any non-decreasing `g` with g(0) = 0 and g(1) = 1.

    `g` takes tail probabilities, as an array or one at a time.
    """

    g: Callable[..., Any]

    may_jump = True

    def __post_init__(self) -> None:
        if not callable(self.g):
            raise TypeError(f"Distortion's g must be a function such as np.sqrt, got {self.g!r}.")
        near_zero = np.geomspace(1e-15, 0.5, 600)
        s = np.unique(np.concatenate([near_zero, np.linspace(0, 1, 2001), 1 - near_zero]))
        heights = apply_elementwise(self.g, s)
        rule = "Distortion's g must rise from g(0) = 0 to g(1) = 1 and never fall, but"
        remedy = "Write it as a function of the tail probability s, such as min(s / 0.01, 1)."
        wrong = ~np.isfinite(heights)
        wrong[[0, -1]] |= np.abs(heights[[0, -1]] - [0, 1]) > 1e-9
        if wrong.any():
            at = wrong.argmax()
            raise ValueError(f"{rule} g({s[at]:g}) = {heights[at]:g}. {remedy}")
        falls = np.maximum.accumulate(heights) - heights
        if falls.max() > 1e-9:
            at = falls.argmax()
            peak = heights[:at].argmax()
            raise ValueError(
                f"{rule} it decreases from g({s[peak]:g}) = {heights[peak]:g} to "
                f"g({s[at]:g}) = {heights[at]:g}. {remedy}"
            )

    def distort(self, s: Floats) -> Floats:
        return apply_elementwise(self.g, s)
