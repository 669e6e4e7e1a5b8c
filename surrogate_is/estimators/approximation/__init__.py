"""VaR and CVaR by stochastic approximation, after Bardou, Frikha and Pagès.

Equation numbers in this package are those of "Computation of VaR and CVaR using stochastic
approximations and unconstrained importance sampling". n is the number of runs, and d the dimension.
"""

from surrogate_is.estimators.approximation.estimator import StochasticApproximation

__all__ = ["StochasticApproximation"]
