"""Proxies and earlier runs, which guide a study and enter no figure."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import surrogate_is as sis
from surrogate_is.surrogates.regressors.gaussian_process import GaussianProcess
from tests.helpers import (
    DOMINANT,
    FALSE_ALARM,
    NO_SKILL,
    TOO_WIDE,
    UNSUPPORTED,
    assert_agrees,
    may_warn,
    total,
)
from tests.support.scenario_table import (
    IDS,
    MEASURES,
    ROWS,
    SHORTFALL,
    VAR,
    Recorded,
    ends,
    exact,
    loss,
    quick,
)

# These losses are too rough for a surrogate to learn from so few runs.
pytestmark = [pytest.mark.usefixtures("few_chunks"), may_warn(DOMINANT)]


@pytest.mark.parametrize(
    ("proxy", "message"),
    [
        (np.ones(5), r"shape \(5,\), but the table has 3,000 rows"),
        (np.where(np.arange(3000) == 1, np.nan, 1), "proxy is empty or NaN in the scenario '=A1'"),
        (lambda x: x, "one loss for each row"),
    ],
)
def test_a_bad_proxy_is_refused_before_any_run(proxy, message):
    simulator = Recorded()
    with pytest.raises(ValueError, match=message):
        quick().fit(simulator, sis.Inputs.from_scenarios(ROWS, IDS), proxy=proxy)
    assert not simulator.rows


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_biased_proxy_of_a_wild_loss_is_corrected(tail):
    sign = 1 if tail == "upper" else -1

    def wild(x):
        return sign * (loss(x) + 3 * np.sin(9 * x[:, 0] * x[:, 2]))

    estimator = sis.SurrogateIS(MEASURES, 60, rounds=3, tail=tail, random_state=0)
    inputs = sis.Inputs.from_scenarios(ROWS)
    result = estimator.fit(wild, inputs, proxy=0.7 * wild(ROWS) - 2).estimate()
    truth = sign * exact(sign * wild(ROWS))
    assert ends(result)[0] == pytest.approx(truth, rel=1e-4)
    assert list(result._proxy.values.values()) == pytest.approx(0.7 * truth - 2)
    assert result._proxy.at_runs == pytest.approx(0.7 * result.sample.losses - 2)


def test_a_proxy_guides_a_law_too(two_normals):
    def rough(x):
        return x.sum(axis=1) + 2 * np.sin(5 * x[:, 0] * x[:, 1])

    truths = exact(rough(two_normals.sample(2 * 10**6, 0)))
    estimator = sis.SurrogateIS(MEASURES, 50, rounds=2, random_state=0)
    result = estimator.fit(rough, two_normals, proxy=lambda x: 2 * rough(x) + 5).estimate()
    for measure, truth in zip(MEASURES, truths, strict=True):
        # Two million crude runs have an error of 0.015, and so fifty have one of 3.
        assert_agrees(result[measure], truth, truth_error=0.015)
        assert result[measure].standard_error < 3 / 30
    with pytest.raises(ValueError, match="proxy gave nan at a=-"):
        estimator.fit(rough, two_normals, proxy=lambda x: np.log(x[:, 0]))


@may_warn(UNSUPPORTED)
@pytest.mark.parametrize(
    "surrogates", [pytest.param(None, marks=pytest.mark.slow), LinearRegression()]
)
@pytest.mark.parametrize("is_table", [True, False])
def test_a_useless_proxy_changes_nothing(is_table, surrogates):
    def noise(x):
        return np.sin(1e4 * x.prod(axis=1))

    inputs = sis.Inputs.from_scenarios(ROWS) if is_table else sis.Inputs([stats.norm()] * 3)
    estimator = quick(90, surrogates=surrogates)
    alone, guided = (estimator.fit(loss, inputs, proxy=one).estimate() for one in (None, noise))
    assert (alone.sample.inputs == guided.sample.inputs).all()
    assert (ends(alone) == ends(guided)).all()


def pocket_beside(pivots):
    """A loss of 12 in about 0.5% of the outcomes, at a place that none of the `pivots` is near."""

    def is_inside(x, centre):
        return (np.abs(x[:, 0] - centre) < 0.1) & (np.abs(x[:, 2] + centre) < 0.1)

    # Twenty pivots meet one of these places once in ten, and so all five once in 100,000.
    centre = next(one for one in (0.5, -0.5, 0.0, 0.25, -0.25) if not is_inside(pivots, one).any())
    return lambda x: 12.0 * is_inside(x, centre)


@pytest.mark.slow
@pytest.mark.parametrize("is_table", [True, False])
def test_a_proxy_shows_a_tail_that_no_pivot_has_met(is_table):
    law = sis.Inputs([stats.norm()] * 3)
    rows = law.sample(5000 if is_table else 2 * 10**6, 0)
    inputs = sis.Inputs.from_scenarios(rows) if is_table else law
    estimator = sis.SurrogateIS(SHORTFALL, 100, rounds=5, random_state=0)
    pocket = pocket_beside(estimator.fit(None, inputs).ask().inputs)

    def model(x):
        return total(x) + pocket(x)

    def proxy(x):
        return 0.8 * model(x) + 0.3 * np.sin(3 * x[:, 1])

    found = estimator.fit(model, inputs, proxy=proxy).estimate()[SHORTFALL]
    assert found.low > exact(total(rows))[1]
    losses = model(rows)
    excess = (losses - np.quantile(losses, 0.98)).clip(min=0)
    assert_agrees(found, exact(losses)[1], truth_error=0 if is_table else stats.sem(excess) / 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_proxy_cannot_hide_a_part_of_the_tail(seed):
    def model(x):
        return total(x) + np.sin(3 * x[:, 1] * x[:, 2])

    rows = np.random.default_rng(0).standard_normal((20_000, 6))
    is_hidden, losses = rows[:, 0] > 1.3, model(rows)
    estimator = sis.SurrogateIS(SHORTFALL, 80, rounds=6, random_state=seed)
    estimator.fit(model, sis.Inputs.from_scenarios(rows), proxy=np.where(is_hidden, 0.0, losses))
    result, is_tail = estimator.estimate(), losses > np.quantile(losses, SHORTFALL.level)
    assert_agrees(result[SHORTFALL], exact(losses)[1])
    # If a third of the runs reach the tail, its hidden rows get their share.
    least = stats.binom.ppf(FALSE_ALARM, 80 // 3, is_hidden[is_tail].mean())
    assert (is_tail & is_hidden)[result.sample.ids].sum() >= least > 0


@may_warn("Nearly all runs gave one loss", UNSUPPORTED, NO_SKILL)
def test_a_proxy_finds_the_few_rows_that_have_a_loss():
    estimator, inputs = quick(measures=SHORTFALL), sis.Inputs.from_scenarios(ROWS)
    pocket = pocket_beside(estimator.fit(None, inputs).ask().inputs)
    result = estimator.fit(pocket, inputs, proxy=pocket).estimate()
    # The forty rows after the pivots would, at random, meet two in one study of sixty.
    assert np.count_nonzero(result.sample.losses) >= 2


@may_warn(TOO_WIDE, UNSUPPORTED)
def test_last_quarters_runs_train_a_surrogate_of_the_changed_model(tmp_path):
    store, frame = tmp_path / "old.store", pd.DataFrame(ROWS, columns=["a", "b", "c"])
    old = sis.CrudeMonteCarlo(VAR, 300, random_state=0, store=store)
    earlier = old.fit(loss, sis.Inputs.from_scenarios(frame)).estimate()
    before, table = store.read_bytes(), 1.1 * frame[["c", "a", "b"]]

    def changed(x):
        return 1.2 * loss(x[:, [1, 2, 0]]) + 0.3 * x[:, 0] - 4

    estimator = sis.SurrogateIS(MEASURES, 50, rounds=2, random_state=0)
    inputs = sis.Inputs.from_scenarios(table)
    result = estimator.fit(changed, inputs, pivots=store).estimate()
    assert store.read_bytes() == before and "earlier runs" in estimator.surrogate_.name
    errors = np.array([one.table_error for one in result.values()])
    assert (np.abs(ends(result)[0] - exact(changed(table.to_numpy()))) < errors / 2).all()
    asked = [estimator.fit(None, inputs, pivots=one).ask().ids for one in (store, earlier)]
    assert (asked[0] == asked[1]).all()
    with pytest.raises(ValueError, match="no input 'x1'"):
        estimator.fit(changed, sis.Inputs.from_scenarios(ROWS), pivots=store)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        estimator.fit(changed, inputs, pivots=tmp_path / "none.store")


@may_warn(UNSUPPORTED)
@pytest.mark.parametrize("is_table", [True, False])
def test_a_gaussian_process_is_fitted_in_double_precision(is_table, monkeypatch):
    # In single precision, rounding outweighs its jitter and the Cholesky factor can fail.
    kinds, fit = set(), GaussianProcess.fit

    def recording(process, X, y):
        kinds.add(X.dtype.name)
        return fit(process, X, y)

    monkeypatch.setattr(GaussianProcess, "fit", recording)
    inputs = sis.Inputs.from_scenarios(ROWS) if is_table else sis.Inputs([stats.norm()] * 3)
    estimator = sis.SurrogateIS(VAR, 50, rounds=2, random_state=0)
    estimator.fit(loss, inputs, pivots=(ROWS[:30], loss(ROWS[:30]))).estimate()
    assert kinds == {"float64"}
