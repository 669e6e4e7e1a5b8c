"""A table of scenarios, a loss on it, and its exact measures."""

import numpy as np
from sklearn.linear_model import LinearRegression

import surrogate_is as sis

VAR, SHORTFALL = sis.VaR(0.99), sis.ExpectedShortfall(0.98)
MEASURES = [VAR, SHORTFALL]
ROWS = np.random.default_rng(0).standard_normal((3000, 3))
ROWS[:, 1] = 0.9 * ROWS[:, 0] + 0.4 * ROWS[:, 1]
IDS = ["007", "=A1", *(f"s{row}" for row in range(2, len(ROWS)))]
WEIGHTS = np.exp(-0.7 * ROWS[:, 0]) * (ROWS[:, 2] > -2)


def loss(x):
    return x[:, 0] + x[:, 1] + np.abs(x[:, 2])


def exact(losses, weights=None):
    """VaR and shortfall, the second as Rockafellar and Uryasev write it."""
    weights = np.ones(len(losses)) if weights is None else weights
    var, start = np.quantile(losses, [0.99, 0.98], method="inverted_cdf", weights=weights)
    return np.array([var, start + np.average((losses - start).clip(min=0), weights=weights) / 0.02])


def ends(result):
    return np.array([(one.value, one.low, one.high) for one in result.values()]).T


def quick(budget=60, seed=0, measures=MEASURES, **options):
    """With a plane for a surrogate, which is wrong about the kink."""
    options = {"surrogates": LinearRegression(), "rounds": 3} | options
    return sis.SurrogateIS(measures, budget, random_state=seed, **options)


class Recorded:
    def __init__(self, function=loss):
        self.function, self.rows = function, []

    def __call__(self, x):
        self.rows += [row.tobytes() for row in x]
        return self.function(x)
