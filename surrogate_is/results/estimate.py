"""One measure's estimate, and how its numbers are shown."""

from dataclasses import dataclass
from typing import NamedTuple

from surrogate_is.measures.base import Measure
from surrogate_is.utils.display import show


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
    table_error : float or None
        For a scenario table, the standard error that its own size causes. The interval is for the
        table's own measure, and leaves that out.
    """

    measure: Measure
    value: float
    standard_error: float
    low: float
    high: float
    confidence: float
    warnings: tuple[str, ...] = ()
    table_error: float | None = None

    @property
    def confidence_interval(self) -> Interval:
        """The pair (low, high)."""
        return Interval(self.low, self.high)

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        measure, value, error, interval = format_estimate(self)
        own = self.table_error
        table = "" if own is None else f", table error {show(own, own)}"
        return (
            f"{measure} = {value} (standard error {error}, "
            f"{100 * self.confidence:g}% interval {interval}{table})"
        )


def format_estimate(estimate: Estimate) -> tuple[str, str, str, str]:
    """The measure, value, standard error and interval as text, to the digits that are known."""
    error = estimate.standard_error
    interval = f"[{show(estimate.low, error)}, {show(estimate.high, error)}]"
    return repr(estimate.measure), show(estimate.value, error), show(error, error), interval
