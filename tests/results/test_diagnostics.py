"""The warnings that a sample itself gives cause for."""

import math

import numpy as np
import pytest

import surrogate_is as sis
from tests.helpers import (
    DOMINANT,
    HEAVY,
    UNSUPPORTED,
    may_warn,
)


@pytest.mark.parametrize("measure", [sis.VaR(0.999), sis.ExpectedShortfall(0.999)])
def test_an_unsupported_level_has_an_infinite_end(measure):
    with pytest.warns(sis.RiskWarning, match=UNSUPPORTED):
        estimate = sis.evaluate(measure, np.random.default_rng(4).normal(size=1000))
    assert estimate.high == math.inf


def test_heavy_tails_warn_only_where_the_measure_may_be_infinite():
    rng = np.random.default_rng(5)
    heavy, light = rng.pareto(0.7, 20_000), rng.lognormal(size=20_000)
    with pytest.warns(sis.RiskWarning, match=HEAVY):
        assert sis.evaluate(sis.ExpectedShortfall(0.99), heavy).high == math.inf
    with pytest.warns(sis.RiskWarning, match=HEAVY):
        assert sis.evaluate(sis.EconomicCapital(0.99), heavy).low == -math.inf
    assert not sis.evaluate(sis.VaR(0.99), heavy).warnings
    assert not sis.evaluate(sis.ExpectedShortfall(0.99), light).warnings


@may_warn(UNSUPPORTED)
def test_dominant_weights_warn():
    weights = np.ones(2000)
    weights[-30] = 80
    with pytest.warns(sis.RiskWarning, match=DOMINANT):
        estimate = sis.evaluate(sis.ExpectedShortfall(0.95), np.arange(2000), weights)
    assert DOMINANT in "".join(estimate.warnings)


@may_warn(DOMINANT)
@pytest.mark.parametrize("largest", [-400, -100, -10])
def test_vanishing_ratios_warn_and_do_not_crash(largest):
    ratios = np.exp(np.linspace(largest - 100, largest, 50))
    with pytest.warns(sis.RiskWarning, match=UNSUPPORTED):
        assert (
            sis.evaluate(sis.VaR(0.995), np.arange(50), ratios, weights_are="ratios").high == np.inf
        )
