"""Which measures a method that samples only the tail can serve."""

import numpy as np

from surrogate_is.measures import EconomicCapital
from surrogate_is.measures.base import Measure
from surrogate_is.measures.distorted import DistortionMeasure


def weighs_the_body(measure: Measure) -> bool:
    """Whether `measure` depends on losses at or below the median."""
    if isinstance(measure, DistortionMeasure):
        return bool(measure.distort(np.array([0.5]))[0] < 1)
    return isinstance(measure, EconomicCapital) or measure.tail_probability() >= 0.5
