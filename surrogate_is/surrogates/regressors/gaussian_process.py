"""Gaussian process regression, or Kriging: the candidate that has a posterior."""

import math
from typing import Self

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import distance
from sklearn.base import BaseEstimator, RegressorMixin

from surrogate_is.surrogates.regressors.kernels import Kernel, Variances, matern32, totals
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats

# The likelihood takes cubic time, and more runs than this hardly move its peak.
_MOST_TUNING_RUNS = 160
# Later steps only push needless variances further towards zero.
_MOST_STEPS = 35
# The least noise, as a share of the variance, that keeps the Cholesky factor accurate.
_JITTER = 1e-11
# Priors on the log scale. They are wide, and matter only where the runs say nothing.
_LENGTH_SPREAD = 1.5
_VARIANCE_SPREAD = 8.0
# The search starts from a smooth loss with a trend, and little noise.
_FIRST_VARIANCES = Variances(
    smooth=1.0, rough=0.05, linear=0.5, quadratic=0.1, alike=0.1, noise=1e-3
)


class GaussianProcess(RegressorMixin, BaseEstimator):
    """A smooth and a rough process with a length per input, over a ridge polynomial trend.

    The trend is that of the linear and quadratic candidates, written as a kernel so that
    leaving a run out stays exact. Lengths and variances maximise the marginal likelihood.
    The fit is Algorithm 2.1 of Rasmussen and Williams (2006), and leaving out their equation 5.12.
    Once fitted, it is a `Posterior`.

    Parameters
    ----------
    fixed_noise : float, optional
        If given, learn no lengths or variances: take the loss to be rough along every input, with
        this share of noise. The deviation then only says how far a point is from all of the runs.
    """

    def __init__(self, fixed_noise: float | None = None) -> None:
        self.fixed_noise = fixed_noise

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        """A run's noise is one over its `sample_weight` times that of a new run."""
        n, self.mean_ = len(y), float(y.mean())
        centred = y - self.mean_
        relative_noise = np.ones(n) if sample_weight is None else 1 / sample_weight
        is_fixed = self.fixed_noise is not None or not centred.any()
        if is_fixed:
            noise = self.fixed_noise or 0.0
            self.lengths_ = _first_lengths(X) * np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1.0)
            self.variances_ = Variances(0.0, 1 - noise, 0.0, 0.0, 0.0, noise)
        else:
            rows = np.linspace(0, n - 1, min(n, _MOST_TUNING_RUNS)).astype(int)
            standard = centred[rows] / centred.std()
            self.lengths_, self.variances_ = _tune(X[rows], standard, relative_noise[rows])
        self.kernel_ = Kernel(X, self.lengths_, self.variances_)
        kernel = self.kernel_(X)
        noise = self.variances_.noise + _JITTER * n * kernel.diagonal().mean()
        root = linalg.cholesky(kernel + np.diag(noise * relative_noise), lower=True)
        self.whitener_ = linalg.solve_triangular(root, np.eye(n), lower=True)
        self.dual_ = linalg.cho_solve((root, True), centred)
        self.scale_ = 1.0 if is_fixed else max(float(centred @ self.dual_) / n, TINY)
        self.new_noise_ = self.scale_ * noise
        self.noise_ = self.new_noise_ * relative_noise
        precisions = (self.whitener_**2).sum(axis=0)
        self.held_out_ = y - self.dual_ / precisions
        # The lengths have seen the runs that are left out. Akaike's factor takes that favour back.
        self.optimism_ = 1 + min(X.shape[1] / n, 1.0)
        self.held_out_deviations_ = np.sqrt(self.scale_ / precisions)
        return self

    def predict(self, X: Floats) -> Floats:
        return self.mean_ + self.kernel_.reduced(lambda rows: rows @ self.dual_, X)

    def deviation(self, X: Floats) -> Floats:
        def explained(rows: Floats) -> Floats:
            white = rows @ self.whitener_.T
            return np.einsum("ij,ij->i", white, white)

        unexplained = (self.kernel_.diagonal(X) - self.kernel_.reduced(explained, X)).clip(min=0)
        return np.sqrt(self.scale_ * unexplained + self.new_noise_)

    def covariance(self, X: Floats) -> Floats:
        white = self.kernel_(X) @ self.whitener_.T
        prior = Kernel(X, self.lengths_, self.variances_)(X)
        return self.scale_ * (prior - white @ white.T) + self.new_noise_ * np.eye(len(X))


def _first_lengths(X: Floats) -> Floats:
    """About the distance between two runs, as the inputs are standardised."""
    return np.full(X.shape[1], math.sqrt(2 * X.shape[1]))


def _tune(X: Floats, y: Floats, noise: Floats) -> tuple[Floats, Variances]:
    """The lengths and variances of highest posterior density. Their common scale is free."""
    n, d = X.shape
    products = X @ X.T / d
    fixed_parts = [products, products**2, totals(X) @ totals(X).T, np.diag(noise)]
    start = np.log([*_first_lengths(X), *_FIRST_VARIANCES])
    # With few runs per input, free lengths would fit chance.
    of_lengths = np.full(d, _LENGTH_SPREAD * min(n / (3 * d), 1))
    spreads = np.append(of_lengths, [_VARIANCE_SPREAD] * len(Variances._fields))

    def cost(logs: Floats) -> tuple[float, Floats]:
        scaled, variances = X / np.exp(logs[:d]), np.exp(logs[d:])
        squares = distance.squareform(distance.pdist(scaled, "sqeuclidean"))
        reaches = np.sqrt(3 * squares)
        smooth, rough = np.exp(-0.5 * squares), matern32(reaches)
        decay = rough / reaches
        parts = np.array([smooth, rough, *fixed_parts]).reshape(-1, n * n)
        kernel = (1 + variances @ parts).reshape(n, n)
        kernel.flat[:: n + 1] += _JITTER * kernel.trace()
        root = linalg.lapack.dpotrf(kernel.T, lower=True, overwrite_a=True)[0]
        whitener = linalg.lapack.dtrtri(root, lower=True)[0]
        white = whitener @ y
        dual, fit = whitener.T @ white, white @ white / n
        # The cost's gradient by the kernel.
        pull = (whitener.T @ whitener - np.outer(dual, dual / fit)) / 2
        along = pull * (variances[0] * smooth + 3 * variances[1] * decay)
        by_length = 2 * (along.sum(axis=1) @ scaled**2 - (scaled * (along @ scaled)).sum(axis=0))
        prior = (logs - start) / spreads
        value = n * math.log(fit) / 2 + np.log(root.diagonal()).sum() + prior @ prior / 2
        return value, np.append(by_length, variances * (parts @ pull.ravel())) + prior / spreads

    limits = optimize.Bounds(start - 3 * spreads, start + 4 * spreads)
    options = {"maxfun": _MOST_STEPS, "ftol": 1e-4}
    best = optimize.minimize(cost, start, jac=True, bounds=limits, options=options).x
    return np.exp(best[:d]), Variances(*np.exp(best[d:]).tolist())
