"""The pilot search for a rough quantile, which the twist then targets."""

import math

import numpy as np

from surrogate_is.estimators.twisting.draws import Twistable, draw_plain, draw_twisted

# As in Appendix G.3: five thresholds, each leaving 95% of the gap to the largest possible loss.
_PILOTS, _GAP_LEFT = 5, 0.95
# Where no largest loss is known, or it is far off, the next threshold is this quantile of a pilot.
_NEXT_QUANTILE = 0.95
# A pilot with no run beyond its threshold counts as this share of the tail, to have a logarithm.
_LEAST_TAIL_SHARE = 1e-3
# If even the lowest threshold lies beyond the quantile, it is divided by this.
_RETREAT = 4


def find_threshold(
    model: Twistable, tail: float, size: int, most_calls: int, rng: np.random.Generator
) -> tuple[float, int, bool]:
    """Estimate the tail at a few thresholds with `size` runs each, and interpolate its logarithm.

    This is the search of Appendix G.3, but the thresholds rise only until one lies beyond the
    quantile. The pilots that are left go to the interpolated point, where they tell more.

    Returns the threshold, the runs that it took, and whether they lay on both sides of it.
    """
    max_loss = getattr(model, "max_loss", math.inf)
    tails: dict[float, float] = {}
    if math.isfinite(max_loss):
        threshold, spent = (1 - _GAP_LEFT) * max_loss, 0
    else:
        losses = draw_plain(model, size, rng).losses
        tails[float(np.median(losses))] = 0.5
        threshold, spent = float(np.quantile(losses, _NEXT_QUANTILE)), size
    while True:
        draws = draw_twisted(model, np.ones(size, dtype=bool), threshold, rng)
        spent += size
        tails[threshold] = draws.sample().distribution.exceedance(threshold)
        low = max((x for x in tails if tails[x] >= tail), default=-math.inf)
        high = min((x for x in tails if x > low), default=math.inf)
        bracketed = math.isfinite(high - low)
        if bracketed:
            fall = math.log(tails[low] / max(tails[high], _LEAST_TAIL_SHARE * tail))
            threshold = low + (high - low) * math.log(tails[low] / tail) / fall
        elif math.isfinite(high):
            threshold = high / _RETREAT
        else:
            higher = max_loss - _GAP_LEFT * (max_loss - low) if math.isfinite(max_loss) else low
            threshold = max(higher, float(np.quantile(draws.losses, _NEXT_QUANTILE)))
        if (bracketed and spent >= _PILOTS * size) or spent + size > most_calls:
            return threshold, spent, bracketed
