"""Contributions that surrogates sharpen, against closed forms and whole tables."""

import json
import pickle
import threading

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import surrogate_is as sis
from pipelines.benchmark import explanations
from surrogate_is.estimators.surrogate.analysis.refit import Refit
from tests.helpers import may_warn, reach

pytestmark = pytest.mark.usefixtures("few_chunks")

VAR, ES = sis.VaR(0.99), sis.ExpectedShortfall(0.99)
Z = stats.norm.ppf(0.99)
SCORES = {VAR: Z, ES: stats.norm.pdf(Z) / 0.01}
NORMALS = sis.Inputs({"a": stats.norm(), "b": stats.norm()})
# Two rounds and one regressor keep each study to a fraction of a second.
QUICK = {"rounds": 2, "surrogates": LinearRegression(), "random_state": 0}


def hedged(x):
    """The total is 5 times a standard normal, and a part of each line cancels in it."""
    a, b = x.T
    return {"fire": 3 * a + a * b, "motor": 4 * b - a * b}


def allocation(first, second):
    """That of `hedged`, where the total over 5 has these two moments."""
    product = 0.48 * (second - 1)
    return np.array([1.8 * first + product, 3.2 * first - product])


def study(measures=(VAR, ES), loss=hedged, inputs=NORMALS, budget=100, **options):
    return sis.SurrogateIS(measures, budget, **QUICK | options).fit(loss, inputs).estimate()


def assert_close(pairs, truths, largest_error):
    """An error may be judged from a pool's 8 groups alone."""
    values, errors = np.array(list(pairs)).T
    assert (np.abs(values - truths) <= reach(7, len(values)) * errors + 1e-5).all(), (
        values,
        errors,
        truths,
    )
    assert errors.max() <= largest_error


@pytest.fixture(scope="module")
def result():
    return study()


@pytest.mark.parametrize(
    ("measure", "truths"),
    [
        (VAR, allocation(Z, Z**2)),
        (ES, allocation(SCORES[ES], 1 + Z * SCORES[ES])),
        (sis.EconomicCapital(0.99), allocation(Z, Z**2)),
    ],
    ids=["VaR", "ES", "capital"],
)
def test_the_allocation_is_ten_times_as_precise_as_the_runs_alone_could_be(result, measure, truths):
    lines = result.contributions(measure).lines.values()
    # Given the total, a line has a deviation of over 2, so 100 runs would leave over 0.2.
    assert_close(lines, truths, 0.02 + result.evaluate(measure).standard_error)
    assert sum(line.value for line in lines) == pytest.approx(result.evaluate(measure).value)


@pytest.mark.parametrize("measure", [VAR, ES, sis.TailProbability(5 * Z)], ids=repr)
def test_means_and_shares_of_two_inputs(result, measure):
    found = result.contributions(measure).inputs
    score = SCORES.get(measure, SCORES[ES])
    assert_close((found[name][:2] for name in "ab"), np.array([0.6, 0.8]) * score, 0.01)
    assert_close((found[name][3:] for name in "ab"), [0.36, 0.64], 0.005)


@pytest.mark.slow
def test_a_wrong_surrogate_is_corrected():
    """A plane cannot see that b is harmful in both directions, and would give it no share."""

    def loss(x):
        return x[:, 0] + (np.abs(x[:, 1]) > 1)

    x = NORMALS.sample(2_000_000, 1)
    moves = (x[loss(x) > np.quantile(loss(x), 0.99)] ** 2).mean(axis=0) - 1
    found = study(ES, loss, budget=2000).contributions(ES).inputs
    assert_close(
        (found[name][3:] for name in "ab"), moves / moves.sum(), moves[1] / moves.sum() / 4
    )


def test_many_idle_inputs_do_not_add_up_to_a_share():
    inputs = sis.Inputs([stats.norm()] * 100)
    estimator = sis.CrudeMonteCarlo(ES, 30_000, random_state=0)
    found = estimator.fit(lambda x: x[:, :2] @ [3, 4], inputs).estimate().contributions(ES).inputs
    # Over 300 runs in the tail, the 98 idle inputs' mean squares add up to noise of this size. In
    # absolute values they would add up to as much as the two others' move, and take half.
    noise, move = np.sqrt(98 * 2 / 300), Z * SCORES[ES]
    assert_close((found[name][3:] for name in ("x1", "x2")), [0.36, 0.64], noise / move)
    assert found["x1"].share + found["x2"].share > move / (move + reach() * noise)


