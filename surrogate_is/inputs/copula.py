"""Dependence: from independent normals to each input's own normal score."""

from typing import Any

import numpy as np
from scipy import special, stats

from surrogate_is.checks import Floats, check_array, check_number
from surrogate_is.inputs.given import as_marginal
from surrogate_is.inputs.marginals import REACH
from surrogate_is.labels import square_by_name

_TOLERANCE = 1e-8


class Copula:
    """A Gaussian copula, or a t copula, whose common shock takes one more normal."""

    def __init__(self, names: tuple[str, ...], correlation: Any, df: float | None) -> None:
        self.size = len(names)
        self.factor = None if correlation is None else correlation_factor(correlation, names)
        self.df = None if df is None else check_number("df", df)
        self.dimension = self.size + (df is not None)
        if self.df is not None:
            if self.df < 0.5:
                raise ValueError(
                    f"df must be at least 0.5, got {df}. Leave it out for a Gaussian copula."
                )
            self._chi_square = as_marginal("df", stats.chi2(self.df))
            self._grid = np.linspace(-REACH, REACH, 2001)
            self._t_grid = np.arcsinh(as_marginal("df", stats.t(self.df)).values(self._grid))

    def __str__(self) -> str:
        if self.df is not None:
            return f"t copula with {self.df:g} degrees of freedom"
        return "independent" if self.factor is None else "Gaussian copula"

    def scores(self, points: Floats, *, quick: bool = False) -> Floats:
        """Standard normal scores of shape (n, size) from points of shape (n, dimension)."""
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


def correlation_factor(correlation: Any, names: tuple[str, ...]) -> Floats:
    """Return L with L @ L.T equal to `correlation`, after checking that it is one."""
    correlation = square_by_name("correlation", correlation, names)
    matrix, size = check_array("correlation", correlation, ndim=2), len(names)
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation has shape {matrix.shape}, but there are {size} inputs. Give a "
            f"{size} by {size} matrix, in the order of the inputs."
        )
    rules = {
        "have 1 on its diagonal. If it is a covariance matrix, divide it by the outer product of "
        "the standard deviations": np.eye(size) * np.abs(matrix - 1),
        "be symmetric. Give both entries of a pair the same value": np.abs(matrix - matrix.T),
        "lie between -1 and 1. Write 30% as 0.3": np.abs(matrix) - 1,
    }
    for rule, excess in rules.items():
        if excess.max() > _TOLERANCE:
            i, j = np.unravel_index(excess.argmax(), matrix.shape)
            raise ValueError(
                f"correlation[{i}][{j}] is {matrix[i, j]:g} (for {names[i]} and {names[j]}), but "
                f"a correlation matrix must {rule}."
            )
    eigenvalues, vectors = np.linalg.eigh(matrix)
    if eigenvalues[0] < -_TOLERANCE * size:
        involved = [names[i] for i in np.argsort(-np.abs(vectors[:, 0]))[:3]]
        raise ValueError(
            f"correlation is not positive semi-definite: its smallest eigenvalue is "
            f"{eigenvalues[0]:.3g}, so no inputs can have all of these correlations at once. "
            f"Weaken those among {', '.join(involved)}."
        )
    if eigenvalues[0] > _TOLERANCE:
        return np.linalg.cholesky(matrix)
    return vectors * np.sqrt(eigenvalues.clip(min=0)) @ vectors.T
