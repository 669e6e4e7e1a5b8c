"""A table of scenarios as the inputs. Truths value every row."""

import pickle

import numpy as np
import pandas as pd
import pytest

import surrogate_is as sis
from tests.helpers import (
    DOMINANT,
    FAILED,
    NO_SKILL,
    TOO_WIDE,
    UNSUPPORTED,
    assert_agrees,
    assert_covers,
    assert_unbiased,
    may_warn,
)
from tests.support.scenario_table import (
    IDS,
    MEASURES,
    ROWS,
    SHORTFALL,
    VAR,
    WEIGHTS,
    Recorded,
    ends,
    exact,
    loss,
    quick,
)

pytestmark = pytest.mark.usefixtures("few_chunks")


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("method", [sis.SurrogateIS, sis.CrudeMonteCarlo])
def test_a_budget_that_covers_the_table_gives_its_exact_measure(method, weights):
    simulator, inputs = Recorded(), sis.Inputs.from_scenarios(ROWS, weights=weights)
    result = method(MEASURES, 10**6).fit(simulator, inputs).estimate()
    assert ends(result) == pytest.approx(np.tile(exact(loss(ROWS), weights), (3, 1)), rel=1e-12)
    possible = ROWS if weights is None else ROWS[weights > 0]
    assert sorted(simulator.rows) == sorted(row.tobytes() for row in possible)
    assert "More valuations would add nothing" in str(result)


@pytest.mark.slow
@may_warn(DOMINANT, TOO_WIDE)
@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize(
    "make", [quick, lambda seed: sis.CrudeMonteCarlo(MEASURES, 1500, random_state=seed)]
)
def test_intervals_hold_the_tables_own_measure(make, weights):
    inputs, truth = sis.Inputs.from_scenarios(ROWS, weights=weights), exact(loss(ROWS), weights)
    results = [make(seed=seed).fit(loss, inputs).estimate() for seed in range(25)]
    for measure, own in zip(MEASURES, truth, strict=True):
        assert_covers([result[measure] for result in results], own)
    # Shortfall is nearly a mean, so it has no bias to speak of.
    values = [result[SHORTFALL].value for result in results]
    assert_unbiased(values, truth[1], resolves=0.1 * truth[1])


@may_warn(DOMINANT)
def test_the_default_comes_within_the_tables_error_and_values_no_row_twice():
    simulator, frame = Recorded(), pd.DataFrame(ROWS, IDS, ["a", "b", "c"])
    estimator = sis.SurrogateIS(MEASURES, 80, rounds=4, random_state=0)
    estimator.fit(simulator, sis.Inputs.from_scenarios(frame)).estimate()
    result = estimator.estimate(budget=100)
    assert len(set(simulator.rows)) == len(simulator.rows) == 100
    errors = [one.table_error for one in result.values()]
    assert (np.abs(ends(result)[0] - exact(loss(ROWS))) < errors).all()
    assert (frame.loc[result.sample.ids].to_numpy() == result.sample.inputs).all()
    near = pickle.loads(pickle.dumps(result)).runs_near(VAR, 3)
    assert (loss(frame.loc[near.ids].to_numpy()) == near.losses).all()
    gaps = np.sort(np.abs(result.sample.losses - result[VAR].value))
    assert (np.abs(near.losses - result[VAR].value) == gaps[:3]).all()
    assert near.to_frame()["scenario_id"].tolist() == near.ids.tolist()


@may_warn(DOMINANT, UNSUPPORTED)
def test_a_failed_row_is_allowed_for_and_never_tried_again():
    # VaR is the 31st worst loss, so it can be bounded without these.
    worst = ROWS[loss(ROWS).argsort()[-8:], 0]
    simulator = Recorded(lambda x: np.where(np.isin(x[:, 0], worst), np.nan, loss(x)))
    estimator = quick(100, on_failure="bound")
    with pytest.warns(sis.RiskWarning, match=FAILED):
        result = estimator.fit(simulator, sis.Inputs.from_scenarios(ROWS)).estimate()
    assert len(set(simulator.rows)) == 100 and FAILED in str(result)
    assert_agrees(result[VAR], exact(loss(ROWS))[0])
    assert result[SHORTFALL].high == np.inf
    failed = result.sample.run_id[np.isnan(result.sample.losses)]
    estimator.tell(failed, loss(result.sample.inputs[failed]))
    assert_agrees(estimator.estimate()[SHORTFALL], exact(loss(ROWS))[1])


@may_warn(DOMINANT)
def test_ask_and_tell_keep_ids_through_a_store_and_a_changed_table_is_noticed(tmp_path):
    def opened(rows=ROWS, ids=IDS, weights=None):
        return quick(store=tmp_path / "s").fit(None, sis.Inputs.from_scenarios(rows, ids, weights))

    while len(runs := opened().ask()):
        assert (ROWS[[IDS.index(one) for one in runs.ids]] == runs.inputs).all()
        opened().tell(runs.run_id, loss(runs.inputs))
    direct = quick().fit(loss, sis.Inputs.from_scenarios(ROWS, IDS)).estimate()
    assert opened(weights=np.full(len(ROWS), 7.0)).estimate() == direct
    edited = ROWS.copy()
    edited[np.setdiff1d(range(len(ROWS)), direct.sample.points)[0], 1] += 1e-9
    for change in (
        {"rows": edited},
        {"ids": IDS[::-1]},
        {"weights": WEIGHTS},
        {"rows": ROWS[:9], "ids": None},
    ):
        with pytest.raises(sis.StoreError, match="scenario table"):
            opened(**change)


@pytest.mark.parametrize("method", [sis.AdaptiveIS, sis.StochasticApproximation])
def test_other_estimators_say_that_tables_are_not_for_them(method):
    with pytest.raises(ValueError, match="not for scenario tables"):
        method(VAR, 5000).fit(loss, sis.Inputs.from_scenarios(ROWS))


@pytest.mark.slow
@may_warn(DOMINANT, NO_SKILL, TOO_WIDE, UNSUPPORTED)
def test_shortfall_holds_where_a_few_far_rows_carry_the_variance():
    table = np.random.default_rng(0).standard_t(3, (3000, 2))

    def convex(x):
        return x[:, 0] + 0.05 * x[:, 0] ** 2

    inputs, truth = sis.Inputs.from_scenarios(table), exact(convex(table))[1]
    results = [quick(50, seed, rounds=2).fit(convex, inputs).estimate() for seed in range(20)]
    assert_covers([result[SHORTFALL] for result in results], truth)
    # Wide intervals would cover too, so they must be narrower than those of 50 crude runs.
    excess = (convex(table) - np.quantile(convex(table), 0.98)).clip(min=0)
    widths = [result[SHORTFALL].high - result[SHORTFALL].low for result in results]
    assert np.median(widths) < 2 * 1.96 * excess.std() / 0.02 / np.sqrt(50)
