"""on_failure="worst": a failed run is an outcome, and so is an infinite loss."""

import json

import numpy as np
import pytest
from scipy import stats

import surrogate_is as sis
from surrogate_is import plots
from tests.helpers import DOMINANT, FAILED, INFINITE, assert_agrees, may_warn, numbers, total

pytestmark = [may_warn(INFINITE), pytest.mark.usefixtures("few_chunks")]

# The sum is N(0, 25), and collapses past 10, with a probability of 0.023.
LAW, EDGE = stats.norm(0, 5), 10.0
VAR, DEEP_VAR, SHORTFALL = sis.VaR(0.9), sis.VaR(0.999), sis.ExpectedShortfall(0.9)
COLLAPSE = sis.TailProbability(1e300)
MEASURES = [VAR, DEEP_VAR, SHORTFALL, COLLAPSE]


def collapsing(filler, sign=1):
    return lambda x: np.where(total(x) > EDGE, filler, sign * total(x))


def raising(x):
    if (total(x) > EDGE).any():
        raise ArithmeticError("The solver did not converge.")
    return total(x)


def crude(measures=MEASURES, budget=1000, **options):
    options = {"random_state": 0, "on_failure": "worst"} | options
    return sis.CrudeMonteCarlo(measures, budget, **options)


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_measure_is_infinite_just_if_it_reaches_the_collapse(tail, two_normals):
    sign = 1 if tail == "upper" else -1
    beyond, capital = sis.TailProbability(sign * 1e300), sis.EconomicCapital(0.9)
    estimator = crude([VAR, DEEP_VAR, SHORTFALL, sis.Mean(), capital, beyond], tail=tail)
    result = estimator.fit(collapsing(np.nan, sign), two_normals).estimate()
    assert_agrees(result[VAR], sign * LAW.ppf(0.9), np.inf)
    assert_agrees(result[beyond], LAW.sf(EDGE), np.inf)
    assert result[VAR].warnings == result[beyond].warnings == ()
    assert result[capital].value == -sign * np.inf
    for measure in (DEEP_VAR, SHORTFALL, sis.Mean()):
        assert result[measure].value == sign * np.inf
        (warning,) = result[measure].warnings
        assert "collapse" in warning and f"{result[beyond].value:.2g}" in warning
    is_collapse = total(result.sample.inputs) > EDGE
    assert (result.sample.losses[is_collapse] == sign * np.inf).all()
    assert f"{is_collapse.sum()} runs of 1,000 failed" in result.notes[0]


def test_every_kind_of_collapse_gives_the_same_figures(two_normals):
    simulators = [collapsing(np.nan), collapsing(np.inf), raising]
    first, *others = (numbers(crude().fit(one, two_normals).estimate()) for one in simulators)
    assert others == [first, first]


def test_an_infinite_loss_on_the_harmless_side_leaves_the_tail_alone(two_normals):
    """As the life of a part that is loaded below its endurance limit, in most runs."""
    estimator = crude([VAR, SHORTFALL, sis.Mean()], tail="lower")
    result = estimator.fit(lambda x: np.where(total(x) > -2, np.inf, total(x)), two_normals)
    result = result.estimate()
    assert_agrees(result[VAR], LAW.ppf(0.1), np.inf)
    assert_agrees(result[SHORTFALL], -5 * stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1, np.inf)
    assert result[sis.Mean()].value == np.inf
    assert ["harmless side" in warning for warning in result.warnings] == [True]


def test_infinite_losses_on_both_sides_leave_the_mean_undefined(two_normals):
    estimator = crude(sis.Mean()).fit(lambda x: np.sign(x[:, 0]) * np.inf, two_normals)
    (found,) = estimator.estimate().values()
    assert np.isnan(found.value) and found.confidence_interval == (-np.inf, np.inf)


