"""Two normal inputs and two lines of business, whose measures are those of normal sums."""

from scipy import stats

import surrogate_is as sis
from tests.helpers import assert_agrees

VAR = sis.VaR(0.995)
Z = stats.norm.ppf(0.995)


def lines(x):
    return {"motor": x[:, 0], "home": 10 - x[:, 1]}


def normals(spread=3, mean=0, correlation=0):
    marginals = {"a": stats.norm(mean, spread), "b": stats.norm(0, 4)}
    return sis.Inputs(marginals, [[1, correlation], [correlation, 1]])


def assert_near(estimate, truth, share=0.01):
    assert_agrees(estimate, truth)
    assert estimate.standard_error < share * abs(truth), estimate
