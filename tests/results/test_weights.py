"""What `evaluate` takes its weights to be."""

import numpy as np
import pytest

import surrogate_is as sis
from tests.helpers import (
    may_warn,
)

LOSSES = np.arange(1, 101)


def is_warned_of(estimate):
    return any("weights_are" in warning for warning in estimate.warnings)


@may_warn("weights are in doubt")
@pytest.mark.parametrize(
    ("weights", "warns"),
    [(np.full(100, 0.01, dtype="float32"), False), (np.full(100, 0.009), True)],
)
def test_weights_that_add_up_to_about_one_are_probabilities(weights, warns):
    estimate = sis.evaluate(sis.Mean(), LOSSES, weights)
    assert estimate.value == pytest.approx(50.5)
    assert is_warned_of(estimate) == warns


@pytest.mark.parametrize("weight", [5, 1.1, 0.9, 0.03, 1e-6])
def test_weights_that_fit_neither_reading_warn_until_declared(weight):
    weights = weight * np.tile([0.9, 1.1], 50)
    with pytest.warns(sis.RiskWarning, match="weights are in doubt"):
        sis.evaluate(sis.Mean(), LOSSES, weights)
    declared = sis.evaluate(sis.Mean(), LOSSES, weights, weights_are="probabilities")
    assert declared.value == pytest.approx(np.average(LOSSES, weights=weights))
    assert not is_warned_of(declared)


def test_declared_ratios_are_never_rescaled():
    estimate = sis.evaluate(sis.TailProbability(50), LOSSES, [0.01] * 100, weights_are="ratios")
    assert estimate.value == pytest.approx(0.005)
    assert not is_warned_of(estimate)
    with pytest.raises(ValueError, match="'ratios' or 'probabilities'"):
        sis.evaluate(sis.Mean(), LOSSES, weights_are="counts")


@pytest.mark.parametrize("shift", [0.5, 2, 3])
def test_true_ratios_give_no_warning(shift):
    for losses in np.random.default_rng(0).normal(shift, 1, (20, 2000)):
        ratios = np.exp(shift**2 / 2 - shift * losses)
        assert not is_warned_of(sis.evaluate(sis.VaR(0.99), losses, ratios))