def test_a_large_offset_costs_no_precision():
    found = study(
        loss=lambda x: {name: 1e9 - line for name, line in hedged(x).items()}, tail="lower"
    )
    assert_close(found.contributions(VAR).lines.values(), 1e9 - allocation(Z, Z**2), 0.03)


def test_a_level_beyond_the_runs_still_adds_up_and_says_so(result):
    far = sis.VaR(0.999999)
    found = result.contributions(far)
    with pytest.warns(sis.RiskWarning):
        assert sum(one.value for one in found.lines.values()) == pytest.approx(
            result.evaluate(far).value
        )
    assert found.lines["fire"].standard_error > 0.1
    assert "rest on only" in found.warnings[0]


def test_a_measure_of_one_output_in_its_own_tail():
    weak = ES.of("second", tail="lower")
    found = study([ES, weak], lambda x: {"first": x[:, 0], "second": x @ [0.6, -0.8]})
    drivers = found.contributions(weak)
    means = (drivers.inputs[name][:2] for name in "ab")
    assert_close(means, np.array([-0.6, 0.8]) * SCORES[ES], 0.01)
    assert drivers.scenarios[0].run.loss < 0
    assert (drivers.measure, drivers.lines) == (weak, {})


@may_warn("table is too small")
@pytest.mark.parametrize(
    ("rows", "budget"),
    [(500, 500), (20_000, 150), pytest.param(400_000, 150, marks=pytest.mark.slow)],
)
def test_a_table_has_its_own_allocation(rows, budget):
    table, weights = NORMALS.sample(rows, 2), np.random.default_rng(3).uniform(1, 3, rows)
    inputs = sis.Inputs.from_scenarios(table, weights=weights, names=["a", "b"])
    lines, masses = np.column_stack(list(hedged(table).values())), weights / weights.sum()
    order = np.argsort(-lines.sum(axis=1))
    shares = np.diff(np.cumsum(masses[order]).clip(max=0.01), prepend=0) / 0.01
    found = study(ES, inputs=inputs, budget=budget).contributions(ES)
    assert_close(found.lines.values(), shares @ lines[order], 0.02 if budget < rows else 0.0)
    assert found.inputs["a"].nominal_mean == pytest.approx(masses @ table[:, 0])
    run = found.scenarios[0].run
    assert list(run.inputs.values()) == table[run.scenario_id].tolist()


def test_categories_have_frequencies_and_constants_no_share():
    shifts = {"clay": 0.0, "peat": 1.0, "sand": -0.5}
    inputs = sis.Inputs({"g": 9.81, "soil": ["clay", "peat", "sand"], "load": stats.norm()})
    event = sis.TailProbability(3)

    def loss(x):
        return x[:, 2].astype(float) + [shifts[soil] for soil in x[:, 1]]

    found = study(event, loss, inputs, surrogates=None).contributions(event)
    chances = stats.norm.sf(3 - np.array(list(shifts.values())))
    soil = found.categories["soil"]
    assert_close((soil[name][:2] for name in shifts), chances / chances.sum(), 0.01)
    assert soil["sand"].nominal_probability == pytest.approx(1 / 3)
    assert np.isnan(found.inputs["soil"].mean)
    assert found.inputs["soil"].share > 0.1
    assert found.inputs["g"] == (9.81, 0, 9.81, 0, 0)
    assert found.scenarios[0].inputs["soil"] == "peat"
    assert "peat: 9" in str(found)
    assert "9.81" not in str(found)


def test_what_is_shown_was_run(result):
    found = result.contributions(VAR)
    run, sample = found.scenarios[0].run, result.sample
    (row,) = np.flatnonzero(sample.run_id == run.run_id)
    assert [run.loss, *run.inputs.values()] == [sample.losses[row], *sample.inputs[row]]
    assert run.loss == pytest.approx(result[VAR].value, rel=0.02)
    assert f"run {run.run_id}" in str(found)
    assert not any(text in str(found) for text in ("±", "100%"))


