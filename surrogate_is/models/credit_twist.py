"""Glasserman and Li's two-step twist, with the random recoveries of Li, Kaplan and Nakayama.

Equation numbers are those of Appendix G in the latter's "Monte Carlo Methods for Economic Capital".
There are n runs and m obligors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from surrogate_is.inputs import Inputs
from surrogate_is.utils.arrays import blocks, by_blocks
from surrogate_is.utils.checks import Floats

# Runs are drawn in chunks of this many obligor-runs, which stay in the processor's cache.
_CHUNK = 2**15
# exp of twice this is still finite.
_LARGEST_EXPONENT = 300.0
# Any twist gives exact likelihood ratios, so its equation needs only a rough solution.
_TOLERANCE = 0.005
_MOST_ITERATIONS = 30
# No twist can bring the mean loss all the way to the largest possible one.
_LARGEST_SHARE = 0.99


@dataclass(eq=False)
class TwoStepTwist:
    """Shifts the factors towards large losses, then twists the defaults given the factors.

    `distances` maps rows of inputs to how large each obligor's own normal must be for a default.
    `exposures` has shape (m,).
    """

    inputs: Inputs
    distances: Callable[[Floats], Floats]
    exposures: Floats
    random_recovery: bool

    def __post_init__(self) -> None:
        # Obligors of one size share their cost's moments, which are the slow part.
        self.sizes, self.size_of = np.unique(self.exposures, return_inverse=True)
        self.chunk = _CHUNK // len(self.exposures)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Losses under the portfolio's own law."""
        return by_blocks(
            lambda x: self._draw_given(self._probabilities(x), np.zeros(len(x)), rng),
            self.inputs.sample(size, rng),
            size=self.chunk,
        )

    def draw_twisted(
        self, twisted: NDArray[np.bool_], threshold: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Losses, drawn under the twist where `twisted`, and the log likelihood ratio of each.

        That is |shift|^2 / 2 - z . shift for the factors (188), plus psi(theta) - theta * loss for
        the defaults (180), where psi is the loss's cumulant generating function given z (179).
        """
        threshold = min(threshold, _LARGEST_SHARE * self.exposures.sum())
        shift = self.factor_shift(threshold)
        points = rng.standard_normal((len(twisted), len(shift))) + np.outer(twisted, shift)
        x = self.inputs.transform(points)
        losses, log_ratios = np.empty(len(x)), shift @ shift / 2 - points @ shift
        for rows in blocks(len(x), self.chunk):
            probabilities = self._probabilities(x[rows])
            theta = self.solve(probabilities, threshold)
            losses[rows] = self._draw_given(probabilities, theta * twisted[rows], rng)
            generating = self._cost_moments(theta)[0][:, self.size_of]
            cumulant = np.log1p(probabilities * (generating - 1)).sum(axis=1)
            log_ratios[rows] += cumulant - theta * losses[rows]
        return losses, log_ratios

    def factor_shift(self, threshold: float) -> Floats:
        """The likeliest factors given a loss above `threshold`, were it normal given them (186)."""
        dimension, step = self.inputs.dimension, 1e-6
        _, first, second = (row[0, self.size_of] for row in self._cost_moments(np.zeros(1)))
        nudges = step * np.eye(dimension + 1, dimension, k=-1)

        def objective(point: Floats) -> tuple[float, Floats]:
            points = point + nudges
            probabilities = self._probabilities(self.inputs.transform(points))
            variance = probabilities @ second - probabilities**2 @ first**2
            deviation = np.sqrt(variance.clip(min=1e-12 * second.max()))
            log_tail = special.log_ndtr((probabilities @ first - threshold) / deviation)
            # At the origin the tail can be exp(-10,000). The logarithm keeps the search in scale.
            values = np.log1p((points**2).sum(axis=1) / 2 - log_tail)
            return values[0], (values[1:] - values[0]) / step

        start, bounds = np.zeros(dimension), [(-8, 8)] * dimension
        return optimize.minimize(objective, start, jac=True, bounds=bounds, tol=1e-5).x

    def solve(self, probabilities: Floats, threshold: float) -> Floats:
        """The n twists that lift the mean loss to `threshold`, for default probabilities (n, m).

        A twist is zero where the mean is there already (183). Newton's method runs on the mean's
        logarithm, and falls back on bisection.
        """
        theta, low = np.zeros(len(probabilities)), np.zeros(len(probabilities))
        high = np.full(len(probabilities), _LARGEST_EXPONENT / self.sizes[-1])
        rows = np.flatnonzero(self._loss_moments(probabilities, theta)[0] < threshold)
        for _ in range(_MOST_ITERATIONS):
            if not len(rows):
                break
            mean, variance = self._loss_moments(probabilities[rows], theta[rows])
            gap = np.log(threshold) - np.log(mean)
            low[rows] = np.where(gap > 0, theta[rows], low[rows])
            high[rows] = np.where(gap > 0, high[rows], theta[rows])
            newton = theta[rows] + gap * mean / variance
            inside = (low[rows] < newton) & (newton < high[rows])
            theta[rows] = np.where(inside, newton, (low[rows] + high[rows]) / 2)
            rows = rows[~inside | (gap**2 > _TOLERANCE)]
        return theta

    def _probabilities(self, x: Floats) -> Floats:
        return special.ndtr(-self.distances(x))

    def _cost_moments(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """By twist and size: E exp(theta C) of a default's cost C, and its twisted two moments."""
        t = np.outer(theta, self.sizes)
        if not self.random_recovery:
            return np.exp(t), self.sizes + 0 * t, self.sizes**2 + 0 * t
        # The formulas cancel badly near zero, where the moments hardly move.
        safe = t.clip(min=1e-4)
        first = -1 / np.expm1(-safe) - 1 / safe
        second = first + (1 - 2 * first) / safe
        return special.exprel(t), first * self.sizes, second * self.sizes**2

    def _loss_moments(self, probabilities: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """The twisted mean and variance of the loss given the factors, kept above zero."""
        generating, first, second = (row[:, self.size_of] for row in self._cost_moments(theta))
        twisted = _twist_probabilities(probabilities, generating)
        means = twisted * first
        variance = np.vecdot(twisted, second) - np.vecdot(means, means)
        return means.sum(axis=1).clip(min=1e-100), variance.clip(min=1e-100)

    def _draw_given(self, probabilities: Floats, theta: Floats, rng: np.random.Generator) -> Floats:
        if theta.any():
            generating = self._cost_moments(theta)[0][:, self.size_of]
            probabilities = _twist_probabilities(probabilities, generating)
        runs, obligors = np.nonzero(rng.random(probabilities.shape) < probabilities)
        costs = self.exposures[obligors]
        if self.random_recovery:
            t = (theta[runs] * costs).clip(min=1e-100)
            costs = costs * np.log1p(rng.random(len(costs)) * np.expm1(t)) / t
        return np.bincount(runs, costs, minlength=len(probabilities)).astype(float)


def _twist_probabilities(probabilities: Floats, generating: Floats) -> Floats:
    lifted = probabilities * generating
    return lifted / (1 - probabilities + lifted)
