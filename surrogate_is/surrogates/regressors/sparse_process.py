"""A Gaussian process for many inputs of unequal importance, and few runs."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, special
from sklearn.base import BaseEstimator, RegressorMixin

from surrogate_is.surrogates.regressors.kernels import matern32
from surrogate_is.utils.arrays import TINY, by_blocks
from surrogate_is.utils.checks import Floats

# Twice as many steps predict no better. Each moves the sites this share of the way.
_STEPS, _DAMPING = 8, 0.6
# A coefficient's prior mixes so many normals. Their variances run from this share of what each of
# d like inputs would have, up to the whole of the loss's.
_COMPONENTS, _LEAST_SHARE = 10, 1e-3
# The mixture's first shares count as so many inputs, which keeps a few inputs from setting them.
_PRIOR_INPUTS = 3
# The search starts with these shares of the loss's variance in the terms, each kernel and noise.
_FIRST_TERMS, _FIRST_KERNEL, _FIRST_NOISE = 0.5, 0.03, 0.2
# In the same units: the variance of the constant, and the noise that keeps the factor accurate.
_CONSTANT, _JITTER = 4.0, 1e-8
# The rough kernel's length, in deviations of the inputs that matter.
_LENGTH = 2.0


class SparseProcess(RegressorMixin, BaseEstimator):
    """A sparse trend in the inputs and their squares, and a process on the inputs that it found.

    The trend's coefficients have a scale mixture of normals as their prior, whose shares are learnt
    (Stephens, Biostatistics, 2017). So few inputs may matter or many. Expectation propagation
    (Minka, 2001) replaces each prior by a normal *site*, which makes the model a Gaussian process.
    A second pass adds products and a Matern 3/2, over inputs weighted by their coefficients.
    Once fitted, it is a `Posterior`.
    """

    optimism_ = 1.0
    """The sites answer to a run as the true priors would, so leaving it out needs no allowance."""

    def fit(self, X: Floats, y: Floats) -> Self:
        n, d = X.shape
        self.known_, self.mean_, self.scale_ = X, float(y.mean()), float(y.std()) or 1.0
        y, terms = (y - self.mean_) / self.scale_, _terms(X)
        sites, noise = _Sites.first(d), _FIRST_NOISE
        parts = [np.outer(total, total) for total in _totals(X).T]
        for is_last in (False, True):
            if is_last:
                importances = sites.second_moments.reshape(2, d).sum(axis=0)
                self.relevances_ = np.sqrt(importances / importances.sum())
                parts += self._curved_kernels(X, X)
            kernels = np.reshape(parts, (-1, n * n))
            variances = np.full(len(kernels), _FIRST_KERNEL)
            for step in range(1, _STEPS + 1):
                kernel = (terms * sites.variances) @ terms.T + (variances @ kernels).reshape(n, n)
                kernel += _CONSTANT
                kernel.flat[:: n + 1] += noise + _JITTER * kernel.trace() / n
                root = linalg.cholesky(kernel, lower=True)
                whitener = linalg.lapack.dtrtri(root, lower=True)[0]
                precision = whitener.T @ whitener
                dual = precision @ (y - terms @ sites.means)
                if step == _STEPS:
                    break
                sites = sites.updated(dual @ terms, ((whitener @ terms) ** 2).sum(axis=0))
                # MacKay's fixed point for the peak of the marginal likelihood.
                fits = (kernels @ np.outer(dual, dual).ravel()).clip(min=0)
                variances *= fits / (kernels @ precision.ravel()).clip(min=TINY)
                noise *= dual @ dual / precision.trace()
        self.site_variances_, self.variances_ = sites.variances, variances
        self.coef_ = sites.means + sites.variances * (dual @ terms)
        self.dual_, self.whitener_ = dual, whitener
        self.noise_ = np.full(n, self.scale_**2 * (noise + _JITTER))
        self.held_out_ = self.mean_ + self.scale_ * (y - dual / precision.diagonal())
        self.held_out_deviations_ = self.scale_ / np.sqrt(precision.diagonal())
        return self

    def predict(self, X: Floats) -> Floats:
        totals = self.variances_[:2] * (self.dual_ @ _totals(self.known_))
        linear, squares = self.coef_.reshape(2, -1) + totals[:, None] / math.sqrt(X.shape[1])
        squares /= math.sqrt(2)
        constant = _CONSTANT * self.dual_.sum() - squares.sum()

        def of_block(block: Floats) -> Floats:
            products, rough = self._curved_kernels(block, self.known_)
            curved = self.variances_[2:] @ [products @ self.dual_, rough @ self.dual_]
            return block @ linear + (block * block) @ squares + curved

        return self.mean_ + self.scale_ * (constant + by_blocks(of_block, X, size=self._block_size))

    def deviation(self, X: Floats) -> Floats:
        def of_block(block: Floats) -> Floats:
            products = ((block * self.relevances_) ** 2).sum(axis=1) ** 2
            own = [*_totals(block).T ** 2, products, np.ones(len(block))]
            prior = _terms(block) ** 2 @ self.site_variances_ + self.variances_ @ own + _CONSTANT
            white = self._prior(block, self.known_) @ self.whitener_.T
            return (prior - (white**2).sum(axis=1)).clip(min=0)

        unexplained = by_blocks(of_block, X, size=self._block_size)
        return np.sqrt(self.scale_**2 * unexplained + self.noise_[0])

    def covariance(self, X: Floats) -> Floats:
        white = self._prior(X, self.known_) @ self.whitener_.T
        unexplained = self._prior(X, X) - white @ white.T
        return self.scale_**2 * unexplained + self.noise_[0] * np.eye(len(X))

    @property
    def _block_size(self) -> int:
        """Blocks stay in the processor's cache, and still outweigh the work on the known runs."""
        return max(2**15 // sum(self.known_.shape), 2 * len(self.known_))

    def _prior(self, A: Floats, B: Floats) -> Floats:
        kernel = _terms(A) @ (_terms(B) * self.site_variances_).T + _CONSTANT
        kernel += _totals(A) @ (_totals(B) * self.variances_[:2]).T
        for variance, part in zip(self.variances_[2:], self._curved_kernels(A, B), strict=True):
            kernel += variance * part
        return kernel

    def _curved_kernels(self, A: Floats, B: Floats) -> tuple[Floats, Floats]:
        """Of all products of two, and a Matern 3/2, over the inputs times their relevances."""
        A, B = A * self.relevances_, B * self.relevances_
        products = A @ B.T
        squares = -2 * products
        squares += np.einsum("ij,ij->i", A, A)[:, None]
        squares += np.einsum("ij,ij->i", B, B)
        reaches = np.sqrt(np.abs(squares, out=squares), out=squares)
        reaches *= math.sqrt(3) / _LENGTH
        return np.square(products, out=products), matern32(reaches)


@dataclass(frozen=True)
class _Sites:
    """The normals that stand for the 2 d coefficients' priors, and those priors.

    Attributes
    ----------
    means, variances, second_moments : ndarray of shape (2 d,)
        The last are the coefficients' own, under the posterior.
    grid : ndarray of shape (components,)
        The variances of the mixture's normals.
    shares, first_shares : ndarray of shape (2, components)
        Theirs, for the inputs and for their squares.
    """

    means: Floats
    variances: Floats
    second_moments: Floats
    grid: Floats
    shares: Floats
    first_shares: Floats

    @classmethod
    def first(cls, d: int) -> "_Sites":
        """Large coefficients are rare, and rarer still among the squares."""
        grid = np.geomspace(_LEAST_SHARE / d, 1, _COMPONENTS)
        shares = special.softmax(-np.outer([0.5, 0.75], np.log(grid.clip(min=0.1 / d))), axis=1)
        variances = np.repeat(shares @ grid, d)
        variances *= _FIRST_TERMS / variances.sum()
        return cls(np.zeros(2 * d), variances, variances, grid, shares, shares)

    def updated(self, pulls: Floats, precisions: Floats) -> "_Sites":
        """One step, from t' K^-1 (y - mean) and t' K^-1 t for each term t of the trend."""
        d, precisions = len(pulls) // 2, precisions.clip(min=_JITTER)
        # The cavity is what the runs say of a coefficient, without its own prior.
        cavity_means = self.means + pulls / precisions
        cavities = (1 / precisions - self.variances).clip(min=_JITTER**2)
        totals = cavities[:, None] + self.grid
        logs = np.log(self.shares).repeat(d, axis=0)
        chances = special.softmax(
            logs - (np.log(totals) + cavity_means[:, None] ** 2 / totals) / 2, 1
        )
        shrinkages = self.grid / totals
        shrinkage = (chances * shrinkages).sum(axis=1)
        spread = (chances * (shrinkages - shrinkage[:, None]) ** 2).sum(axis=1)
        means, variances = shrinkage * cavity_means, shrinkage * cavities + spread * cavity_means**2
        moments = variances + means**2
        # A site whose precision would be negative is made wide instead.
        own = (1 / variances - 1 / cavities).clip(min=0.5 / (moments + cavities))
        shifts = means * own + (means - cavity_means) / cavities
        own = _DAMPING * own + (1 - _DAMPING) / self.variances
        shifts = _DAMPING * shifts + (1 - _DAMPING) * self.means / self.variances
        counts = chances.reshape(2, d, -1).sum(axis=1) + _PRIOR_INPUTS * self.first_shares
        shares = counts / (d + _PRIOR_INPUTS)
        return replace(
            self, means=shifts / own, variances=1 / own, second_moments=moments, shares=shares
        )


def _terms(X: Floats) -> Floats:
    """The first two Hermite polynomials of each input, which have the variance 1."""
    return np.hstack([X, (X * X - 1) / math.sqrt(2)])


def _totals(X: Floats) -> Floats:
    """Of each polynomial over the inputs: a trend to which they all add alike."""
    squares = (np.einsum("ij,ij->i", X, X) - X.shape[1]) / math.sqrt(2)
    return np.column_stack([X.sum(axis=1), squares]) / math.sqrt(X.shape[1])
