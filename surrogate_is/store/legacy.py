"""Stores of formats 1 and 2, read as today's. No other module knows how those differed.

Their rows are never rewritten. A store is marked with today's format when a run is added to it.
"""

from collections.abc import Mapping
from typing import Any

from surrogate_is.samples.sample import NOT_DRAWN


def upgraded_batch(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> tuple[Any, Any]:
    """A batch did not state its kind. One that was drawn from a pool had `pool_shifts`."""
    if arrays["pool_shifts"].size:
        kind = "sampling"
    else:
        kind = "training" if (arrays["strata"] == NOT_DRAWN).all() else "plain"
    return {**header, "kind": kind}, arrays
