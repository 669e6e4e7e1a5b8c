"""The measures of a standard normal loss, in closed form."""

import math

import numpy as np
from scipy import stats

import surrogate_is as sis

NORMAL = stats.norm()


def shortfall(level):
    return NORMAL.pdf(NORMAL.ppf(level)) / (1 - level)


# Each measure with its value for a standard normal loss. GlueVaR is a blend of two shortfalls and
# a VaR, and DualPower(2) is the mean of the larger of two draws.
NORMAL_VALUES = {
    sis.VaR(0.99): NORMAL.ppf(0.99),
    sis.ExpectedShortfall(0.975): shortfall(0.975),
    sis.RangeVaR(0.9, 0.99): (0.1 * shortfall(0.9) - 0.01 * shortfall(0.99)) / 0.09,
    sis.GlueVaR(0.95, 0.99, 0.3, 0.7): 0.2 * shortfall(0.99)
    + 0.5 * shortfall(0.95)
    + 0.3 * NORMAL.ppf(0.95),
    sis.PowerTail(0.95, 1.0): shortfall(0.95),
    sis.Wang(0.5): 0.5,
    sis.DualPower(2): 1 / math.sqrt(math.pi),
    sis.Distortion(lambda s: min(s / 0.05, 1)): shortfall(0.95),
    sis.Distortion(lambda s: 1.0 * (s > 0.0501)): NORMAL.isf(0.0501),
    sis.Mean(): 0.0,
    sis.EconomicCapital(0.99): NORMAL.ppf(0.99),
    sis.EconomicCapital(0.99, center="median"): NORMAL.ppf(0.99),
    sis.TailProbability(2.0): NORMAL.sf(2),
    sis.TailExpectation(0.95, np.square): 1 + NORMAL.ppf(0.95) * shortfall(0.95),
}
