"""What the error model and active learning ask of a surrogate's uncertainty."""

from typing import Protocol

import numpy as np

from surrogate_is.surrogates.candidates import GAUSSIAN_PROCESS
from surrogate_is.surrogates.regressors.gaussian_process import GaussianProcess
from surrogate_is.utils.checks import Floats


class Posterior(Protocol):
    """A regressor, fitted to n runs, that says how far off it may be at the m rows of X.

    Attributes
    ----------
    held_out_, held_out_deviations_ : ndarray of shape (n,)
        The mean and the deviation that the other runs predict for each run.
    noise_ : ndarray of shape (n,)
        The variance of each run about the mean, which no other run could explain.
    optimism_ : float
        How many times larger the errors on new runs are than those of `held_out_`.
    """

    held_out_: Floats
    held_out_deviations_: Floats
    noise_: Floats
    optimism_: float

    def predict(self, X: Floats) -> Floats:
        """The posterior mean, of shape (m,)."""

    def deviation(self, X: Floats) -> Floats:
        """That of a new run about the mean, noise included, of shape (m,)."""

    def covariance(self, X: Floats) -> Floats:
        """That of new runs, noise included, of shape (m, m)."""


def distance_posterior(X: Floats, noise_share: float = 0.0) -> Posterior:
    """For a regressor that has none: a Kriging variance that grows with the distance from `X`."""
    known = X[: GAUSSIAN_PROCESS.most_runs]
    return GaussianProcess(fixed_noise=noise_share).fit(known, np.zeros(len(known)))
