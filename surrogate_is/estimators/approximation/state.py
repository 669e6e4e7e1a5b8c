"""What the method carries from one batch to the next, and the measures that it serves."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surrogate_is.estimators.approximation.recursion import Recursion, Totals
from surrogate_is.estimators.approximation.shift import Shift
from surrogate_is.measures import ExpectedShortfall, TailExpectation, VaR
from surrogate_is.measures.base import Measure, apply_elementwise
from surrogate_is.utils.checks import Floats

Served = VaR | ExpectedShortfall | TailExpectation


@dataclass
class State:
    """A recursion and a shift for each measure, once the pilot has ended.

    Stores hold it by the names of its fields and of theirs, so those must not change.
    """

    warmup: int
    steps: int = 0
    failures: int = 0
    recursions: list[Recursion] = field(default_factory=list)
    shifts: list[Shift] = field(default_factory=list)

    @classmethod
    def from_notes(cls, notes: dict[str, Any]) -> "State":
        """The state that `asdict` wrote."""
        recursions = [
            Recursion(**r | {"totals": Totals(**r["totals"])}) for r in notes["recursions"]
        ]
        shifts = [Shift(**shift) for shift in notes["shifts"]]
        return cls(notes["warmup"], notes["steps"], notes["failures"], recursions, shifts)

    @property
    def has_started(self) -> bool:
        """Whether a pilot has seen the loss vary, and so given the steps a scale."""
        return bool(self.recursions) and self.recursions[0].scale > 0

    @property
    def is_warm(self) -> bool:
        """Whether runs now count towards the estimates."""
        return self.has_started and self.steps >= self.warmup


def integrand(measure: Measure, losses: Floats) -> Floats:
    """What `measure` averages over the tail, at `losses`: the paper's Psi."""
    if not isinstance(measure, TailExpectation):
        return losses
    values = apply_elementwise(measure.function, losses)
    if not np.isfinite(values).all():
        raise ValueError(
            f"TailExpectation's function gave {values[~np.isfinite(values)][0]} near the tail. "
            "The recursion needs it finite just short of VaR too. Extend it, or use SurrogateIS."
        )
    return values
