"""What every estimator shares: conventions, budgets, seeds and errors."""

import pickle
import random

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import surrogate_is as sis
from tests.helpers import (
    DOMINANT,
    Counted,
    assert_agrees,
    may_warn,
    numbers,
    reach,
    total,
)

VAR, ES = sis.VaR(0.9), sis.ExpectedShortfall(0.9)


@pytest.fixture(params=["SurrogateIS", "CrudeMonteCarlo"])
def estimator(request):
    return getattr(sis, request.param)([VAR, ES], budget=100, random_state=0)


def noisy(a, b, seed):
    return a + b + np.random.default_rng(seed).normal()


def test_scikit_learn_conventions(estimator, two_normals):
    assert "budget=100" in repr(estimator)
    assert clone(estimator).set_params(budget=70).get_params()["budget"] == 70
    for call in (estimator.estimate, estimator.ask):
        with pytest.raises(NotFittedError):
            call()
    assert estimator.fit(total, two_normals) is estimator
    copy, result = pickle.loads(pickle.dumps(estimator)), estimator.estimate()
    assert (
        numbers(copy.estimate()) == numbers(result) == numbers(pickle.loads(pickle.dumps(result)))
    )


@pytest.mark.slow
@may_warn(DOMINANT)
def test_one_seed_gives_one_result_for_any_n_jobs(estimator, two_normals):
    simulator = sis.FunctionSimulator(noisy, vectorized=False, stochastic=True)
    before = pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002
    results = [
        numbers(clone(estimator).set_params(**change).fit(simulator, two_normals).estimate())
        for change in ({}, {"n_jobs": 2}, {"random_state": None})
    ]
    assert results[0] == results[1] != results[2]
    assert before == pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002


def test_seeds_are_distinct_and_small(two_normals):
    estimator = sis.CrudeMonteCarlo(VAR, 200_000, random_state=0)
    simulator = sis.FunctionSimulator(lambda x, seed: seed, stochastic=True)
    seeds = estimator.fit(simulator, two_normals).estimate().sample.losses
    assert len(set(seeds)) == 200_000
    assert 0 < seeds.min() < seeds.max() < 2**31


def test_extending_repeats_nothing(estimator, two_normals):
    loss = Counted()
    first = estimator.fit(loss, two_normals).estimate()
    assert numbers(estimator.estimate()) == numbers(first)
    assert estimator.estimate(budget=101).n_calls == 101
    longer = estimator.estimate(budget=400)
    assert longer.n_calls == len(loss.rows) == 400
    assert len(np.unique(loss.rows, axis=0)) == len(longer.sample) == 400
    assert_agrees(longer[ES], 5 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1)
    # A hundred crude runs have an error of 0.96 and four hundred one of 0.48, known to 15%.
    assert longer[ES].standard_error < 0.48 * np.exp(0.15 * reach())
    with pytest.raises(ValueError, match="already has 400"):
        estimator.estimate(budget=300)


def test_rtol_stops_early_or_says_why_not(estimator, two_normals):
    result = estimator.set_params(budget=50_000).fit(total, two_normals).estimate(rtol=0.1)
    assert result.n_calls < 5000
    assert all(one.high - one.low <= 0.2 * one.value for one in result.values())
    with pytest.warns(sis.RiskWarning, match="rtol=1e-09"):
        result = estimator.set_params(budget=100).fit(total, two_normals).estimate(rtol=1e-9)
    assert "rtol=1e-09" in result.warnings[-1]


def test_ask_and_tell_match_a_direct_run(estimator, two_normals):
    direct = clone(estimator).fit(total, two_normals).estimate()
    estimator.fit(None, two_normals)
    while len(runs := estimator.ask()):
        assert estimator.ask().run_id.tolist() == runs.run_id.tolist()
        part = runs.take(np.random.default_rng(0).permutation(len(runs))[:25])
        estimator.tell(part.run_id, total(part.inputs)).tell(part.run_id, total(part.inputs))
    assert numbers(estimator.estimate()) == numbers(direct)


def test_a_refused_tell_changes_nothing(estimator, two_normals):
    waiting = len(estimator.fit(None, two_normals).ask())
    estimator.tell(0, 1.0)
    for ids, losses, message in [
        ([1, 0], [5, 2], "conflicts"),
        ([1, 1], [5, 2], "conflicts"),
        ([1, 999], [5, 2], "999 is unknown"),
        ([1, 2], [5], "one of each"),
        ([1, 2], [5, np.nan], "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimator.tell(ids, losses)
    assert len(estimator.ask()) == waiting - 1
    with pytest.raises(RuntimeError, match="no simulator"):
        estimator.estimate()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_loss_shows_its_inputs(estimator, bad, two_normals):
    loss = Counted(lambda x: np.where(x[:, 0] > 3, bad, 0))
    with pytest.raises(sis.SimulatorError, match=str(bad)) as error:
        estimator.fit(loss, two_normals).estimate()
    a, b = next(row for row in loss.rows if row[0] > 3)
    assert f"a={a!r}, b={b!r}" in str(error.value)


def test_a_crash_keeps_the_finished_runs(two_normals):
    calls = []

    def flaky(a, b):
        calls.append(a)
        return 1 / (len(calls) != 30) * a

    estimator = sis.CrudeMonteCarlo(VAR, 100, random_state=0)
    estimator.fit(sis.FunctionSimulator(flaky, vectorized=False), two_normals)
    with pytest.raises(ZeroDivisionError, match="run 29"):
        estimator.estimate()
    assert estimator.estimate().n_calls == len(calls) - 1 == 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10}, "budget=10 is too small. Use at least 50"),
        ({"budget": 10**9}, "at most 200,000"),
        ({"budget": 100.5}, "whole number"),
        ({"measures": []}, "empty"),
        ({"measures": 0.99}, "VaR"),
        ({"confidence": 95}, "write 0.95"),
        ({"tail": "left"}, "'upper' or 'lower'"),
        ({"sampler": "nuts"}, "'auto' or 'mcmc'"),
        ({"cv": 1}, "cv=1"),
        ({"surrogates": ["ridge"]}, "scikit-learn regressors"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_options_cost_no_budget(options, message, two_normals):
    loss = Counted()
    with pytest.raises((TypeError, ValueError), match=message):
        sis.SurrogateIS(VAR).set_params(**options).fit(loss, two_normals)
    assert loss.rows == []


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda x: x.sum(), "one loss per row"),
        (lambda x: x.T, "one loss per row"),
        (lambda x: None, "returned None"),
        (lambda a, b: a + b, "vectorized=False"),
        (lambda x, seed: x, "stochastic=True"),
        ("model.exe", "simulator must be"),
    ],
)
def test_bad_simulators_are_named(simulator, message, two_normals):
    with pytest.raises((TypeError, ValueError), match=message):
        sis.SurrogateIS(VAR, 100).fit(simulator, two_normals)
