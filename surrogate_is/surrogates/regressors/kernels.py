"""Kernels, arranged to be quick on a million points."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from surrogate_is.utils.arrays import by_blocks
from surrogate_is.utils.checks import Floats

# Blocks of this many kernel values stay in the processor's cache.
BLOCK = 2**14


def squared_distances(A: Floats, B: Floats) -> Floats:
    """Between the rows of A and those of B, by one matrix product."""
    squares = A @ (-2 * B.T)
    squares += np.einsum("ij,ij->i", A, A)[:, None]
    squares += np.einsum("ij,ij->i", B, B)
    return np.abs(squares, out=squares)


def matern32(reaches: Floats) -> Floats:
    """(1 + r) exp(-r), where r is the root of 3 times a scaled distance.

    Rasmussen and Williams (2006), equation 4.17. It works in place: `reaches` becomes 1 + r.
    """
    kernel = np.negative(reaches)
    np.exp(kernel, out=kernel)
    reaches += 1
    kernel *= reaches
    return kernel


class Variances(NamedTuple):
    """Those of the kernel's parts, beside a constant of variance 1.

    Attributes
    ----------
    smooth, rough : float
        Of a squared exponential and a Matern 3/2, which share their lengths.
    linear, quadratic, alike : float
        Of the trend: a plane, all products of two inputs, and `totals`.
    noise : float
    """

    smooth: float
    rough: float
    linear: float
    quadratic: float
    alike: float
    noise: float


def totals(X: Floats) -> Floats:
    """The sums of the inputs and of their squares: a trend to which all inputs add alike."""
    d = X.shape[1]
    return np.column_stack([X.sum(axis=1), np.einsum("ij,ij->i", X, X) - d]) / math.sqrt(d)


class Kernel:
    """The Gaussian process's covariance, without noise, between any points and the `known` ones."""

    def __init__(self, known: Floats, lengths: Floats, variances: Variances) -> None:
        self.centre, self.lengths, self.variances = known.mean(axis=0), lengths, variances
        d, placed = known.shape[1], self._placed(known)
        self._to_squares = np.vstack([-2 * placed[:, :d].T, placed[:, -1], placed[:, -2]])
        self._to_products = known.T * (math.sqrt(variances.quadratic) / d)
        self._trend_variances = np.r_[[variances.linear / d] * d, [variances.alike] * 2, 1.0]
        self._to_trend = (_trend_terms(known) * self._trend_variances).T

    def __call__(self, X: Floats) -> Floats:
        """Of shape (len(X), len(known))."""
        return self.reduced(lambda rows: rows, X)

    def reduced(self, reduce: Callable[[Floats], Floats], X: Floats) -> Floats:
        """`reduce(self(X))` for a function that works row by row, without the whole matrix."""
        arrays, size = (X, self._placed(X), _trend_terms(X)), BLOCK // self._to_trend.shape[1]
        return by_blocks(lambda *block: reduce(self._rows(*block)), *arrays, size=size)

    def diagonal(self, X: Floats) -> Floats:
        """Each point's own variance."""
        parts = self.variances
        trend = _trend_terms(X) ** 2 @ self._trend_variances
        return parts.smooth + parts.rough + trend + parts.quadratic * (X**2).mean(axis=1) ** 2

    def _rows(self, X: Floats, placed: Floats, terms: Floats) -> Floats:
        # Arrays are reused, which more than halves the time.
        parts, squares = self.variances, placed @ self._to_squares
        reaches = np.sqrt(np.abs(squares, out=squares))
        reaches *= math.sqrt(3)
        kernel = matern32(reaches)
        kernel *= parts.rough
        kernel += np.matmul(terms, self._to_trend, out=reaches)
        if parts.smooth:
            squares *= -0.5
            squares += math.log(parts.smooth)
            kernel += np.exp(squares, out=squares)
        if parts.quadratic:
            np.matmul(X, self._to_products, out=squares)
            kernel += np.square(squares, out=squares)
        return kernel

    def _placed(self, X: Floats) -> Floats:
        """Scaled points, their squared norms and ones, so that one product gives the distances."""
        scaled = (X - self.centre) / self.lengths
        return np.column_stack([scaled, np.einsum("ij,ij->i", scaled, scaled), np.ones(len(X))])


def _trend_terms(X: Floats) -> Floats:
    return np.column_stack([X, totals(X), np.ones(len(X))])
