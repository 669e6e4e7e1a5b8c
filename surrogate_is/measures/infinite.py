"""What infinite losses do to a measure. Larger losses are the worse ones throughout."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surrogate_is.measures.base import Measure, apply_elementwise
from surrogate_is.measures.conditional import TailExpectation, TailProbability
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.measures.quantiles import EconomicCapital
from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.samples.sample import Sample
from surrogate_is.samples.smeared import SmearedSample
from surrogate_is.utils.stand_ins import is_stand_in, short_of_stand_ins


class Divergence(NamedTuple):
    """Whether a measure has a part that is plus infinity, and one that is minus infinity."""

    up: bool
    down: bool

    def applied_to(self, finite_part: float) -> float:
        """NaN if it has both."""
        return float(finite_part) + (math.inf if self.up else 0) - (math.inf if self.down else 0)


def divergence(measure: Measure, worst: float, best: float) -> Divergence:
    """If the loss is plus and minus infinity with these probabilities."""
    if isinstance(measure, DistortionMeasure):
        above, within = measure.distort(np.array([worst, 1 - best]))
        return Divergence(bool(worst and above > 0), bool(best and within < 1))
    if isinstance(measure, EconomicCapital):
        quantile, center = (divergence(part, worst, best) for part in measure.parts)
        return Divergence(quantile.up or center.down, quantile.down or center.up)
    if isinstance(measure, TailExpectation):
        reached = [math.inf] * bool(worst > 0) + [-math.inf] * bool(best >= measure.level)
        limits = [_limit(measure, loss) for loss in reached]
        # A function with no limit, whose value there is NaN, leaves the measure undefined.
        return Divergence(
            not all(limit < math.inf for limit in limits),
            not all(limit > -math.inf for limit in limits),
        )
    return Divergence(False, False)


def for_stand_ins(measure: Measure) -> Measure:
    """The measure that gives on stand-ins what this one gives on infinite losses."""
    if isinstance(measure, TailProbability):
        return TailProbability(short_of_stand_ins(measure.threshold))
    return measure


def finite_part(measure: Measure, sample: Sample) -> Sample:
    """The sample that gives the measure unless it diverges. A bounded measure takes any loss."""
    if isinstance(measure, TailProbability):
        return sample
    if isinstance(measure, TailExpectation) and (sides := _sides_with_stand_ins(sample)):
        is_bounded = all(math.isfinite(_limit(measure, side * math.inf)) for side in sides)
        return sample if is_bounded else winsorised(sample)
    return winsorised(sample)


def winsorised(sample: Sample) -> Sample:
    """With stand-ins, among losses or predictions, moved to the nearest finite loss of a run."""
    if not (sides := _sides_with_stand_ins(sample)):
        return sample
    finite = sample.losses[~(is_stand_in(sample.losses) | np.isnan(sample.losses))]
    finite = finite if len(finite) else np.zeros(1)
    ends = finite.min() if -1 in sides else -np.inf, finite.max() if 1 in sides else np.inf
    sample = replace(sample, losses=sample.losses.clip(*ends))
    if isinstance(sample, SmearedSample):
        smearing = sample.smearing
        return replace(sample, smearing=replace(smearing, values=smearing.values.clip(*ends)))
    if not isinstance(sample, CorrectedSample):
        return sample
    control = sample.control_variate
    values, quantiles = control.values.clip(*ends), control.quantiles.clip(*ends)
    return replace(sample, control_variate=replace(control, values=values, quantiles=quantiles))


def _sides_with_stand_ins(sample: Sample) -> set[float]:
    """Predictions keep theirs after the failed runs' losses are told, or the option is changed."""
    values = sample.losses
    if isinstance(sample, CorrectedSample):
        control = sample.control_variate
        values = np.concatenate([values, control.values, control.quantiles.ravel()])
    if isinstance(sample, SmearedSample):
        values = np.append(values, sample.smearing.values)
    return set(np.sign(values[is_stand_in(values)]).tolist())


def _limit(measure: TailExpectation, loss: float) -> float:
    try:
        return float(apply_elementwise(measure.function, np.array([loss]))[0])
    except (ArithmeticError, ValueError):
        return math.nan
