"""How far a number may have moved when it was printed or saved."""

from collections.abc import Iterable
from decimal import Decimal

SINGLE_PRECISION = 1e-6
"""The relative error of a few steps of arithmetic on 32-bit floats."""


def last_place(value: float) -> float:
    """The unit of a finite number's last digit that is not zero: 0.01 for 1.25, 100 for 1200."""
    return 10.0 ** int(Decimal(repr(float(value))).normalize().as_tuple().exponent)


def most_digits(values: Iterable[float]) -> int:
    """The most significant digits that any of these finite numbers has."""
    return max(len(Decimal(repr(float(value))).normalize().as_tuple().digits) for value in values)