def test_a_tail_expectation_is_finite_if_its_function_is_bounded(two_normals):
    bounded, square = (sis.TailExpectation(0.9, f) for f in (lambda y: y > 20, np.square))
    result = crude([bounded, square]).fit(collapsing(np.nan), two_normals).estimate()
    assert_agrees(result[bounded], LAW.sf(EDGE) / 0.1)
    assert result[square].value == np.inf


def test_each_output_collapses_on_its_own_bad_side(two_normals):
    def outputs(x):
        return {"load": collapsing(np.nan)(x), "margin": -total(x)}

    load, margin = DEEP_VAR.of("load"), DEEP_VAR.of("margin", "lower")
    result = crude([load, margin]).fit(outputs, two_normals).estimate()
    assert (result[load].value, result[margin].value) == (np.inf, -np.inf)
    assert result.evaluate(DEEP_VAR.of("margin")).value == np.inf
    assert result.evaluate(DEEP_VAR.of("load", "lower")).value == -np.inf


@pytest.mark.parametrize("filler", [np.nan, np.inf, -np.inf])
@may_warn(FAILED)
def test_the_option_can_be_switched_on_a_stored_study(filler, two_normals, tmp_path):
    def figures(on_failure, store=None):
        estimator = crude([VAR, SHORTFALL], 300, on_failure=on_failure, store=store)
        return numbers(estimator.fit(collapsing(filler), two_normals).estimate())

    fresh = {option: figures(option) for option in ("bound", "worst")}
    for first, second in (("bound", "worst"), ("worst", "bound")):
        for option in (first, second, first):
            assert figures(option, tmp_path / first) == fresh[option]


def test_runs_that_shared_a_failed_call_are_made_again(two_normals, tmp_path):
    def study(**options):
        return crude([VAR, sis.Mean()], 300, **options).fit(raising, two_normals).estimate()

    with pytest.raises(ArithmeticError):
        study(on_failure="raise", store=tmp_path / "study.db")
    assert study(store=tmp_path / "study.db").sample.losses == pytest.approx(study().sample.losses)


def test_told_runs_collapse_too_and_can_be_mended(two_normals):
    estimator = crude([SHORTFALL], 400).fit(None, two_normals)
    runs = estimator.ask()
    estimator.tell(runs.run_id, collapsing(np.nan)(runs.inputs))
    assert estimator.estimate()[SHORTFALL].value == np.inf
    mended = estimator.tell(runs.run_id, total(runs.inputs)).estimate()
    assert numbers(mended) == numbers(crude([SHORTFALL], 400).fit(total, two_normals).estimate())


@pytest.mark.parametrize("output", [None, {"regex": r"^(\S+)$"}])
def test_a_command_may_print_an_infinity_or_fail(output):
    script = 'case $1 in -*) echo -Infinity;; 0*) echo "$1";; *) exit 1;; esac'
    simulator = sis.CommandSimulator(["sh", "-c", script, "sh", "{{x:.3f}}"], output=output)
    estimator = crude(sis.Mean(), 30).fit(simulator, sis.Inputs({"x": stats.uniform(-1, 3)}))
    sample = estimator.estimate().sample
    x = sample.inputs[:, 0].round(3)
    expected = np.select([np.signbit(x), x < 1], [-np.inf, x], np.inf)
    assert sample.losses == pytest.approx(expected)


@may_warn("table is too small")
def test_a_table_and_its_what_if_are_exact(two_normals):
    rows = two_normals.sample(1000, random_state=0)
    estimator = crude([VAR, COLLAPSE, SHORTFALL])
    result = estimator.fit(collapsing(np.nan), sis.Inputs.from_scenarios(rows)).estimate()
    assert result[VAR].confidence_interval == (np.sort(total(rows))[899],) * 2
    assert result[COLLAPSE].value == pytest.approx(np.mean(total(rows) > EDGE))
    assert result[SHORTFALL].confidence_interval == (np.inf, np.inf)
    sound = estimator.what_if(sis.Inputs.from_scenarios(rows, weights=total(rows) <= EDGE))
    assert sound[COLLAPSE].value == 0 and sound[SHORTFALL].high < EDGE


