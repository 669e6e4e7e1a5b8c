"""Contributions against closed forms for correlated normals."""

import numpy as np
import pytest
from scipy import stats

import surrogate_is as sis
from tests.helpers import (
    DOMINANT,
    Counted,
    assert_errors_match,
    may_warn,
    reach,
    total,
)

pytestmark = pytest.mark.usefixtures("few_chunks")

DEVIATIONS = np.array([1.0, 2.0, 0.5])
CORRELATION = np.array([[1, 0.4, 0], [0.4, 1, -0.3], [0, -0.3, 1]])
COVARIANCE = CORRELATION * np.outer(DEVIATIONS, DEVIATIONS)
# E[x | total] is the mean, 1, plus this much per standard deviation of the total.
SLOPES = COVARIANCE.sum(axis=1) / np.sqrt(COVARIANCE.sum())
INPUTS = sis.Inputs(
    {n: stats.norm(1, s) for n, s in zip("abc", DEVIATIONS, strict=True)}, CORRELATION
)
Z = stats.norm.ppf(0.99)
VAR, ES = sis.VaR(0.99), sis.ExpectedShortfall(0.99)
SCORES = {VAR: Z, ES: stats.norm.pdf(Z) / 0.01, sis.Wang(1): 1.0}


def by_line(x):
    return dict(zip("abc", x.T, strict=True))


@pytest.fixture(scope="module", params=["upper", "lower"])
def result(request):
    estimator = sis.SurrogateIS(list(SCORES), 300, tail=request.param, random_state=0)
    return estimator.fit(by_line, INPUTS).estimate()


def assert_within_errors(pairs, truths):
    values, errors = np.array(list(pairs)).T
    # An error may be judged from 8 groups alone.
    allowed = reach(df=7, checks=len(values)) * errors
    assert (np.abs(values - truths) < allowed).all(), (values, errors, truths)
    assert (allowed < 0.8).all()


@pytest.mark.parametrize("measure", SCORES, ids=repr)
def test_means_and_euler_allocation(result, measure):
    found = result.contributions(measure)
    truths = 1 + SLOPES * SCORES[measure] * (1 if result.tail == "upper" else -1)
    assert_within_errors((found.inputs[name][:2] for name in "abc"), truths)
    assert_within_errors(found.lines.values(), truths)
    assert sum(line.value for line in found.lines.values()) == pytest.approx(result[measure].value)
    assert found.inputs["b"].nominal_mean == pytest.approx(1)


def test_shares_are_the_squared_correlations_with_the_loss(result):
    squares, found = (SLOPES / DEVIATIONS) ** 2, result.contributions(ES).inputs
    assert list(found) == ["b", "a", "c"]
    assert_within_errors((found[name][3:] for name in "abc"), squares / squares.sum())


@pytest.mark.parametrize(
    "measure", [sis.EconomicCapital(0.99), sis.GlueVaR(0.95, 0.99, 0.1, 0.2)], ids=repr
)
def test_other_allocations_add_up(result, measure):
    lines = result.contributions(measure).lines.values()
    assert sum(line.value for line in lines) == pytest.approx(result.evaluate(measure).value)


def test_the_scenario_is_the_design_point(result):
    found = result.contributions(VAR)
    (scenario,) = found.scenarios
    truths = 1 + SLOPES * Z * (1 if result.tail == "upper" else -1)
    pairs = ((scenario.inputs[name], found.inputs[name].mean_error) for name in "abc")
    assert_within_errors(pairs, truths)
    assert "Euler allocation" in str(found)
    assert list(found.to_frame().index) == ["b", "a", "c"]


@pytest.mark.slow
def test_error_bars_match_the_scatter_between_runs():
    runs = [
        sis.CrudeMonteCarlo(ES, 5000, random_state=s).fit(total, INPUTS).estimate()
        for s in range(100)
    ]
    for measure in (VAR, ES):
        values, errors = np.array([run.contributions(measure).inputs["a"][:2] for run in runs]).T
        assert_errors_match(values, errors)


@may_warn(DOMINANT)
@pytest.mark.parametrize(
    ("method", "budget", "runs_per_side"),
    [
        (sis.CrudeMonteCarlo, 60_000, 250),
        pytest.param(sis.SurrogateIS, 600, 20, marks=pytest.mark.slow),
    ],
)
def test_a_two_sided_input_has_a_share_and_two_scenarios(method, budget, runs_per_side):
    inputs = sis.Inputs([stats.norm()] * 5)
    loss = Counted(lambda x: np.abs(x[:, 0]) + 0.3 * x[:, 1])
    found = method(VAR, budget, random_state=0).fit(loss, inputs).estimate().contributions(VAR)
    driver = found.inputs["x1"]
    assert abs(driver.mean) < reach(df=7) * driver.mean_error
    assert driver.share > 0.75
    assert (found.lines, len(loss.rows)) == ({}, budget)

    # Each side is a plane with a tail of 0.5%, and its design point is the plane's nearest.
    length = np.hypot(1, 0.3)
    design_point = stats.norm.isf(0.005) / length
    # A scenario is a mean of runs that the plane scatters by 0.3 / length in x1, and the band of
    # losses that they come from by 0.2. The correction for curvature, where chance sets it off,
    # is three standard errors of a slope, times the 4 / sqrt(8) deviations that it extrapolates.
    scatter = reach(checks=2) * np.hypot(0.3 / length, 0.2) + 3 * 0.2 * 4 / np.sqrt(8)
    sides = sorted(scenario.inputs["x1"] for scenario in found.scenarios)
    assert sides == pytest.approx(
        [-design_point, design_point], abs=scatter / np.sqrt(runs_per_side)
    )


def test_measures_of_an_event_and_inputs_from_a_transform():
    inputs = sis.Inputs.from_transform(lambda u: np.column_stack([u[:, 0], u[:, 1] > 1]), 2)
    result = (
        sis.CrudeMonteCarlo(VAR, 20_000, random_state=0).fit(lambda x: x[:, 0], inputs).estimate()
    )
    for measure in (sis.TailProbability(Z), sis.TailExpectation(0.99, np.exp)):
        found = result.contributions(measure).inputs
        # Each of 200 runs in the tail adds a deviation of 0.46, that of the quantile included.
        assert found["x1"].mean == pytest.approx(SCORES[ES], abs=reach() * 0.46 / np.sqrt(200))
        assert found["x1"].share > 0.9
    with pytest.raises(ValueError, match="nothing to explain"):
        result.contributions(sis.TailProbability(99))
