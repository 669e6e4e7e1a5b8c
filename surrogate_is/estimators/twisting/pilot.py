"""The pilot search for a rough quantile, at which the twist then aims."""

import math
from typing import NamedTuple

import numpy as np

from surrogate_is.estimators.twisting.draws import Twistable, draw_plain, draw_twisted

_PILOTS = 5
# The paper's thresholds each leave this part of the gap to the largest possible loss.
_RUNG = 0.95


class Search(NamedTuple):
    """The threshold found, the runs that it took, and whether they lay on both sides of it."""

    threshold: float
    n_calls: int
    bracketed: bool


def find_threshold(
    model: Twistable, tail: float, size: int, most_calls: int, rng: np.random.Generator
) -> Search:
    """Estimate the tail at a few thresholds with `size` runs each, and interpolate its logarithm.

    The thresholds climb until one lies beyond the quantile. The pilots that are left then go to
    the interpolated point, where they tell more than further rungs would.
    """
    max_loss = getattr(model, "max_loss", math.inf)
    tails: dict[float, float] = {}
    if math.isfinite(max_loss):
        threshold, spent = (1 - _RUNG) * max_loss, 0
    else:
        losses = draw_plain(model, size, rng).losses
        tails[float(np.median(losses))] = 0.5
        threshold, spent = float(np.quantile(losses, _RUNG)), size
    while True:
        draws = draw_twisted(model, np.ones(size, dtype=bool), threshold, rng)
        spent += size
        tails[threshold] = draws.sample().distribution.exceedance(threshold)
        low = max((x for x in tails if tails[x] >= tail), default=-math.inf)
        high = min((x for x in tails if x > low), default=math.inf)
        bracketed = math.isfinite(high - low)
        if bracketed:
            # A pilot with no run beyond its threshold still has to give a logarithm.
            fall = math.log(tails[low] / max(tails[high], 1e-3 * tail))
            threshold = low + (high - low) * math.log(tails[low] / tail) / fall
        elif math.isfinite(high):
            threshold = high / 4
        else:
            rung = max_loss - _RUNG * (max_loss - low) if math.isfinite(max_loss) else low
            threshold = max(rung, float(np.quantile(draws.losses, _RUNG)))
        if (bracketed and spent >= _PILOTS * size) or spent + size > most_calls:
            return Search(threshold, spent, bracketed)
