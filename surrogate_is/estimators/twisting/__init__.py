"""Economic capital by exponential twisting, after Li, Kaplan and Nakayama."""

from surrogate_is.estimators.twisting.estimator import ExponentialTwisting

__all__ = ["ExponentialTwisting"]
