"""An estimate's precision, put in terms of simulator runs."""

import math

import numpy as np

from surrogate_is.results.estimate import Estimate
from surrogate_is.samples.sample import Sample


def crude_runs(estimate: Estimate, sample: Sample, tail: str) -> float:
    """How many crude runs would give the same standard error; NaN if that cannot be told."""
    if not 0 < estimate.standard_error < math.inf or np.isnan(sample.losses).any():
        return math.nan
    if math.isinf(estimate.high - estimate.low):
        return math.nan
    measure = estimate.measure if tail == "upper" else estimate.measure.mirrored()[0]
    law = sample.facing(tail).law
    influence = measure.influence(law)
    influence = influence - influence[law.locate(0.5)]
    variance = law.masses @ influence**2 - (law.masses @ influence) ** 2
    return float(variance / estimate.standard_error**2)
