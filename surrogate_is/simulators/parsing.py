"""Numbers as programs print them, Fortran's forms included."""

import math
import re
import reprlib

EXPONENT = r"[eEdDqQ][+-]?\d+|[+-]\d{3}(?![\d.])"
# Past 99, Fortran drops the exponent's letter: 3.14-114.
_NUMBER = re.compile(rf"([+-]?(?:\d+\.?\d*|\.\d+))({EXPONENT})?", re.ASCII)


def parse_number(text: str) -> float:
    """The finite number that `text` is, in full. Anything else raises ValueError."""
    match = _NUMBER.fullmatch(text.strip())
    if match:
        mantissa, exponent = match[1], match[2] or "e0"
        if exponent[0].isalpha() or "." in mantissa:
            value = float(f"{mantissa}e{exponent.lstrip('eEdDqQ')}")
            if math.isfinite(value):
                return value
    raise ValueError(f"{reprlib.repr(text.strip())} is not a finite number")
