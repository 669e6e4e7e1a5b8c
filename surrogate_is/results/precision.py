"""An estimate's precision, put in terms of simulator runs."""

import math

import numpy as np

from surrogate_is.measures.base import as_upper
from surrogate_is.measures.infinite import finite_part
from surrogate_is.results.estimate import Estimate
from surrogate_is.samples.intervals import critical_value
from surrogate_is.samples.sample import Sample


def crude_runs(estimate: Estimate, sample: Sample, tail: str, rows: int | None = None) -> float:
    """How many crude runs would give an interval as narrow; NaN if that cannot be told.

    `sample` is of the output that the estimate is of. Of a table of `rows`, none is run twice.
    """
    half_width = (estimate.high - estimate.low) / 2
    if not 0 < half_width < math.inf or np.isnan(sample.losses).any():
        return math.nan
    upper = as_upper(estimate.measure.split(tail)[0], tail)
    distribution = finite_part(upper, sample.facing(tail)).distribution
    influence = distribution.from_median(upper.influence(distribution))
    variance = distribution.masses @ influence**2 - (distribution.masses @ influence) ** 2
    if not variance > 0:
        return math.nan
    runs = float(variance * (critical_value(estimate.confidence) / half_width) ** 2)
    return runs if rows is None else runs * rows / (runs + rows)
