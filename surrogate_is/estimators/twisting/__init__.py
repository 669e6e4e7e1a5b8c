"""Economic capital by exponential twisting, after Li, Kaplan and Nakayama.

Equation numbers in this package are those of "Monte Carlo Methods for Economic Capital". A measure
has t terms: economic capital a quantile and minus the mean, and any other measure one.
"""

from surrogate_is.estimators.twisting.estimator import ExponentialTwisting

__all__ = ["ExponentialTwisting"]
