"""A table of scenarios as the inputs. Truths value every row."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LinearRegression

import surrogate_is as sis
from surrogate_is.estimators.surrogate.design.table_round import inclusion_probabilities
from tests.helpers import assert_agrees, assert_covers

pytestmark = pytest.mark.usefixtures("few_chunks")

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


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("method", [sis.SurrogateIS, sis.CrudeMonteCarlo])
def test_a_budget_that_covers_the_table_gives_its_exact_measure(method, weights):
    simulator, inputs = Recorded(), sis.Inputs.from_scenarios(ROWS, weights=weights)
    result = method(MEASURES, 10**6).fit(simulator, inputs).estimate()
    assert ends(result) == pytest.approx(np.tile(exact(loss(ROWS), weights), (3, 1)), rel=1e-12)
    possible = ROWS if weights is None else ROWS[weights > 0]
    assert sorted(simulator.rows) == sorted(row.tobytes() for row in possible)
    assert "More valuations would add nothing" in str(result)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize(
    "make", [quick, lambda seed: sis.CrudeMonteCarlo(MEASURES, 1500, random_state=seed)]
)
def test_intervals_hold_the_tables_own_measure(make, weights):
    inputs, truth = sis.Inputs.from_scenarios(ROWS, weights=weights), exact(loss(ROWS), weights)
    values, lows, highs = np.stack(
        [ends(make(seed=seed).fit(loss, inputs).estimate()) for seed in range(25)], axis=1
    )
    held = ((lows <= truth + 1e-9) & (truth - 1e-9 <= highs)).sum(axis=0)
    assert (held >= stats.binom.ppf(1e-3, 25, 0.95)).all()
    # Shortfall is nearly a mean, so it has no bias to speak of.
    assert abs(values[:, 1].mean() - truth[1]) < 4 * stats.sem(values[:, 1])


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


def test_table_error_is_the_spread_among_tables():
    table = stats.expon.rvs(size=(40_000, 1), random_state=np.random.default_rng(0))
    estimator = sis.CrudeMonteCarlo([VAR, SHORTFALL, sis.Mean()], len(table))
    result = estimator.fit(lambda x: x[:, 0], sis.Inputs.from_scenarios(table)).estimate()
    # The variances of one run are (1 - a) / a, (2 - a) / a and 1. A density from 160 rows is
    # itself off by 8%.
    expected = np.sqrt(np.array([99, 99, 1]) / len(table))
    assert [one.table_error for one in result.values()] == pytest.approx(expected, rel=0.25)
    assert json.loads(result.to_json())["estimates"][0]["table_error"] == result[VAR].table_error


def test_a_table_too_small_for_the_level_says_so(two_normals):
    measures = [VAR, sis.VaR(0.9999), sis.Mean()]
    result = (
        sis.CrudeMonteCarlo(measures, 3000).fit(loss, sis.Inputs.from_scenarios(ROWS)).estimate()
    )
    assert ["too small" in "".join(result[one].warnings) for one in measures] == [0, 1, 0]
    plain = sis.CrudeMonteCarlo(VAR, 500).fit(lambda x: x[:, 0], two_normals).estimate()
    assert plain[VAR].table_error is None


def test_a_failed_row_is_allowed_for_and_never_tried_again():
    worst = ROWS[loss(ROWS).argsort()[-25:], 0]
    simulator = Recorded(lambda x: np.where(np.isin(x[:, 0], worst), np.nan, loss(x)))
    estimator = quick(100, on_failure="bound").fit(simulator, sis.Inputs.from_scenarios(ROWS))
    result = estimator.estimate()
    assert len(set(simulator.rows)) == 100 and "Runs failed" in str(result)
    assert result[VAR].low <= exact(loss(ROWS))[0] <= result[VAR].high
    failed = result.sample.run_id[np.isnan(result.sample.losses)]
    estimator.tell(failed, loss(result.sample.inputs[failed]))
    assert_agrees(estimator.estimate()[SHORTFALL], exact(loss(ROWS))[1])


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


FRAME = pd.DataFrame({"a": [1.0, 2, 3], "b": [4.0, 5, 6]}, index=["x", "y", "z"])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FRAME, {"ids": ["x", "y", "x"]}, "'x' is a duplicate: rows 0 and 2"),
        (FRAME, {"ids": ["x", None, "z"]}, "id of row 1 is empty"),
        (FRAME, {"ids": ["x"]}, "ids has shape"),
        (FRAME.assign(b=[4, None, 6]), {}, "'b' is empty or NaN in the scenario 'y'"),
        (FRAME.assign(b=["4", "5", "n/a"]), {}, "'b' holds 'n/a' in the scenario 'z'"),
        (FRAME.assign(b=[1, 2**60, 3]), {}, "too many digits"),
        (np.ma.masked_equal(FRAME.to_numpy(), 5), {}, "'x2' is empty or NaN in row 1"),
        (FRAME, {"weights": [1, -1, 1]}, "scenario 'y'.* is negative"),
        (FRAME, {"weights": pd.Series([1, 2, 3], ["x", "y", "w"])}, "labels of weights"),
        (FRAME, {"weights": "c"}, "without 'c'"),
        (np.ones(3), {}, "shape"),
    ],
)
def test_a_bad_table_is_refused_by_row_or_column(table, options, message):
    with pytest.raises(ValueError, match=message):
        sis.Inputs.from_scenarios(table, **options)


def test_weights_go_by_label_or_name_a_column():
    by_label = sis.Inputs.from_scenarios(FRAME, weights=pd.Series([3, 1, 0], ["z", "x", "y"]))
    assert by_label.masses.tolist() == [0.25, 0, 0.75]
    by_name = sis.Inputs.from_scenarios(FRAME.reset_index(), ids="index", weights="b")
    assert (by_name.names, by_name.ids.tolist()) == (("a",), ["x", "y", "z"])


@pytest.mark.parametrize("method", [sis.AdaptiveIS, sis.StochasticApproximation])
def test_other_estimators_say_that_tables_are_not_for_them(method):
    with pytest.raises(ValueError, match="not for scenario tables"):
        method(VAR, 5000).fit(loss, sis.Inputs.from_scenarios(ROWS))


@given(st.lists(st.floats(1e-12, 1e3), min_size=2, max_size=30), st.integers(1, 30))
def test_chances_add_up_to_the_runs(shares, n):
    chances = inclusion_probabilities(np.array(shares), n)
    assert chances.sum() == pytest.approx(min(n, len(shares)))
    assert ((chances > 0) & (chances <= 1)).all()


def test_shortfall_holds_where_a_few_far_rows_carry_the_doubt():
    table = np.random.default_rng(0).standard_t(3, (3000, 2))

    def convex(x):
        return x[:, 0] + 0.05 * x[:, 0] ** 2

    inputs, truth = sis.Inputs.from_scenarios(table), exact(convex(table))[1]
    results = [quick(50, seed, rounds=2).fit(convex, inputs).estimate() for seed in range(20)]
    assert_covers([result[SHORTFALL] for result in results], truth)