def test_json_has_the_contributions(result):
    _, written = json.loads(result.to_json(), parse_constant=pytest.fail)["contributions"]
    found = result.contributions(ES)
    assert written["measure"] == repr(ES)
    assert written["lines"]["fire"] == found.lines["fire"]._asdict()
    assert written["inputs"]["b"] == found.inputs["b"]._asdict()
    assert written["scenarios"][0]["loss"] == found.scenarios[0].run.loss


def test_json_survives_a_measure_with_nothing_to_explain():
    estimator = sis.CrudeMonteCarlo(sis.TailProbability(99), 100, random_state=0)
    with pytest.warns(sis.RiskWarning):
        found = estimator.fit(hedged, NORMALS).estimate()
    assert "nothing to explain" in json.loads(found.to_json())["contributions"][0]["warnings"][0]


def test_nothing_is_learnt_until_it_is_asked_for(result, monkeypatch):
    calls = []
    with monkeypatch.context() as patch:
        patch.setattr(Refit, "sample", lambda self, *given: calls.append(self))
        fresh = study()
        copy = pickle.loads(pickle.dumps(fresh))
        assert (str(copy), calls) == (str(result), [])
    assert copy.contributions(VAR) == result.contributions(VAR)


def test_a_result_is_pickled_without_its_users_code():
    lock = threading.Lock()

    def transform(u):
        with lock:
            return u

    found = study(inputs=sis.Inputs.from_transform(transform, 2))
    copy = pickle.loads(pickle.dumps(found))
    assert copy.contributions(VAR) == found.contributions(VAR)
    assert_close(copy.contributions(VAR).lines.values(), allocation(Z, Z**2), 0.03)


def test_the_runs_stand_alone_if_the_surrogate_cannot_be_rebuilt():
    closed = []

    def proxy(x):
        if closed:
            raise OSError("the licence has lapsed")
        return x @ [3, 4]

    found = sis.SurrogateIS(ES, 300, **QUICK).fit(hedged, NORMALS, proxy=proxy).estimate()
    closed.append(True)
    drivers = found.contributions(ES)
    assert "the licence has lapsed" in drivers.warnings[0]
    assert_close(drivers.lines.values(), allocation(SCORES[ES], 1 + Z * SCORES[ES]), 1.0)


@pytest.mark.slow
def test_the_benchmark_quickly():
    (table,) = explanations.tables(True, 0, first_seed=0, jobs=1, problems=[], budget=0)
    for row in table.rows:
        assert row["with surrogates"] < 4 * np.hypot(row["std. error"], row["truth's error"]) < 3


@pytest.mark.parametrize("calls", [0, 60])
@pytest.mark.parametrize("rows", [None, 20_000], ids=["law", "table"])
def test_a_what_if_has_surrogates_for_its_contributions(rows, calls):
    if rows:
        x = NORMALS.sample(rows, 4)
        masses = stats.norm.pdf(x[:, 0], 0.3) / stats.norm.pdf(x[:, 0])
        old, new = (sis.Inputs.from_scenarios(x, weights=w) for w in (None, masses))
        order = np.argsort(-x @ [3, 4])
        shares = np.diff(np.cumsum(masses[order] / masses.sum()).clip(max=0.01), prepend=0) / 0.01
        truths = shares @ np.column_stack(list(hedged(x).values()))[order]
    else:
        old, new = NORMALS, sis.Inputs({"a": stats.norm(0.3), "b": stats.norm()})
        # With a = 0.3 + z, each line gains 0.3 b with its sign, and fire 0.9 more.
        moved = 0.3 * 0.8 * SCORES[ES]
        truths = allocation(SCORES[ES], 1 + Z * SCORES[ES]) + np.array([0.9 + moved, -moved])
    estimator = sis.SurrogateIS(ES, 100, **QUICK).fit(hedged, old)
    estimator.estimate()
    result = estimator.what_if(new, calls)
    # As above, the runs alone would leave over 0.2.
    assert_close(result.contributions(ES).lines.values(), truths, 0.05)
