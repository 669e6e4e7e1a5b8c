"""Dependence: from independent normals to each input's own normal score."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special, stats
from scipy.sparse import csgraph

from surrogate_is.inputs.correlation import TOLERANCE, Correlation
from surrogate_is.inputs.given import as_marginal
from surrogate_is.inputs.marginals import FARTHEST, REACH
from surrogate_is.inputs.rectangles import NoRatio, log_probability
from surrogate_is.utils.checks import Floats, Integers, check_number

# Copulas count as the same if they agree to this many decimals, which other machines will too.
DECIMALS_KEPT = 6


class Copula(ABC):
    """The dependence among `size` inputs, which takes `dimension` independent normals."""

    size: int
    dimension: int
    correlation: Correlation | None = None

    @abstractmethod
    def scores(self, points: Floats, *, quick: bool = False) -> Floats:
        """Standard normal scores of shape (n, size) from points of shape (n, dimension)."""

    @abstractmethod
    def groups(self) -> list[Integers]:
        """The sets of two or more inputs that depend on one another, and on no others."""

    @abstractmethod
    def identity(self, group: Integers) -> bytes:
        """What tells the dependence within a group from any other."""

    @abstractmethod
    def log_density(
        self, group: Integers, low: Floats, high: Floats, is_discrete: np.ndarray
    ) -> Floats:
        """The logarithm of a group's joint density over what it would be under independence.

        `low` and `high`, of shape (n, len(group)), are normal scores. They are equal for a
        continuous input, and for a discrete one are the ends of its atom.
        """


class Elliptical(Copula):
    """A Gaussian copula, or a t copula, whose common shock takes one more normal."""

    def __init__(self, size: int, correlation: Correlation | None, df: float | None) -> None:
        self.size, self.correlation, self.df = size, correlation, df
        self.factor = None if correlation is None else correlation.factor()
        self.dimension = size + (df is not None)
        if df is not None:
            self._chi_square = as_marginal("df", stats.chi2(df))
            self._student = as_marginal("df", stats.t(df))
            self._grid = np.linspace(-REACH, REACH, 2001)
            self._t_grid = np.arcsinh(self._student.values(self._grid))

    def __str__(self) -> str:
        if self.correlation is None and self.df is None:
            return "independent"
        kind = "Gaussian copula" if self.df is None else f"t copula with df = {self.df:g}"
        if self.correlation is None or self.size < 2:
            return f"{kind}, without correlation"
        pairs = self.correlation.stated[np.triu_indices(self.size, 1)]
        least, most = f"{pairs.min():.4g}", f"{pairs.max():.4g}"
        span = least if least == most else f"from {least} to {most}"
        text = f"{kind}, {self.correlation.key.replace('_', ' ')} {span}"
        if self.correlation.moved > TOLERANCE:
            text += f", moved by up to {self.correlation.moved:.1g} to make up for rounding"
        return text

    def scores(self, points: Floats, *, quick: bool = False) -> Floats:
        normals = points[:, : self.size]
        if self.factor is not None:
            normals = normals @ self.factor.T.astype(points.dtype)
        if self.df is None:
            return normals
        chi_square = self._chi_square.quick_values if quick else self._chi_square.values
        t = normals / np.sqrt(chi_square(-points[:, -1:]) / self.df)
        if quick:
            return np.interp(np.arcsinh(t), self._t_grid, self._grid)
        return -np.sign(t) * special.ndtri(special.stdtr(self.df, -np.abs(t))).clip(min=-REACH)

    def groups(self) -> list[Integers]:
        labels = np.zeros(self.size, int)
        if self.df is None:
            labels = csgraph.connected_components(self._matrix(np.arange(self.size)) != 0)[1]
        shared = np.flatnonzero(np.bincount(labels) > 1)
        return [np.flatnonzero(labels == label) for label in shared]

    def identity(self, group: Integers) -> bytes:
        return (np.append(self._matrix(group), self.df or 0).round(DECIMALS_KEPT) + 0.0).tobytes()

    def log_density(
        self, group: Integers, low: Floats, high: Floats, is_discrete: np.ndarray
    ) -> Floats:
        order = np.argsort(is_discrete, kind="stable")
        matrix, low, high = self._matrix(group[order]), low[:, order], high[:, order]
        if np.linalg.eigvalsh(matrix)[0] <= TOLERANCE * len(matrix):
            raise NoRatio(
                "the correlation matrix is singular, or valid only but for rounding, so the inputs "
                "that it joins have no joint density, and it or their laws have changed"
            )
        known = int(np.count_nonzero(~is_discrete))
        if self.df is not None:
            low, high = self._as_student(low), self._as_student(high)
        return log_probability(np.linalg.cholesky(matrix), self.df, low, high, known)

    def _as_student(self, scores: Floats) -> Floats:
        inner = self._student.values(scores.clip(-FARTHEST, FARTHEST))
        return np.where(np.isinf(scores), scores, inner)

    def _matrix(self, group: Integers) -> Floats:
        if self.correlation is None:
            return np.eye(len(group))
        return self.correlation.matrix[np.ix_(group, group)]


def check_df(df: float | None) -> float | None:
    """Return the degrees of freedom of a t copula, or None for a Gaussian one."""
    if df is not None and check_number("df", df) < 0.5:
        raise ValueError(f"df must be at least 0.5, got {df}. Leave it out for a Gaussian copula.")
    return None if df is None else float(df)
