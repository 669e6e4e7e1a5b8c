"""One measure's estimate, and how its numbers are shown."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from surrogate_is.measures.base import Measure


class Interval(NamedTuple):
    """A confidence interval. An end is infinite where the sample cannot bound the measure."""

    low: float
    high: float


@dataclass(frozen=True, repr=False)
class Estimate:
    """A measure's value, with its error and any reasons to doubt it.

    Attributes
    ----------
    measure : Measure
    value, standard_error : float
    low, high : float
        The ends of the interval, which need not be symmetric about `value`.
    confidence : float
        The nominal coverage of the interval.
    warnings : tuple of str
    """

    measure: Measure
    value: float
    standard_error: float
    low: float
    high: float
    confidence: float
    warnings: tuple[str, ...] = ()

    @property
    def confidence_interval(self) -> Interval:
        """The pair (low, high)."""
        return Interval(self.low, self.high)

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        measure, value, error, interval = format_estimate(self)
        return (
            f"{measure} = {value} (standard error {error}, "
            f"{100 * self.confidence:g}% interval {interval})"
        )


def format_estimate(estimate: Estimate) -> tuple[str, str, str, str]:
    """The measure, value, standard error and interval as text, to the digits that are known."""
    error = estimate.standard_error

    def show(number: float) -> str:
        if not (0 < error < math.inf and 0 < abs(number) < math.inf):
            return f"{number:.8g}"
        magnitude = math.floor(math.log10(abs(number)))
        decimals = 1 - math.floor(math.log10(error))
        if -4 <= magnitude < 9 and decimals <= 12:
            return f"{number:.{max(decimals, 0)}f}"
        return f"{number:.{min(max(magnitude + decimals, 1), 15)}e}"

    interval = f"[{show(estimate.low)}, {show(estimate.high)}]"
    return repr(estimate.measure), show(estimate.value), show(error), interval
