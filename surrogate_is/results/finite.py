"""The error that a scenario table has by being finite, which no valuation removes."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from surrogate_is.measures.base import Measure
from surrogate_is.results.estimate import Estimate
from surrogate_is.samples.intervals import critical_value
from surrogate_is.samples.sample import Sample
from surrogate_is.utils.arrays import TINY

# With fewer rows beyond a level, the table's tail probability there is off by over a third.
_FEW_ROWS = 10
# An error this share of the table's own adds only 5% to the two together.
_NEGLIGIBLE = 1 / 3


def table_error(measure: Measure, sample: Sample) -> float:
    """How much the measure would vary among tables of independent rows like these."""
    distribution = sample.distribution
    influence = distribution.from_median(measure.influence(distribution))
    influence = influence - distribution.masses @ influence
    # With unequal weights, it is those of the rows that move the measure which count.
    parts = sample.weights * influence[distribution.position] ** 2 + TINY
    row_mass = np.average(sample.row_masses, weights=parts)
    return math.sqrt(distribution.masses @ influence**2 * row_mass)


def warnings_about_size(name: str, measure: Measure, sample: Sample) -> tuple[str, ...]:
    """Warn of a level that few rows lie beyond."""
    tail_probability = measure.tail_probability(sample.distribution)
    level = sample.distribution.quantile(tail_probability)
    in_tail = sample.losses >= min(level, sample.losses.max())
    row_mass = np.average(sample.row_masses[in_tail], weights=sample.weights[in_tail] + TINY)
    rows = tail_probability / row_mass
    # A measure that centres on the body, as the mean does, has no level.
    if rows >= _FEW_ROWS - 0.5 or tail_probability >= 0.5:
        return ()
    return (
        f"The table is too small for {name}: about {rows:.2g} of its rows lie beyond that level. "
        "The figure is the table's own, and may be far from that of the generator behind it. Use "
        "more scenarios, or a less extreme level.",
    )


def notes_on_precision(estimates: Iterable[Estimate]) -> Iterator[str]:
    """Say which figures are as precise as the table allows."""
    settled = [
        repr(estimate.measure)
        for estimate in estimates
        if estimate.table_error is not None
        and math.isfinite(estimate.value)
        and (estimate.high - estimate.low) / 2
        <= _NEGLIGIBLE * critical_value(estimate.confidence) * estimate.table_error
    ]
    if settled:
        yield (
            f"More valuations would add nothing to {', '.join(settled)}: the error that is left is "
            "small beside the table's own, which only more scenarios would reduce."
        )
