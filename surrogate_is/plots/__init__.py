"""Figures of a result, and of the estimator behind it. Each takes `ax=`, and returns the axes."""

from surrogate_is.plots.comparisons import proxy_errors, tornado
from surrogate_is.plots.method import chains, held_out, leaderboard, proposal, weights
from surrogate_is.plots.results import contributions, convergence, distortion, exceedance

__all__ = [
    "chains",
    "contributions",
    "convergence",
    "distortion",
    "exceedance",
    "held_out",
    "leaderboard",
    "proposal",
    "proxy_errors",
    "tornado",
    "weights",
]
