"""Argument checks. Each error names the argument, the value and what would do instead."""

import difflib
import importlib
import math
import numbers
import reprlib
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Integers = NDArray[np.integer]

# Longer text is no misspelt name, and comparing it takes the square of its length.
_LONGEST_NAME = 200


def check_number(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {reprlib.repr(value)}.")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large: no number can be past 1.8e308.") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, got {value}.")
    return number


def check_positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    number = check_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be above 0, got {value}.")
    return number


def check_probability(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    number = check_number(name, value)
    if 0 < number < 1:
        return number
    remedy = f"For {number:g}%, write {number / 100:.12g}" if 1 < number < 100 else "Try 0.95"
    raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}. {remedy}.")


def check_count(name: str, value: Any, least: int, most: int) -> int:
    """Return `value` as an int within limits. Whole floats such as 1e4 pass."""
    number = check_number(name, value)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}.")
    if number < least:
        raise ValueError(f"{name}={value} is too small. Use at least {least}.")
    if number > most:
        raise ValueError(f"{name}={value} is past the limit. Use at most {most:,}.")
    return int(number)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = " or ".join(map(repr, choices))
        raise ValueError(f"{name} must be {listed}, got {reprlib.repr(value)}.")
    return value


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the choice most like `word`, or lists the choices."""
    folded = {choice.casefold(): choice for choice in choices}
    sought = str(word)[:_LONGEST_NAME].casefold()
    if close := difflib.get_close_matches(sought, folded, n=1, cutoff=0.55):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {', '.join(list(folded.values())[:30])}."


def check_keys(name: str, given: Iterable[str], allowed: Sequence[str]) -> None:
    """Refuse a key that is not allowed, with the nearest one that is."""
    for key in given:
        if key not in allowed:
            raise ValueError(
                f"{name} has the unknown key {str(key)[:_LONGEST_NAME]!r}. {nearest(key, allowed)}"
            )


def warn(message: str) -> None:
    """Warn of how a file was read. No line of the user's code is to blame, so none is named."""
    warnings.warn(message, stacklevel=2)


def import_extra(module: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}. Run: pip install {package}") from error


def as_floats(name: str, value: Any) -> Floats:
    """Return `value` as a new float array. Masked entries become NaN, so that none is dropped."""
    try:
        return _unmasked(value)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise TypeError(f"{name} must hold real numbers, got {reprlib.repr(value)}.") from error


def _unmasked(value: Any) -> Floats:
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, np.float64}:
        # NumPy drops the masks of arrays that stand in a list.
        return np.array([_unmasked(entry) for entry in value])
    if type(value).__name__ == "NAType":  # The missing value of pandas.
        return np.array(np.nan)
    array = np.asarray(value)
    if array.dtype.kind in "cMm":
        raise TypeError("complex numbers, dates and durations are no real numbers")
    missing = np.asarray(value.isna()) if hasattr(value, "isna") else np.ma.getmask(value)
    if not missing.any():
        return array.astype(float)
    floats = np.full(array.shape, np.nan)
    floats[~missing] = array[~missing]
    return floats


def check_array(name: str, value: Any, ndim: int) -> Floats:
    """Return `value` as a finite, non-empty float array with `ndim` axes."""
    array = as_floats(name, value)
    if array.ndim != ndim or array.size == 0:
        raise ValueError(f"{name} must be a non-empty {ndim}-d array, got shape {array.shape}.")
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise ValueError(
            f"{name}{list(where)} is {array[where]}, but every entry must be finite. Correct it "
            "at its source: leaving it out could hide the tail."
        )
    return array
