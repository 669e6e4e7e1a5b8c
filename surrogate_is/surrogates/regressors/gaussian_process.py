"""A Gaussian process: the regressor that knows where it is unsure."""

import math
from typing import Self

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import distance
from sklearn.base import BaseEstimator, RegressorMixin

from surrogate_is.surrogates.regressors.kernels import Kernel, Variances, totals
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

    Parameters
    ----------
    wary_noise : float, optional
        If given, learn no lengths or variances: take the loss to be rough along every input, with
        this share of noise. The deviation then only says how far a point is from all of the runs.

    Attributes
    ----------
    held_out_, held_out_deviations_ : ndarray of shape (n,)
        What the other runs predict for each run.
    noise_ : float
        The variance that no number of runs would explain.
    """

    def __init__(self, wary_noise: float | None = None) -> None:
        self.wary_noise = wary_noise

    def fit(self, X: Floats, y: Floats) -> Self:
        self.X_, self.mean_ = X, float(y.mean())
        centred = y - self.mean_
        is_wary = self.wary_noise is not None or not centred.any()
        if is_wary:
            noise = self.wary_noise or 0.0
            self.lengths_ = _first_lengths(X) * np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1.0)
            self.variances_ = Variances(0.0, 1 - noise, 0.0, 0.0, 0.0, noise)
        else:
            rows = np.linspace(0, len(y) - 1, min(len(y), _MOST_TUNING_RUNS)).astype(int)
            self.lengths_, self.variances_ = _tune(X[rows], centred[rows] / centred.std())
        self.kernel_ = Kernel(X, self.lengths_, self.variances_)
        kernel = self.kernel_(X)
        noise = self.variances_.noise + _JITTER * len(X) * kernel.diagonal().mean()
        root = linalg.cholesky(kernel + noise * np.eye(len(X)), lower=True)
        self.whitener_ = linalg.solve_triangular(root, np.eye(len(X)), lower=True)
        self.dual_ = linalg.cho_solve((root, True), centred)
        self.scale_ = 1.0 if is_wary else max(float(centred @ self.dual_) / len(X), 1e-300)
        self.noise_ = self.scale_ * noise
        precisions = (self.whitener_**2).sum(axis=0)
        self.held_out_ = y - self.dual_ / precisions
        self.held_out_deviations_ = np.sqrt(self.scale_ / precisions)
        return self

    def predict(self, X: Floats) -> Floats:
        return self.mean_ + np.concatenate([rows @ self.dual_ for rows in self.kernel_.blocks(X)])

    def deviation(self, X: Floats) -> Floats:
        """The standard deviation of a new run's error at each row."""
        known = (rows @ self.whitener_.T for rows in self.kernel_.blocks(X))
        explained = np.concatenate([np.einsum("ij,ij->i", rows, rows) for rows in known])
        unexplained = (self.kernel_.diagonal(X) - explained).clip(min=0)
        return np.sqrt(self.scale_ * unexplained + self.noise_)

    def covariance(self, X: Floats) -> Floats:
        """That of new runs' errors at the rows of `X`."""
        known = self.kernel_(X) @ self.whitener_.T
        prior = Kernel(X, self.lengths_, self.variances_)(X)
        return self.scale_ * (prior - known @ known.T) + self.noise_ * np.eye(len(X))


def _first_lengths(X: Floats) -> Floats:
    """About the distance between two runs, as the inputs are standardised."""
    return np.full(X.shape[1], math.sqrt(2 * X.shape[1]))


def _tune(X: Floats, y: Floats) -> tuple[Floats, Variances]:
    """The lengths and variances of highest posterior density. Their common scale is free."""
    n, d = X.shape
    products, identity = X @ X.T / d, np.eye(n)
    fixed_parts = [products, products**2, totals(X) @ totals(X).T, identity]
    start = np.log([*_first_lengths(X), *_FIRST_VARIANCES])
    # With few runs per input, free lengths would fit chance.
    spreads = np.append(
        np.full(d, _LENGTH_SPREAD * min(n / (3 * d), 1)),
        [_VARIANCE_SPREAD] * len(Variances._fields),
    )

    def cost(logs: Floats) -> tuple[float, Floats]:
        scaled, variances = X / np.exp(logs[:d]), np.exp(logs[d:])
        squares = distance.squareform(distance.pdist(scaled, "sqeuclidean"))
        reaches = np.sqrt(3 * squares)
        smooth, decay = np.exp(-0.5 * squares), np.exp(-reaches)
        rough = (1 + reaches) * decay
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
