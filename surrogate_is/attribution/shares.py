"""Each input's share of the tail: how far the tail moves it from its own law."""

import numpy as np
from scipy import special

from surrogate_is.attribution.input_features import InputFeatures
from surrogate_is.samples.difference import Means
from surrogate_is.utils.checks import Floats

# An input stands out once it has moved by this many standard errors, beyond what the largest of
# many would by chance, and by more than the table of a discrete law may be off.
_CLEAR, _LEAST_MOVE = 3, 0.02


def input_shares(
    means: Means, features: InputFeatures, nominal_means: Floats
) -> tuple[Floats, Floats]:
    """The shares and their standard errors, from the input features' `means` in the tail."""
    moves, linearised = _moves(means, features, nominal_means)
    noise = linearised.standard_errors

    def error_of_sum(weights: Floats) -> float:
        return float(linearised.mapped(lambda terms: terms @ weights[:, None]).standard_errors[0])

    def stands_out(errors: float) -> np.ndarray:
        # An input's own error is rough, and among many some come out far too small.
        return np.abs(moves) > np.maximum(errors * noise.clip(min=np.median(noise)), _LEAST_MOVE)

    together = max(_CLEAR * error_of_sum(np.ones(len(moves))), _LEAST_MOVE)
    if not stands_out(_CLEAR).any() and moves.sum() <= together:
        return np.zeros(len(moves)), noise / (np.maximum(np.abs(moves), noise).sum() or 1.0)
    sizes, signs = _less_noise(moves, noise), np.sign(moves)
    # The noise in many idle inputs would add up to a share. It cancels in their signed sum, so
    # the faint inputs together get only what that shows.
    is_faint = ~stands_out(np.sqrt(_CLEAR**2 + 2 * np.log(len(moves))))
    faint_total = _less_noise(moves[is_faint].sum(), error_of_sum(1.0 * is_faint))
    if sizes[is_faint].any() and (faint_total or not is_faint.all()):
        sizes[is_faint] *= faint_total / sizes[is_faint].sum()
    sizes = sizes if sizes.any() else np.abs(moves)
    shares = sizes / sizes.sum()
    slopes = np.where(is_faint, np.sign(moves[is_faint].sum()) or 1, signs)

    def of_shares(terms: Floats) -> Floats:
        """The delta method for a ratio to the total."""
        return (slopes * terms - np.multiply.outer(terms @ slopes, shares)) / sizes.sum()

    return shares, linearised.mapped(of_shares).standard_errors


def _less_noise(move: Floats, noise: Floats | float) -> Floats:
    """A size whose square is unbiased, unless that would be negative."""
    return np.sqrt(np.maximum(move**2 - noise**2, 0))


def _moves(means: Means, features: InputFeatures, nominal_means: Floats) -> tuple[Floats, Means]:
    """How far each input has moved, and means that have the same errors to first order.

    For a number, that is the change in the mean square of its normal score. Categories have no
    order, so theirs is twice the relative entropy, which for a shifted normal is the same.
    """
    moves, gradients = (means.values - nominal_means)[features.squares], {}
    for at, flags in features.flags.items():
        before = nominal_means[flags].clip(min=1e-12)
        after = means.values[flags].clip(min=0)
        moves[at] = 2 * special.rel_entr(after / after.sum(), before).sum()
        # The floor keeps the slope finite at a category that the tail may or may not hold.
        gradients[at] = 2 * np.log((after + means[flags].standard_errors).clip(min=1e-12) / before)
    moves[features.is_constant] = 0.0

    def linear(terms: Floats) -> Floats:
        found = terms[..., features.squares] * ~features.is_constant
        for at, flags in features.flags.items():
            found[..., at] = terms[..., flags] @ gradients[at]
        return found

    return moves, means.mapped(linear)
