"""Writing one value as a placeholder's format asks."""

import math
import re
from collections.abc import Iterator
from decimal import Decimal

Value = float | int | str

_FIT = re.compile(r"([<>]?)([1-9]\d*)fit")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?([1-9]\d*)")


def written(value: Value, spec: str) -> str:
    """`value` in a Python format, or in one such as "8fit". With none, it reads back exactly."""
    if field := _FIT.fullmatch(spec):
        text = _fitted(value, int(field[2])) if isinstance(value, float) else str(value)
        return format(text, f"{field[1] or ('<' if isinstance(value, str) else '>')}{field[2]}")
    if isinstance(value, float) and spec.endswith("d"):
        if not value.is_integer():
            raise ValueError("it is no whole number")
        value = int(value)
    try:
        return format(value, spec)
    except ValueError:
        if not isinstance(value, int):
            raise
        return format(float(value), spec)  # Such as ".6", which Python has for floats alone.


def width_of(spec: str) -> float:
    """The number of characters that a format allows."""
    width = _WIDTH.match(spec)
    return int(width[1]) if width else math.inf


def _fitted(number: float, width: int) -> str:
    """The closest text of at most `width` characters, or the exact one if none is that short."""
    if len(exact := repr(number)) <= width and "." in exact:
        return exact
    for n_digits in range(len(Decimal(exact).as_tuple().digits), 0, -1):
        for text in _spellings(Decimal(f"{number:.{n_digits - 1}e}").normalize()):
            if len(text) <= width and math.isfinite(float(text)):
                return text
    return exact


def _spellings(number: Decimal) -> Iterator[str]:
    """The usual ones first. Each has a point, since Fortran would otherwise imply one."""
    sign, digits = "-" * number.is_signed(), "".join(map(str, number.as_tuple().digits))
    whole, _, fraction = f"{number.copy_abs():f}".partition(".")
    yield f"{sign}{whole}.{fraction}"
    if whole == "0" and fraction:
        yield f"{sign}.{fraction}"
    # Moving the point can shorten the exponent.
    for point in (1, 0, *range(2, len(digits) + 1)):
        yield f"{sign}{digits[:point]}.{digits[point:]}e{number.adjusted() + 1 - point}"