@may_warn(DOMINANT)
def test_adaptive_sampling_takes_it_and_a_recursion_refuses(two_normals):
    options = {"budget": 1000, "random_state": 0, "on_failure": "worst"}
    estimator = sis.AdaptiveIS([VAR, SHORTFALL], **options)
    result = estimator.fit(collapsing(np.nan), two_normals).estimate()
    assert_agrees(result[VAR], LAW.ppf(0.9))
    assert result[SHORTFALL].value == np.inf
    with pytest.raises(ValueError, match="cannot take on_failure='worst'"):
        sis.StochasticApproximation(VAR, **options).fit(total, two_normals)


def test_a_surrogate_learns_where_runs_collapse(two_normals):
    def lines(x):
        return np.where(total(x)[:, None] > EDGE, np.nan, x)

    estimator = sis.SurrogateIS(MEASURES, 150, rounds=3, random_state=0, on_failure="worst")
    result = estimator.fit(lines, two_normals).estimate()
    assert result.sample.is_guided
    assert_agrees(result[VAR], LAW.ppf(0.9))
    assert_agrees(result[COLLAPSE], LAW.sf(EDGE))
    assert result[DEEP_VAR].value == result[SHORTFALL].value == np.inf
    wider = estimator.what_if(sis.Inputs({"a": stats.norm(0, 3.3), "b": stats.norm(0, 4.4)}))
    assert_agrees(wider[COLLAPSE], LAW.sf(EDGE / 1.1))
    allocated = sum(line.value for line in result.contributions(VAR).lines.values())
    assert allocated == pytest.approx(result[VAR].value)
    assert result.contributions(SHORTFALL).lines == {}
    assert result.contributions(COLLAPSE).inputs["b"].mean > 0
    assert result.runs_near(SHORTFALL, 3).losses.tolist() == [np.inf] * 3
    assert "e+100" not in result.to_json()
    figure = pytest.importorskip("matplotlib.figure").Figure
    for draw in (plots.exceedance, plots.convergence, plots.weights):
        for measure in (VAR, SHORTFALL):
            assert np.abs(draw(result, measure, ax=figure().subplots()).axis()).max() < 1e4


STUDY = """
budget = 400
seed = 0
method = "CrudeMonteCarlo"
on_failure = "worst"
measures = [{ name = "ExpectedShortfall", level = 0.9 }, { name = "VaR", level = 0.7 }]
[inputs]
a = { distribution = "norm" }
[what_if.wider.inputs]
a = { distribution = "norm", scale = 1.1 }
"""


def test_a_study_file_from_tell_to_the_report(cli, tmp_path):
    pandas = pytest.importorskip("pandas")
    study, table, page = (tmp_path / name for name in ("study.toml", "runs.csv", "report.html"))
    study.write_text(STUDY)
    cli("ask", study, "--out", table)
    runs = pandas.read_csv(table)
    cases = [runs.a > 2, runs.a > 1.5, runs.a < -1]
    runs["loss"] = np.select(cases, ["failed", "inf", "-inf"], runs.a.astype(str))
    runs.to_csv(table, index=False)
    cli("tell", study, table)
    answer = json.loads(cli("status", study, "--json"))
    shortfall, var = answer["estimates"]
    assert shortfall["value"] is None and "is infinite" in answer["warnings"][0]
    assert var["value"] == pytest.approx(np.sort(runs.a)[279])
    cli("export", study, "--out", tmp_path / "export.csv")
    exported = pandas.read_csv(tmp_path / "export.csv")
    expected = np.select(cases, [np.nan, np.inf, -np.inf], runs.a)
    assert exported.loss.to_numpy() == pytest.approx(expected, nan_ok=True)
    assert (exported.status == "failed").tolist() == cases[0].tolist()
    cli("report", study, "--out", page)
    assert "is infinity" in page.read_text() and "e+100" not in page.read_text()
