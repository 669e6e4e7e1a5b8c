"""Quantiles tabulated against the normal score, for laws whose own are slow or fail in the tails.

Each tail's probability is summed from its own end, so it keeps its relative accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from surrogate_is.utils.checks import Floats

_LOG_DENSITY_TOLERANCE = 1e-7
_MOST_NODES = 3000
_MASS_TOLERANCE = 1e-5


class TableError(Exception):
    """The density or mass function does not add up to a law."""


def scores_between(masses: Floats) -> Floats:
    """The normal scores of the n + 1 edges of n consecutive masses."""
    total = masses.sum()
    below = np.append(0.0, np.cumsum(masses)) / total
    above = np.append(np.cumsum(masses[::-1])[::-1], 0.0) / total
    scores = special.ndtri(np.minimum(below, above)).clip(min=-40.0)
    return np.where(below < above, scores, -scores)


@dataclass(frozen=True)
class Axis:
    """A map from the real line onto a support, along which any common density decays smoothly."""

    low: float
    high: float
    median: float
    width: float

    def values(self, t: Floats) -> Floats:
        if np.isfinite(self.low) and np.isfinite(self.high):
            return self.low + (self.high - self.low) * special.expit(t)
        if np.isfinite(self.low):
            return self.low + (self.median - self.low) * np.exp(t)
        if np.isfinite(self.high):
            return self.high - (self.high - self.median) * np.exp(-t)
        return self.median + self.width * np.sinh(t)

    def positions(self, values: Floats) -> Floats:
        """The inverse of `values`."""
        values = values.clip(self.low, self.high)
        if np.isfinite(self.low) and np.isfinite(self.high):
            return np.log(values - self.low) - np.log(self.high - values)
        if np.isfinite(self.low):
            return np.log((values - self.low) / (self.median - self.low))
        if np.isfinite(self.high):
            return -np.log((self.high - values) / (self.high - self.median))
        return np.arcsinh((values - self.median) / self.width)

    def log_slope(self, t: Floats) -> Floats:
        if np.isfinite(self.low) and np.isfinite(self.high):
            return np.log(self.high - self.low) + special.log_expit(t) + special.log_expit(-t)
        if np.isfinite(self.low):
            return np.log(self.median - self.low) + t
        if np.isfinite(self.high):
            return np.log(self.high - self.median) - t
        return np.log(self.width * np.cosh(t))


def tabulate_density(
    log_pdf: Callable[[Floats], Floats], axis: Axis, trusted_reach: float, floor: float
) -> tuple[Floats, Floats]:
    """Return normal scores and the matching positions on `axis`, by integrating a density.

    Past `trusted_reach` on the axis, or where the density can no longer be computed, it is
    continued as a power law. The table ends where its logarithm falls to `floor`.
    """

    def log_density(t: Floats) -> Floats:
        return log_pdf(axis.values(t)) + axis.log_slope(t)

    left, right = (_walk_out(log_density, side, trusted_reach, floor) for side in (-1, 1))
    nodes = np.unique(left + right)
    if len(nodes) < 4:
        raise TableError("its density is not finite around the median")
    spline = _refined_spline(log_density, nodes)
    steps = np.linspace(0, 1, max(16, 60_000 // len(spline.x)), endpoint=False)
    inner = np.append(spline.x[:-1, None] + np.diff(spline.x)[:, None] * steps, nodes[-1])
    before, after = _continuation(spline, -1, floor), _continuation(spline, 1, floor)
    grid = np.concatenate([before[::-1], inner, after])

    def density(t: Floats) -> Floats:
        edge = t.clip(nodes[0], nodes[-1])
        return np.exp(spline(edge) + spline(edge, 1) * (t - edge))

    ends, middles = density(grid), density((grid[1:] + grid[:-1]) / 2)
    masses = np.diff(grid) * (ends[:-1] + 4 * middles + ends[1:]) / 6
    _check_total(masses)
    return scores_between(masses), grid


def tabulate_masses(
    pmf: Callable[[Floats], Floats], median: float, low: float, high: float, negligible: float
) -> tuple[Floats, Floats]:
    """Return normal scores, and the whole steps from the median at which each is reached.

    Every value within 10,000 of the median or of an end of the support is listed. Farther out,
    values are taken in blocks of a ten-thousandth of their distance, until less than about
    `negligible` is left.
    """

    def reach(side: int, limit: float) -> float:
        step = 16.0
        while step < min(limit, 1e18) and pmf(np.array(median + side * step)) * step > negligible:
            step *= 2
        return min(step, limit)

    first = -reach(-1, round(min(median - low, 1e18)))
    last = reach(1, round(min(high - median, 1e18)))
    growth = np.exp(1e-4 * np.arange(1e4 * np.log(max(last - first, 1e4) / 1e4)))
    offsets = np.append(np.arange(1e4), np.round(1e4 * growth))
    steps = np.unique(np.concatenate([offsets, -offsets, first + offsets, last - offsets]))
    steps = steps[(first <= steps) & (steps <= last)]
    at_steps = pmf(median + steps)
    blocks = (at_steps[1:] + at_steps[:-1]) / 2 * np.diff(steps) + np.diff(at_steps) / 2
    masses = np.append(at_steps[0], blocks)
    _check_total(masses)
    return scores_between(masses)[1:], steps


def _walk_out(
    log_density: Callable[[Floats], Floats], side: int, reach: float, floor: float
) -> list[float]:
    """Nodes from the centre outwards, until the density is negligible or cannot be computed."""
    nodes: list[float] = []
    t, step = 0.0, 0.25
    while abs(t) <= reach and step > 1e-3:
        value = log_density(np.array([t]))[0]
        if np.isfinite(value):
            nodes.append(t)
            if value < floor:
                break
        elif nodes:
            step /= 2
        else:
            break
        t = nodes[-1] + side * step
    return nodes


def _refined_spline(function: Callable[[Floats], Floats], nodes: Floats) -> interpolate.CubicSpline:
    """Halve every interval at whose midpoint the spline misses `function`."""
    values = function(nodes)
    trials = (nodes[1:] + nodes[:-1]) / 2
    for _ in range(16):
        found = function(trials)
        trials, found = trials[np.isfinite(found)], found[np.isfinite(found)]
        # Far out, a relative error in the density moves the quantile much less, and there the
        # density itself is often noisy.
        allowed = _LOG_DENSITY_TOLERANCE * np.exp(np.abs(found).clip(max=60) / 6)
        missed = trials[np.abs(interpolate.CubicSpline(nodes, values)(trials) - found) > allowed]
        nodes, order = np.unique(np.append(nodes, trials), return_index=True)
        values = np.append(values, found)[order]
        if not len(missed) or len(nodes) + 2 * len(missed) > _MOST_NODES:
            break
        at = np.searchsorted(nodes, missed)
        trials = np.append(nodes[at - 1] + missed, nodes[at + 1] + missed) / 2
    return interpolate.CubicSpline(nodes, values)


def _continuation(spline: interpolate.CubicSpline, side: int, floor: float) -> Floats:
    """Grid points past one end of `spline`, far enough for its decay to become negligible."""
    end = spline.x[0 if side < 0 else -1]
    remaining, decay = spline(end) - floor, -side * spline(end, 1)
    if remaining <= 0 or decay <= 0:
        return np.empty(0)
    return end + side * np.linspace(0, min(remaining / decay, 400), 10_000)[1:]


def _check_total(masses: Floats) -> None:
    if not abs(masses.sum() - 1) < _MASS_TOLERANCE:
        raise TableError(f"its probabilities add up to {masses.sum():.6g}")
