"""Joint densities where some inputs are discrete, so that their scores lie in a rectangle."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import linalg, special, stats

from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats

Integral = Callable[[Floats, Floats, Floats], Floats]

# Each level has two to four times the nodes of the last.
_LEVELS = 6
# The relative change between levels at which an integral is done, and at which it is of no use.
_SETTLED, _UNSETTLED = 2e-3, 5e-2
_LOG_NEGLIGIBLE = np.log(1e-6)
# Bounds the memory that one part of the rows takes, with its nodes.
_MOST_CELLS = 2_000_000


class NoRatio(ValueError):
    """Runs under one law cannot be reweighted to another. The text says why."""


def log_probability(
    factor: Floats, df: float | None, low: Floats, high: Floats, known: int
) -> Floats:
    """For a normal or t vector, the log of its joint density over the product of its marginals'.

    `factor` is the Cholesky factor of its correlation. The first `known` entries equal `low`. The
    others lie between `low` and `high`, and are integrated out one after another (Genz, 1992).
    """
    size = len(factor)
    values = low[:, :known]
    white = linalg.solve_triangular(factor[:known, :known], values.T, lower=True).T
    squares = (white**2).sum(axis=1)
    logs = _log_spherical(squares, known, df) - np.log(np.diag(factor)[:known]).sum()
    logs -= _log_spherical(values**2, 1, df).sum(axis=1)
    if known == size:
        return logs
    low, high, inner = low[:, known:], high[:, known:], factor[known:, known:]
    apart = Interval(low, high, df).log_mass.sum(axis=1)
    centres = white @ factor[known:, :known].T

    def integral(rows: Floats, nodes: Floats, weights: Floats) -> Floats:
        below, above, length = rows[:, : len(inner)], rows[:, len(inner) : -2], rows[:, -2:-1]
        drawn, total = np.zeros((len(rows), len(weights), len(inner))), np.log(weights)
        for at, slopes in enumerate(inner):
            freedom = None if df is None else df + known + at
            spread = 1.0 if df is None else np.sqrt((df + length) / (df + known + at))
            ends = ((end[:, at, None] - drawn @ slopes) / slopes[at] for end in (below, above))
            interval = Interval(next(ends) / spread, next(ends) / spread, freedom)
            total = total + interval.log_mass
            if at < len(inner) - 1:
                drawn[:, :, at] = spread * interval.quantiles(nodes[:, at])
                length = length + drawn[:, :, at] ** 2
        return special.logsumexp(total, axis=1) - rows[:, -1]

    rows = np.column_stack([low - centres, high - centres, squares, apart])
    return logs + integrated(integral, rows, len(inner) - 1)


class Interval:
    """A standard normal or t law between two ends, taken from whichever tail keeps its digits."""

    def __init__(self, low: Floats, high: Floats, df: float | None = None) -> None:
        self.df, self._is_mirrored = df, low > -high
        near = np.where(self._is_mirrored, -low, high)
        far = np.where(self._is_mirrored, -high, low)
        self._log_near, self._log_far = self._log_cdf(near), self._log_cdf(far)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.log(-np.expm1(self._log_far - self._log_near))
        self.log_mass = np.where(far < near, self._log_near + share, -np.inf)

    def quantiles(self, levels: Floats) -> Floats:
        """The points with these shares of the interval's probability below them."""
        levels = np.where(self._is_mirrored, 1 - levels, levels)
        logs = np.logaddexp(self._log_far, self.log_mass + np.log(levels))
        if self.df is None:
            points = special.ndtri_exp(logs)
        else:
            points = special.stdtrit(self.df, np.exp(logs).clip(min=TINY))
        return np.where(self._is_mirrored, -points, points)

    def _log_cdf(self, points: Floats) -> Floats:
        if self.df is None:
            return special.log_ndtr(points)
        return np.log(special.stdtr(self.df, points).clip(min=TINY))


def integrated(log_integral: Integral, rows: Floats, dimension: int) -> Floats:
    """`log_integral(rows, nodes, weights)` over a unit cube, with more nodes until it settles.

    The integrals are copula densities, so 1 is their usual size.
    """
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    logs, open_rows = np.full(len(distinct), np.nan), np.arange(len(distinct))
    for level in range(_LEVELS):
        nodes, weights = _nodes(dimension, level)
        count = 1 + len(open_rows) * rows.shape[1] * len(weights) // _MOST_CELLS
        parts = np.array_split(distinct[open_rows], min(count, len(open_rows)))
        finer = np.concatenate([log_integral(part, nodes, weights) for part in parts])
        coarser = logs[open_rows]
        changes = np.abs(finer.clip(min=_LOG_NEGLIGIBLE) - coarser.clip(min=_LOG_NEGLIGIBLE))
        logs[open_rows] = finer
        open_rows = open_rows[~(changes < _SETTLED)]
        if not dimension or not len(open_rows):
            break
    else:
        if np.count_nonzero(changes > _UNSETTLED) > _SETTLED * len(distinct):
            raise NoRatio(
                "the copula ties its discrete inputs too closely for their joint probabilities to "
                "be computed"
            )
    return logs[places.ravel()]


@cache
def _nodes(dimension: int, level: int) -> tuple[Floats, Floats]:
    """Points in the unit cube, and weights that add up to 1. They are the same every time."""
    if dimension == 0:
        return np.empty((1, 0)), np.ones(1)
    if dimension <= 2:
        roots, weights = special.roots_sh_legendre(4 * 2**level)
        grid = np.indices([len(roots)] * dimension).reshape(dimension, -1).T
        points, weights = roots[grid], weights[grid].prod(axis=1)
    else:
        points = stats.qmc.Sobol(dimension, rng=level).random(64 * 4**level).clip(1e-6, 1 - 1e-6)
        weights = np.ones(len(points))
    if dimension <= 4:
        # A copula is steepest at the ends. In few dimensions it pays to draw the nodes to them.
        weights = weights * (points * (1 - points)).prod(axis=1)
        points = points**2 * (3 - 2 * points)
    return points, weights / weights.sum()


def _log_spherical(squares: Floats, size: int, df: float | None) -> Floats:
    """The log density of an uncorrelated normal or t vector, at these squared lengths."""
    if df is None:
        return -(squares + size * np.log(2 * np.pi)) / 2
    constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
    return constant - size / 2 * np.log(df * np.pi) - (df + size) / 2 * np.log1p(squares / df)
