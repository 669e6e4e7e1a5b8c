"""A control variate and the runs that correct it, on samples small enough to work by hand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import surrogate_is as sis
from surrogate_is.samples.control_variate import QUANTILE_SCORES, ControlVariate
from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.samples.sample import NOT_DRAWN, Sample

pytestmark = pytest.mark.usefixtures("few_chunks")

CELLS = special.ndtri((np.arange(20_000) + 0.5) / 20_000)


def corrected(losses, predictions, weights, deviation=1e-9):
    """The predictions are standard normal, from a pool with no error."""
    n, weights = len(losses), np.asarray(weights, float)
    quantiles = np.asarray(predictions)[:, None] + deviation * QUANTILE_SCORES
    return CorrectedSample(
        np.empty((n, 0)),
        np.asarray(losses, float),
        weights,
        np.arange(n) // 2,
        control_variate=ControlVariate(CELLS, np.full((2, len(CELLS)), 1 / len(CELLS)), quantiles),
        design_weights=weights,
        cell_rows=np.zeros(len(CELLS), int),
    )


def test_each_run_corrects_the_predictions_by_its_weight():
    sample = corrected([0.3, -1.0, 2.5, 3.0], [0.0, -1.0, 1.5, 3.0], [0.5, 0.4, 0.01, 0.001])
    found = sis.TailProbability(2.0).bounds(sample, 0.95).value
    assert found == pytest.approx(special.ndtr(-2) + 0.01, abs=1 / len(CELLS))
    assert sis.Mean().bounds(sample, 0.95).value == pytest.approx(0.5 * 0.3 + 0.01 * 1.0)


def test_a_heavy_run_that_errs_in_the_body_leaves_the_tail_alone():
    predictions = np.array([0.0, 1.6, 2.0, 2.4, 2.8, 3.2])
    losses = predictions - [0, 0.8, 0, 0, 0, 0]
    sample = corrected(losses, predictions, [0.6, 0.35, 0.03, 0.012, 0.005, 0.003])
    assert sample.distribution.quantile(0.005) == pytest.approx(stats.norm.isf(0.005), abs=0.005)
    assert (np.diff(sample.distribution.above) <= 0).all()


def test_runs_that_all_agree_still_carry_the_error_that_was_foretold():
    predictions = np.linspace(1, 3, 200)
    sample = corrected(predictions, predictions, np.full(200, 1e-3), deviation=0.1)
    # The integral of Phi(z) Phi(-z) is 1 / sqrt(pi), and ten runs lie in each deviation.
    expected = 1e-3 * np.sqrt(10 / np.sqrt(np.pi))
    found = sis.TailProbability(2.0).bounds(sample, 0.95).standard_error
    assert found == pytest.approx(expected, rel=0.05)


def test_errors_larger_than_foretold_stretch_the_error_model():
    rng, predictions = np.random.default_rng(0), np.linspace(-2, 3, 2000)
    sample = corrected(predictions + rng.normal(0, 0.05, 2000), predictions, [5e-4] * 2000, 0.01)
    # The 87% quantile of 2,000 absolute normals has a relative error of 2%.
    assert sample.error_inflation == pytest.approx(5, rel=0.08)


@pytest.mark.parametrize(("predicted", "found"), [(-50, -5000), (-50, 3), (3, -50)])
def test_only_outliers_that_were_foreseen_as_harmless_inflate_nothing(predicted, found):
    predictions = np.linspace(-2, 3, 60)
    losses = np.append(predictions + 0.015, [found] * 40)
    sample = corrected(losses, np.append(predictions, [predicted] * 40), [0.01] * 100, 0.01)
    is_harmless = max(predicted, found) < 0
    assert sample.error_inflation == pytest.approx(1 if is_harmless else 53 / 0.015)


def test_a_step_beside_the_quantile_does_not_cut_its_interval_short():
    predictions, var = np.linspace(1.5, 3.5, 40), sis.VaR(0.99)
    losses = np.where(np.arange(40) == 14, 2.33, predictions)
    sample = corrected(losses, predictions, np.full(40, 2e-3), deviation=0.1)
    value, _, low, high = var.bounds(sample, 0.95)
    error = np.sqrt(sample.spread_of_exceedance(value).variance) / stats.norm.pdf(value)
    assert min(value - low, high - value) > 1.5 * error


def test_the_whole_tail_is_the_difference_estimate_of_each_step():
    rng, predictions = np.random.default_rng(1), np.linspace(-2, 3, 50)
    sample = corrected(predictions + rng.normal(0, 0.3, 50), predictions, np.full(50, 1e-3))
    thresholds, distribution = [-1.0, 0.0, 1.5], sample.distribution
    means = sample.means_of(*(1.0 * (distribution.values > y) for y in thresholds))
    np.testing.assert_allclose(means.values, [distribution.exceedance(y) for y in thresholds])


def test_a_point_that_was_run_twice_is_no_atom():
    losses = np.array([0.0, 1.0, 1.0, 2.0, 2.0, 3.0])
    sample = corrected(losses, losses, np.full(6, 1e-3))
    sample = replace(sample, points=np.array([[0.0], [1.0], [1.0], [2.0], [-2.0], [3.0]]))
    assert sample.atoms.tolist() == [2.0]
    # The threshold still falls anywhere within a cell.
    assert sample.spread_of_exceedance(1.0).variance >= (1 / len(CELLS)) ** 2 / 3


def test_a_tail_that_every_run_refutes_is_not_the_quantile():
    """The predictions put 0.018 above 2.1, and the runs that were predicted there only 0.012."""
    predictions = np.r_[np.linspace(-2, 1, 30), np.linspace(2.1, 3.5, 30)]
    losses = np.r_[predictions[:30], np.zeros(30)]
    sample = corrected(losses, predictions, np.r_[[0.988 / 30] * 30, [0.012 / 30] * 30])
    assert sample.distribution.quantile(0.001) > 1
    assert sis.VaR(0.999).bounds(sample, 0.95).value == 1


def test_a_tail_that_never_rises_keeps_its_estimate_at_the_studys_threshold():
    # The first run lifts the tail between 2.2 and 6, and the second lowers it between 1 and 1.9.
    sample = corrected([6.0, 1.0, 2.1, 3.0], [2.2, 1.9, 2.1, 3.0], [0.03, 0.1, 0.001, 0.001])
    distribution = replace(sample, anchors=np.array([2.0])).distribution
    assert distribution.exceedance(2.0) == pytest.approx(special.ndtr(-2), abs=1 / len(CELLS))
    assert (np.diff([distribution.exceedance(y) for y in np.arange(-1, 7, 0.05)]) <= 0).all()
    assert sample.distribution.exceedance(2.3) > sample.distribution.exceedance(2.0)


def test_a_probability_is_not_zero_once_a_training_run_has_passed_its_threshold():
    losses, is_drawn = np.append(np.arange(20.0), 99.0), np.arange(21) < 20
    sample = Sample(np.empty((21, 0)), losses, is_drawn / 20, np.where(is_drawn, 0, NOT_DRAWN))
    passed, unmet = (sis.TailProbability(y).bounds(sample.facing("upper"), 0.95) for y in (50, 100))
    assert (passed.value, unmet.value) == pytest.approx((0.5 / 21, 0))
    assert passed.high == pytest.approx(1 - 0.025 ** (1 / 20))
