"""Importance sampling with a mean shift that tunes itself, after Egloff and Leippold."""

from surrogate_is.estimators.adaptive.estimator import AdaptiveIS

__all__ = ["AdaptiveIS"]
