"""Numbers as programs print them, Fortran's forms included."""

import math
import re
import reprlib

_EXPONENT = r"[eEdDqQ][+-]?\d+|[+-]\d{3}(?![\d.])"
# Past 99, Fortran drops the exponent's letter: 3.14-114.
NUMBER = re.compile(rf"([+-]?(?:\d+\.?\d*|\.\d+))({_EXPONENT})?", re.ASCII)
NOT_FINITE = (
    r"[+-]?(?:\d\.#[a-z]+\d*|(?<![a-z_])(?:[qs]?nan[qs]?(?:\(\w*\))?|inf(?:inity)?)(?!\w)|\u221e)"
    r"|\*{2,}|#(?:n/a|div/0!|num!|value!)"
)
"""What C, Fortran, Windows and spreadsheets print in a number's place, in lower case."""


def parse_number(text: str) -> float:
    """The finite number that `text` is, in full. Anything else raises ValueError."""
    match = NUMBER.fullmatch(text.strip())
    if match:
        mantissa, exponent = match[1], match[2] or "e0"
        if exponent[0].isalpha() or "." in mantissa:
            value = float(f"{mantissa}e{exponent.lstrip('eEdDqQ')}")
            if math.isfinite(value):
                return value
    raise ValueError(f"{reprlib.repr(text.strip())} is not a finite number")
