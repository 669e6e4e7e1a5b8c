"""VaR and CVaR by stochastic approximation, after Bardou, Frikha and Pagès."""

from surrogate_is.estimators.approximation.estimator import StochasticApproximation

__all__ = ["StochasticApproximation"]
