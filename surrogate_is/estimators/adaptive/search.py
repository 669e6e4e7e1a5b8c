"""Stochastic approximation of the best mean shift, with adaptive truncation and averaging.

The inputs are made from independent standard normals. In those coordinates the Fisher metric of a
shifted normal is the identity, so the plain gradient is the paper's, (4.11) and (4.13).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats

# Step t has the size (1 + t / 4)^(-2/3). Polyak averaging needs a power between 1/2 and 1, and the
# 4 keeps the first few steps long.
_STEP_DELAY, _STEP_POWER = 4, 2 / 3
# A step of more than 3 (1 + t)^(-1/6) standard deviations is truncated. The limit shrinks more
# slowly than the steps do, so that truncations come to an end.
_LONGEST_FIRST_STEP, _LIMIT_POWER = 3.0, 1 / 6
# A gradient from fewer effective runs than this, per coordinate, is mostly noise.
_RUNS_PER_COORDINATE = 1.5


@dataclass(frozen=True, eq=False)
class Search:
    """The state of the search, in the coordinates of the directions that may be shifted.

    Attributes
    ----------
    iterate, average : ndarray of shape (k,)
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

    def advance(self, gradient: Floats, damping: float, weight: float, radius: float) -> "Search":
        """Step against `gradient`, or start afresh if the step is too long or leaves the ball.

        This is the recursion (4.5) with the adaptive truncation of Algorithm 4.1.

        Parameters
        ----------
        gradient : ndarray of shape (k,)
        damping : float
            The factor in [0, 1] that `gradient` holds, and so how much the step counts.
        weight : float
            The new iterate's weight in the average.
        radius : float
            That of the first ball. Each truncation adds 1.
        """
        step = (1 + self.steps / _STEP_DELAY) ** -_STEP_POWER * gradient
        iterate = self.iterate - step
        longest = _LONGEST_FIRST_STEP * (1 + self.steps) ** -_LIMIT_POWER
        if np.linalg.norm(step) > longest or np.linalg.norm(iterate) > radius + self.truncations:
            restart = self.average * min(1.0, radius / (np.linalg.norm(self.average) or radius))
            return replace(
                self, iterate=restart, steps=self.steps + 1, truncations=self.truncations + 1
            )
        averaged = self.averaged + weight
        average = self.average + weight / averaged * (iterate - self.average)
        return Search(iterate, average, averaged, self.steps + damping, self.truncations)


def gradient(shift: Floats, points: Floats, weights: Floats) -> tuple[Floats, float]:
    """The damped gradient of the log second moment of a tail event's estimator, and the damping.

    The second moment's gradient is the mean of (4.47). Divided by the second moment it is
    shift - sum_i s_i z_i, with shares s_i proportional to w_i exp(-z_i . shift). The logarithm's
    Hessian is the identity plus the event's covariance, at any level. Dividing by it along the
    gradient lets one step size serve all levels.

    Parameters
    ----------
    shift : ndarray of shape (k,)
    points : ndarray of shape (n, k)
        The runs z_i in the event.
    weights : ndarray of shape (n,)
        Their likelihood ratios w_i as they were drawn, up to a factor.
    """
    if not len(points):
        return np.zeros(len(shift)), 0.0
    shares = special.softmax(np.log(weights.clip(min=TINY)) - points @ shift)
    damping = 1 / (1 + _RUNS_PER_COORDINATE * len(shift) * float(shares @ shares))
    slope = shift - shares @ points
    # A tail on several sides makes the second moment steep, and a full step would pick one side.
    along = points @ slope / (np.linalg.norm(slope) or 1.0)
    return damping * slope / (1 + float(np.var(along))), damping
