"""The weights of a user's own sample, as the probability that each draw stands for."""

import math

from surrogate_is.utils.checks import Floats

READINGS = ("ratios", "probabilities")

# Single precision, or six printed digits, move a total by less than this.
_ROUNDING = 1e-5
# Probabilities that were reweighted to another law seldom stray further than this factor from 1.
_REWEIGHTING = 1.5
# A mean of true ratios is this many standard errors above 1 about once in 30,000 samples.
_STANDARD_ERRORS = 4
# One lucky draw can lift their mean to any height, but the others seldom average more than this.
_LARGEST_MEAN = 2


def as_masses(weights: Floats, reading: str | None) -> tuple[Floats, tuple[str, ...]]:
    """Each draw's probability, and a warning if `reading` had to be guessed and is in doubt."""
    if weights.min() < 0:
        raise ValueError(
            f"weights[{weights.argmin()}] is {weights.min():g}, but a weight cannot be negative. "
            "If these are logarithms, pass np.exp(weights)."
        )
    if not weights.any():
        raise ValueError("weights are all zero. Give likelihood ratios, or leave weights out.")
    # In units of the largest, weights of any size can be added and squared.
    relative = weights / weights.max()
    total, is_sure = float(relative.sum()) * float(weights.max()), True
    if reading is None:
        reading, is_sure = _guess(total, relative / relative.sum())
    masses = weights / len(weights) if reading == "ratios" else relative / relative.sum()
    if is_sure:
        return masses, ()
    taken = "likelihood ratios, as they are" if reading == "ratios" else "probabilities, rescaled"
    return masses, (
        f"The weights are in doubt: they add up to {total:.6g}, where probabilities would give 1 "
        f"and likelihood ratios about {len(weights):,}. They were read as {taken}. Say which they "
        "are with weights_are='ratios', or weights_are='probabilities', which also serves for "
        "counts and for ratios known only up to a factor.",
    )


def _guess(total: float, shares: Floats) -> tuple[str, bool]:
    """The likelier reading of weights with these shares of `total`, and whether it is sure."""
    n, variation = len(shares), float(shares.std() / shares.mean())
    if abs(total - 1) <= _ROUNDING:
        return "probabilities", True
    is_nearer_one = total < math.sqrt(n)
    if is_nearer_one and 1 / _REWEIGHTING < total < _REWEIGHTING:
        return "probabilities", False
    if is_nearer_one or total * float(1 - shares.max()) > _LARGEST_MEAN * n:
        return "ratios", False
    error = variation / math.sqrt(n)
    # Uneven ratios usually fall short of their mean, and by more than their own spread shows,
    # because the rare large ones have not been drawn.
    reach = _STANDARD_ERRORS + (variation**2 if total < n else 0)
    return "ratios", abs(n / total - 1) <= reach * error + _ROUNDING
