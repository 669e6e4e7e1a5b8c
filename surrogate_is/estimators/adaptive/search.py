"""Stochastic approximation of the best mean shift, with adaptive truncation and averaging.

The inputs are made from independent standard normals. In those coordinates the Fisher metric of a
shifted normal is the identity, so the plain gradient is the paper's.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from surrogate_is.utils.checks import Floats

_LONGEST_FIRST_STEP = 3.0
# A gradient from fewer effective runs than this, per coordinate, is mostly noise.
_RUNS_PER_COORDINATE = 1.5


@dataclass(frozen=True, eq=False)
class Search:
    """The state of the search, in the coordinates of the directions that may be shifted.

    Attributes
    ----------
    iterate, average : ndarray
        The recursion's own point, and its Polyak average, at which the runs are drawn.
    averaged : float
        The total weight behind `average`.
    steps : float
        The position in the sequence of step sizes. A damped step counts for less than one.
    truncations : int
        How often the search has started afresh, each time in a larger ball.
    """

    iterate: Floats
    average: Floats
    averaged: float = 0.0
    steps: float = 0.0
    truncations: int = 0

    @classmethod
    def from_notes(cls, notes: dict[str, Any]) -> "Search":
        """The state that `to_notes` wrote."""
        arrays: dict[str, Any] = {name: np.array(notes[name]) for name in ("iterate", "average")}
        return cls(**notes | arrays)

    def to_notes(self) -> dict[str, Any]:
        """The state as JSON values."""
        return vars(self) | {"iterate": self.iterate.tolist(), "average": self.average.tolist()}

    def advance(self, gradient: Floats, trust: float, weight: float, radius: float) -> "Search":
        """Step against `gradient`, or start afresh if the step is too long or leaves the ball.

        `trust` in [0, 1] damps the step, `weight` is the new point's in the average, and `radius`
        is that of the first ball.
        """
        step = (1 + self.steps / 4) ** (-2 / 3) * gradient
        iterate = self.iterate - step
        longest = _LONGEST_FIRST_STEP * (1 + self.steps) ** (-1 / 6)
        if np.linalg.norm(step) > longest or np.linalg.norm(iterate) > radius + self.truncations:
            restart = self.average * min(1.0, radius / (np.linalg.norm(self.average) or radius))
            return replace(
                self, iterate=restart, steps=self.steps + 1, truncations=self.truncations + 1
            )
        averaged = self.averaged + weight
        average = self.average + weight / averaged * (iterate - self.average)
        return Search(iterate, average, averaged, self.steps + trust, self.truncations)


def gradient(shift: Floats, points: Floats, weights: Floats) -> tuple[Floats, float]:
    """The damped gradient of the log second moment of a tail event's estimator, and the damping.

    `points` are the runs in the event, and `weights` their likelihood ratios as they were drawn.
    The logarithm's Hessian is the identity plus the event's covariance, at any depth. Dividing by
    it along the gradient lets one step size serve all levels.
    """
    if not len(points):
        return np.zeros(len(shift)), 0.0
    shares = special.softmax(np.log(weights.clip(min=1e-300)) - points @ shift)
    trust = 1 / (1 + _RUNS_PER_COORDINATE * len(shift) * float(shares @ shares))
    slope = shift - shares @ points
    # A tail on several sides makes the second moment steep, and a full step would pick one side.
    along = points @ slope / (np.linalg.norm(slope) or 1.0)
    return trust * slope / (1 + float(np.var(along))), trust


def bridge_weight(n_calls: int) -> float:
    """How much the moderate threshold still counts beside the extreme one."""
    return 1 / math.log(n_calls + 1)
