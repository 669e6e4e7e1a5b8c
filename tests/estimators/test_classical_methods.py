"""What AdaptiveIS and StochasticApproximation owe to the common interface."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import surrogate_is as sis
from tests.helpers import (
    DOMINANT,
    UNSUPPORTED,
    assert_covers,
    may_warn,
    total,
)

VAR, SHORTFALL = sis.VaR(0.99), sis.ExpectedShortfall(0.99)
INPUTS = sis.Inputs([stats.norm(0, 3), stats.norm(0, 4)])
EXACT = {VAR: 5 * stats.norm.ppf(0.99), SHORTFALL: 500 * stats.norm.pdf(stats.norm.ppf(0.99))}
# What a study of a few hundred runs may say.
TOO_SHORT = may_warn("not settled", "few runs dominate", DOMINANT, UNSUPPORTED)

pytestmark = [
    pytest.mark.parametrize("method", [sis.AdaptiveIS, sis.StochasticApproximation]),
    pytest.mark.usefixtures("few_chunks"),
]


def run(method, loss=total, budget=4000, seed=0, **options):
    estimator = method([VAR, SHORTFALL], budget, random_state=seed, **options)
    return estimator.fit(loss, INPUTS).estimate()


@may_warn("few runs dominate", DOMINANT)
@pytest.mark.slow
def test_intervals_cover(method):
    results = [run(method, seed=seed) for seed in range(60)]
    for measure, exact in EXACT.items():
        assert all(np.isfinite(result[measure].confidence_interval).all() for result in results)
        assert_covers([result[measure] for result in results], exact)


@may_warn("few runs dominate", DOMINANT)
@pytest.mark.parametrize(("factor", "tail"), [(1e-9, "upper"), (1e9, "upper"), (-1.0, "lower")])
def test_the_loss_may_have_any_units_and_either_sign(method, factor, tail):
    plain, scaled = run(method), run(method, lambda x: factor * total(x), tail=tail)
    for measure in EXACT:
        assert scaled[measure].value == pytest.approx(factor * plain[measure].value)
        ends = sorted(factor * np.array(plain[measure].confidence_interval))
        assert list(scaled[measure].confidence_interval) == pytest.approx(ends)


@TOO_SHORT
def test_ask_and_tell_survive_pickling_and_match_a_direct_run(method):
    estimator = method([VAR, SHORTFALL], 503, random_state=0).fit(None, INPUTS)
    while len(runs := estimator.ask()):
        notes = estimator._driver.ledger.rounds[-1].batch.notes
        assert json.loads(json.dumps(notes, allow_nan=False)) == notes
        estimator = pickle.loads(pickle.dumps(estimator.tell(runs.run_id, total(runs.inputs))))
    result = estimator.estimate()
    assert result.n_calls == 503
    assert dict(result) == dict(run(method, budget=503))


@TOO_SHORT
def test_a_run_can_be_extended_until_it_is_precise(method):
    estimator = method(VAR, 1000, random_state=0).fit(total, INPUTS)
    estimator.estimate()
    result = estimator.estimate(budget=10**6, rtol=0.01)
    assert 1000 < result.n_calls < 10**5
    assert result[VAR].high - result[VAR].low <= 0.02 * result[VAR].value


@may_warn(UNSUPPORTED)
def test_a_constant_loss_is_returned_with_a_warning(method):
    with pytest.warns(sis.RiskWarning, match="same loss"):
        result = run(method, lambda x: np.full(len(x), 3.0), budget=300)
    assert [estimate.value for estimate in result.values()] == [3.0, 3.0]


def test_failed_runs_in_the_tail_cannot_hide_it(method):
    def fragile(x):
        return np.where(total(x) > 13, np.nan, total(x))

    with pytest.warns(sis.RiskWarning, match="fail"):
        result = run(method, fragile, on_failure="bound")
    # The lower end leaves out the worst half of the tail, which is many standard errors.
    assert result[SHORTFALL].low <= EXACT[SHORTFALL]
    assert np.isfinite(result[SHORTFALL].low) == (method is sis.AdaptiveIS)
    assert result[SHORTFALL].high == np.inf


@TOO_SHORT
def test_a_study_resumes_from_its_store(method, tmp_path):
    def reopened():
        return method([VAR, SHORTFALL], 300, random_state=0, store=tmp_path / "s").fit(None, INPUTS)

    while len(runs := (estimator := reopened()).ask()):
        estimator.tell(runs.run_id, total(runs.inputs))
    assert dict(reopened().estimate()) == dict(run(method, budget=300))


def test_scikit_learn_conventions(method):
    estimator = method(VAR, budget="many", confidence=0.9)
    assert clone(estimator).get_params() == estimator.get_params()
    for use in (estimator.estimate, lambda: estimator.shift_):
        with pytest.raises(NotFittedError):
            use()
