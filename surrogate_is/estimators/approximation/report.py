"""From the recursions' state to estimates, with their warnings."""

import math

import numpy as np

from surrogate_is.engine.plan import Task
from surrogate_is.estimators.approximation import bounds
from surrogate_is.estimators.approximation.recursion import Recursion
from surrogate_is.estimators.approximation.state import State, integrand
from surrogate_is.measures import TailExpectation, VaR
from surrogate_is.measures.base import Measure
from surrogate_is.results import Estimate
from surrogate_is.samples.intervals import Bounds

# Below this, some three runs carry the whole of the variance.
_FEW_DEGREES_OF_FREEDOM = 6


def estimate_from_state(task: Task, index: int, state: State) -> Estimate:
    """The estimate of the task's measure at `index`, on the simulator's own scale."""
    measure, upper = task.measures[index], task.upper_measures[index]
    recursion = state.recursions[index] if state.recursions else None
    if recursion is not None and recursion.totals.weight:
        found, warnings = _bounds_and_warnings(repr(measure), upper, recursion, task.confidence)
    else:
        start = integrand(upper, np.array([recursion.quantile]))[0] if recursion else math.nan
        found, warnings = bounds.unbounded(float(start)), [_why_nothing_counts(state)]
    if state.failures:
        found = bounds.unbounded(found.value)
        warnings.append(
            f"{state.failures:,} runs failed, and a recursion cannot bound what they would have "
            "changed. Make the simulator handle them, or use SurrogateIS, which can."
        )
    sign = 1 if task.sign == 1 else measure.mirrored()[1]
    low, high = sorted((sign * found.low, sign * found.high))
    value, error = sign * found.value + 0.0, found.standard_error
    return Estimate(measure, value, error, low, high, task.confidence, tuple(warnings))


def _why_nothing_counts(state: State) -> str:
    if state.has_started:
        return (
            f"The budget ended within the warm-up of {state.warmup:,} steps, before any run "
            "counted. Raise the budget, or lower warmup."
        )
    return (
        "Every run gave the same loss, so the recursion has no scale to step by. Check that the "
        "simulator uses its inputs, or raise the budget."
    )


def _bounds_and_warnings(
    name: str, measure: Measure, recursion: Recursion, confidence: float
) -> tuple[Bounds, list[str]]:
    is_quantile = isinstance(measure, VaR)
    found = (bounds.quantile_bounds if is_quantile else bounds.expectation_bounds)(
        recursion, confidence
    )
    if math.isinf(found.high):
        return found, [
            f"The recursion for {name} has not settled at its level, so nothing bounds it. Raise "
            "the budget, or use SurrogateIS, which needs far fewer runs and is exact at atoms."
        ]
    if recursion.has_atoms:
        # This measure counts the whole of an atom at VaR, and the recursion only a part of it.
        if isinstance(measure, TailExpectation):
            found = bounds.unbounded(found.value)
        return found, [
            f"The loss has atoms near the level of {name}, where the recursion assumes a density, "
            "so its interval is widened. SurrogateIS and CrudeMonteCarlo are exact there."
        ]
    if not is_quantile and bounds.degrees_of_freedom(recursion) < _FEW_DEGREES_OF_FREEDOM:
        return found, [
            f"A few runs dominate {name}, so its interval may be too narrow, and the tail may be "
            "too heavy for it to be finite. Raise the budget, or use SurrogateIS."
        ]
    return found, []
