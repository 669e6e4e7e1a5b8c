"""Importance sampling with a mean shift that tunes itself, after Egloff and Leippold.

Equation numbers in this package are those of "Quantile Estimation with Adaptive Importance
Sampling". n is the number of runs, and k that of the directions that may be shifted.
"""

from surrogate_is.estimators.adaptive.estimator import AdaptiveIS

__all__ = ["AdaptiveIS"]
