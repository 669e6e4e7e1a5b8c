"""Importance sampling guided by a machine-learnt surrogate."""

from surrogate_is.estimators.surrogate.estimator import SurrogateIS

__all__ = ["SurrogateIS"]
