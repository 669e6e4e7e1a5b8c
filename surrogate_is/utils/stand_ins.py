"""The finite number that stands for an infinite loss, so that methods need not know of any."""

import math

import numpy as np
from numpy.typing import ArrayLike

from surrogate_is.utils.checks import Floats

STAND_IN = math.pi * 1e100
"""Past any real loss, with a finite square, and too odd for a simulator to use as a penalty.

Stored predictions hold it, so it cannot change.
"""
# A mean of predictions that all equal it may be off by rounding, even in single precision.
_ROUNDING = 1e-6


def worst_loss(tail: str) -> float:
    return STAND_IN if tail == "upper" else -STAND_IN


def with_stand_ins(losses: Floats, is_collapse: np.ndarray, tail: str) -> Floats:
    """A collapse goes to the bad side of `tail`, and an infinite loss stays on its own."""
    return np.where(is_collapse, worst_loss(tail), losses.clip(-STAND_IN, STAND_IN))


def is_stand_in(losses: ArrayLike) -> np.ndarray:
    return np.abs(np.abs(losses) - STAND_IN) <= _ROUNDING * STAND_IN


def with_infinities(losses: ArrayLike) -> Floats:
    """The losses as users see them."""
    return np.where(is_stand_in(losses), np.copysign(np.inf, losses), losses)


def short_of_stand_ins(threshold: float) -> float:
    """A threshold that only the infinite losses pass, if no finite one passes the given one."""
    reach = STAND_IN * (1 - 2 * _ROUNDING)
    return min(max(threshold, -reach), reach)
