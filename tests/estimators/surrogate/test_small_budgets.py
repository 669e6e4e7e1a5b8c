"""Training and sampling rounds: precision on a hundred calls, and wrong control variates."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.base import BaseEstimator

import surrogate_is as sis
from tests.helpers import (
    DOMINANT,
    FAILED,
    HEAVY,
    UNSUPPORTED,
    Counted,
    assert_agrees,
    assert_covers,
    assert_unbiased,
    may_warn,
    numbers,
    total,
)

pytestmark = pytest.mark.usefixtures("few_chunks")

VAR, ES = sis.VaR(0.995), sis.ExpectedShortfall(0.99)
NORMALS = sis.Inputs([stats.norm()] * 2)


def run(loss, inputs, measures, budget=100, seed=0, **options):
    estimator = sis.SurrogateIS(measures, budget, random_state=seed, **options)
    return estimator.fit(loss, inputs).estimate()


@pytest.mark.parametrize("score", [1.0, 3.0, 5.0])
def test_a_plane_gives_its_probability_at_any_depth_without_a_warning(score):
    measure = sis.TailProbability(-score * np.sqrt(2))
    result = run(total, NORMALS, measure, budget=50, tail="lower")
    assert_agrees(result[measure], special.ndtr(-score))
    assert result[measure].high < 1.02 * result[measure].low
    assert result.warnings == []


@may_warn(DOMINANT)
def test_a_wavy_border_is_learnt_by_the_gaussian_process():
    grid = np.linspace(-9, 9, 20_001)
    truth = np.trapezoid(stats.norm.pdf(grid) * special.ndtr(np.sin(2 * grid) - 3.5), grid)
    estimator = sis.SurrogateIS(measure := sis.TailProbability(3.5), 100, random_state=0)
    result = estimator.fit(lambda x: x[:, 1] + np.sin(2 * x[:, 0]), NORMALS).estimate()
    assert estimator.surrogate_.name.startswith("process")
    assert_agrees(result[measure], truth)
    assert result[measure].standard_error < 0.02 * truth


@pytest.mark.slow
@may_warn(DOMINANT)
def test_a_branch_that_the_body_does_not_hint_at_is_found():
    def worst(x):
        return np.maximum(x[:, 0], -3 * x[:, 1] - 6)

    measure = sis.TailProbability(3.0)
    results = [run(worst, NORMALS, measure, seed=seed) for seed in range(3)]
    for result in results:
        assert_agrees(result[measure], 1 - special.ndtr(3) ** 2)
        assert (result.sample.inputs[:, 1] < -3).any()
    # A branch that is found late leaves a wide interval. Mostly it rules out the first alone.
    assert np.median([result[measure].low for result in results]) > special.ndtr(-3)


@pytest.mark.slow
@may_warn(DOMINANT)
def test_a_loss_that_is_largest_beside_a_step_down():
    def ledge(x):
        return np.exp(x[:, 0] + x[:, 1]) * (x[:, 0] < 0.6)

    # Beyond a sum of s lies a triangle with sides of 1.6 - s.
    estimate = run(ledge, sis.Inputs([stats.uniform()] * 3), VAR)[VAR]
    assert_agrees(estimate, np.exp(1.6 - np.sqrt(2 * 0.005)))


def test_the_sample_holds_every_run_and_its_weights_give_the_tail():
    loss, exceeds = Counted(), sis.TailProbability(4.0)
    result = run(loss, NORMALS, [VAR, ES, exceeds])
    sample = result.sample
    assert sample.inputs.tolist() == loss.rows
    np.testing.assert_array_equal(sample.losses, total(sample.inputs))
    assert sample.weights.min() == 0 and sample.weights.sum() == pytest.approx(1)
    assert sample.weights @ (sample.losses > 4) == pytest.approx(result[exceeds].value, rel=1e-3)
    assert sample.weights @ (sample.losses > result[VAR].value) == pytest.approx(0.005, rel=1e-2)


class Stubborn(BaseEstimator):
    """Ranks the runs roughly, and is sure to be wrong about their size."""

    def fit(self, X, y):
        return self

    def predict(self, X):
        return 1.3 * X[:, 0] + 0.9 * X[:, 1] + 0.2


@pytest.mark.slow
@may_warn(DOMINANT)
def test_a_wrong_control_variate_biases_nothing():
    exceeds, law = sis.TailProbability(3.0), stats.norm(0, np.sqrt(2))
    options = {"surrogates": Stubborn(), "rounds": 2, "pool_scale": 0.05}
    results = [run(total, NORMALS, [exceeds, ES], 200, seed, **options) for seed in range(30)]
    for measure, truth in ((exceeds, law.sf(3)), (ES, 2 * law.pdf(law.isf(0.01)) / 0.01)):
        assert_unbiased([result[measure].value for result in results], truth, resolves=0.2 * truth)
        assert_covers([result[measure] for result in results], truth)


@may_warn(DOMINANT)
def test_the_control_variate_is_not_believed_past_the_last_run():
    result = run(total, NORMALS, sis.VaR(0.9), budget=50)
    with pytest.warns(sis.RiskWarning, match=UNSUPPORTED):
        assert result.evaluate(sis.VaR(1 - 1e-8)).high == np.inf


def test_rtol_stops_a_small_budget_early():
    estimator = sis.SurrogateIS(VAR, 400, random_state=0).fit(total, NORMALS)
    result = estimator.estimate(rtol=0.01)
    assert result.n_calls == 200
    assert_agrees(result[VAR], np.sqrt(2) * stats.norm.ppf(0.995))


@may_warn(FAILED, DOMINANT)
def test_failed_runs_do_not_trap_the_training_rounds():
    def fragile(x):
        return np.where(np.hypot(*(x - 1.8).T) < 0.25, np.nan, total(x))

    estimator = sis.SurrogateIS(VAR, 100, random_state=0, on_failure="bound").fit(fragile, NORMALS)
    result, truth = estimator.estimate(), np.sqrt(2) * stats.norm.ppf(0.995)
    failed = np.isnan(result.sample.losses)
    # The hole holds a quarter of the tail. Rounds that kept going back would spend far more on it.
    assert failed.mean() < 0.25
    # One defensive run in the hole may stand for more than the whole tail, and open the interval.
    assert result[VAR].low < truth + 0.01 and truth - 0.01 < result[VAR].high
    estimator.tell(result.sample.run_id[failed], total(result.sample.inputs[failed]))
    assert_agrees(estimator.estimate()[VAR], truth)


def test_a_stored_control_variate_gives_the_same_result_for_a_lower_tail(tmp_path):
    options = {"tail": "lower", "store": tmp_path / "study.store", "rounds": 3}
    first = run(total, NORMALS, [VAR, ES], 60, **options)
    assert numbers(run(None, NORMALS, [VAR, ES], 60, **options)) == numbers(first)
    assert_agrees(first[VAR], -np.sqrt(2) * stats.norm.ppf(0.995))


def test_pivots_and_predictions_go_by_label():
    inputs = sis.Inputs({"a": stats.norm(), "b": stats.norm()})
    table = pd.DataFrame(inputs.sample(40, 0), columns=["b", "a"])
    losses = (2 * table.a + table.b)[::-1]
    estimator = sis.SurrogateIS(VAR, 60, random_state=0).fit(None, inputs, pivots=(table, losses))
    assert estimator.surrogate_.predict(pd.DataFrame({"b": [0], "a": [1]})) == pytest.approx([2])
    with pytest.raises(ValueError, match="without 'a'"):
        estimator.fit(None, inputs, pivots=(table.rename(columns={"a": "A"}), losses))


@pytest.mark.slow
@may_warn(DOMINANT, UNSUPPORTED)
def test_a_control_variate_that_stops_short_of_an_infinite_shortfall_warns():
    with pytest.warns(sis.RiskWarning, match=HEAVY):
        estimate = run(total, sis.Inputs([stats.cauchy()] * 2), [VAR, ES])[ES]
    assert HEAVY in "".join(estimate.warnings)


@pytest.mark.slow
@may_warn(HEAVY, DOMINANT)
def test_a_heavy_tail_past_the_control_variate_widens_the_interval():
    index = 1.4
    estimate = run(total, sis.Inputs([stats.pareto(index)]), ES)[ES]
    assert_agrees(estimate, index / (index - 1) * 0.01 ** (-1 / index))


@may_warn(DOMINANT)
def test_a_flag_that_few_runs_raise_is_warned_of():
    estimator = sis.SurrogateIS(sis.TailProbability(0.5), 100, rounds=1, random_state=0)
    runs = estimator.fit(None, NORMALS).ask()
    sums = total(runs.inputs)
    estimator.tell(runs.run_id, 1.0 * (sums >= np.sort(sums)[-3]))
    with pytest.warns(sis.RiskWarning, match="Nearly all runs gave one loss, and the 3 that"):
        estimator.estimate()


@pytest.mark.slow
@may_warn(HEAVY, DOMINANT)
def test_a_limit_far_out_in_a_heavy_tail_is_found():
    # The limit takes 7% off the shortfall, though only a thousandth of the tail passes it.
    index, limit = 1.5, 2000.0
    estimate = run(lambda x: x[:, 0].clip(max=limit), sis.Inputs([stats.pareto(index)]), ES)[ES]
    assert_agrees(estimate, 3 * 0.01 ** (-1 / index) - 2 * limit ** (1 - index) / 0.01)


def test_a_failed_run_of_a_training_round_is_not_passed_over():
    estimator = sis.SurrogateIS([VAR, ES], 60, rounds=3, on_failure="bound", random_state=0)
    estimator.fit(None, NORMALS)
    for number in range(3):
        losses = total((runs := estimator.ask()).inputs)
        losses[: number == 1] = np.nan
        estimator.tell(runs.run_id, losses)
    with pytest.warns(
        sis.RiskWarning, match=f"{FAILED}: 1 of 60, standing for a probability near 0"
    ):
        result = estimator.estimate()
    assert result[ES].high == np.inf
    assert_agrees(result[VAR], np.sqrt(2) * stats.norm.ppf(0.995))
