"""Estimates from twisted and plain draws, with intervals from independent sections of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from surrogate_is.estimators.twisting.allocation import is_central, signed_parts
from surrogate_is.estimators.twisting.draws import Draws
from surrogate_is.measures import Mean
from surrogate_is.measures.base import Measure
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.results import Estimate
from surrogate_is.results.evaluation import estimate_from
from surrogate_is.samples.intervals import critical_value
from surrogate_is.samples.sample import Sample
from surrogate_is.utils.checks import Floats

# A term with less weight than this cannot spoil the interval, so it gets no warning.
_NEGLIGIBLE_WEIGHT = 0.01
# With a smaller share of its draws short of a level, a twist has overshot it.
_FEW_SHORT = 0.02


@dataclass(frozen=True, eq=False)
class Combination:
    """One measure as a weighted sum of estimates from twisted and from plain draws.

    This is the double estimator (25). Weights of 1 for the tail and 0 for the mean give the
    measure-specific estimator of Section 5.1.

    Attributes
    ----------
    measure : Measure
    weights : ndarray of shape (t,)
        For each of the measure's terms, the weight of its estimate from the twisted draws. The
        rest goes to its estimate from the plain ones.
    mixture_share : float or None
        If given, all draws are one sample from the defensive mixture, and count as twisted.
    """

    measure: Measure
    weights: Floats
    mixture_share: float | None = None

    def terms(self, draws: Draws) -> list[tuple[float, Measure, Sample]]:
        """The coefficients, measures and samples whose sum is the estimate."""
        terms = []
        for (sign, part), weight in zip(signed_parts(self.measure), self.weights, strict=True):
            if self.mixture_share is not None:
                terms.append((float(sign), part, draws.sample(self.mixture_share)))
                continue
            for coefficient, rows in ((weight, draws.twisted), (1 - weight, ~draws.twisted)):
                if coefficient:
                    terms.append((sign * coefficient, part, draws.take(rows).sample()))
        return terms

    def value(self, draws: Draws) -> float:
        """The estimate from `draws`."""
        return sum(factor * _value(part, sample) for factor, part, sample in self.terms(draws))

    def estimate(self, draws: Draws, interval: str, sections: int, confidence: float) -> Estimate:
        """Student's interval from `sections` independent estimates.

        Batching centres it on their mean. Sectioning centres it on the estimate from all draws,
        whose bias is smaller. Either way the squared error is
        sum_j (value_j - centre)^2 / (b (b - 1)) for b sections, as in Section 7.2.
        """
        order = np.arange(len(draws))
        if self.mixture_share is None:
            # Dealing each kind out in turn gives every section the same mix.
            order = np.argsort(draws.twisted, kind="stable")
        values = np.array([self.value(draws.take(order[j::sections])) for j in range(sections)])
        value = float(values.mean() if interval == "batching" else self.value(draws))
        error = math.sqrt(((values - value) ** 2).sum() / (sections - 1) / sections)
        width = critical_value(confidence, sections - 1) * error
        low, high = np.clip([value - width, value + width], *self.measure.limits()).tolist()
        warnings = tuple(dict.fromkeys(self._warnings(draws, sections, confidence)))
        return Estimate(self.measure, value, error, low, high, confidence, warnings)

    def _warnings(self, draws: Draws, sections: int, confidence: float) -> Iterator[str]:
        """Flaws that the sections cannot show, because they all share them."""
        for factor, part, sample in self.terms(draws):
            if abs(factor) < _NEGLIGIBLE_WEIGHT:
                continue
            is_twisted = self.mixture_share is None and np.ptp(sample.weights) > 0
            tail_probability = part.tail_probability(sample.distribution)
            quantile = sample.distribution.quantile(tail_probability)
            if is_central(part) and is_twisted:
                yield (
                    f"{self.measure!r} takes the centre of the loss from twisted draws, which "
                    "rarely visit it, so the interval can miss by far. Use "
                    "method='measure-specific'."
                )
            elif is_twisted and np.mean(sample.losses <= quantile) < _FEW_SHORT:
                yield (
                    f"The twist overshoots {self.measure!r}: hardly a draw falls short of its "
                    "level, so the interval can miss by far. Give a lower threshold."
                )
            elif sections * sample.resolution(tail_probability) > tail_probability:
                yield (
                    f"The sections have too few draws beyond the level of {self.measure!r}, so the "
                    "interval can miss by far. Raise the budget, or use twisted draws for it."
                )
            else:
                yield from estimate_from(part, sample, confidence, "upper").warnings


def _value(part: Measure, sample: Sample) -> float:
    if isinstance(part, Mean):
        # The unbiased mean (12), where the shared one would put missing weight on the minimum.
        return float(sample.weights @ sample.losses)
    if isinstance(part, DistortionMeasure):
        return part.value(sample.distribution)
    return part.bounds(sample, 0.95).value
