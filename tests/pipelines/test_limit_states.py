"""The limit states have their stated probabilities, and the two methods are scored fairly."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pipelines.benchmark import active_kriging, reliability
from pipelines.benchmark.limit_states import LIMIT_STATES, REFERENCE_ERROR
from pipelines.benchmark.reliability import Answer, Cell, Outcome

# A sound estimate is this many standard errors off once in 15,000 times.
ERRORS = 4
# No busy machine should reach this limit, which would change the runs.
AMPLE_SECONDS = 600
LINE = LIMIT_STATES["R-S"]


def counted(problem):
    """The problem, and a list that gets the size of each batch."""
    batches = []

    def formula(*columns):
        batches.append(len(columns[0]))
        return problem.formula(*columns)

    return replace(problem, formula=formula), batches


def tables(**options):
    defaults = {"problems": ["R-S"], "budget": 50, "runs": 2, "first_seed": 0, "method": "both"}
    return list(reliability.tables(**defaults | {"jobs": 1, "record": None} | options))


@pytest.fixture
def asked(monkeypatch):
    """Stand-ins, of which ours is 2% high and the peer fails on odd seeds. Lists their studies."""
    studies = []

    def ours(problem, budget, seed):
        studies.append(("ours", budget, seed))
        return Answer(*(problem.probability * np.array([1.02, 0.9, 1.1])), [], budget)

    def kriging(problem, budget, seed):
        studies.append(("kriging", budget, seed))
        return Answer(math.nan if seed % 2 else problem.probability, math.nan, math.nan, [], budget)

    monkeypatch.setattr(reliability, "METHODS", {"ours": ours, "kriging": kriging})
    return studies


@pytest.mark.parametrize("name", [name for name in LIMIT_STATES if name != "RP63"])
def test_each_probability_is_that_of_its_formula(name):
    problem = LIMIT_STATES[name]
    _, ratios, failed = active_kriging.sample_failures(problem, 2**16, seed=0)
    terms = ratios * failed / problem.probability
    # That of independent points, which Sobol points seldom exceed.
    error = stats.sem(terms)
    assert error < 0.05, "too rough to notice a wrong formula"
    assert terms.mean() == pytest.approx(1, abs=ERRORS * math.hypot(error, REFERENCE_ERROR))


def test_the_probability_in_a_hundred_inputs_by_quadrature():
    problem = LIMIT_STATES["RP63"]

    def chance(squares):
        # The margin sees the others by their sum of squares, and falls one for one with the first.
        row = np.r_[0, np.full(99, math.sqrt(squares / 99))]
        return stats.norm.sf(problem.margins(row[None])[0])

    exact = stats.chi2(99).expect(chance)
    assert problem.probability == pytest.approx(exact, rel=ERRORS * REFERENCE_ERROR)


def test_the_peer_is_given_the_same_input_laws():
    levels = [1e-6, 0.3, 0.999]
    for problem in LIMIT_STATES.values():
        for marginal in set(problem.marginals):
            law = active_kriging._in_openturns(marginal)
            found = [law.computeCDF(value) for value in marginal.ppf(levels)]
            assert found == pytest.approx(levels)


def test_the_peer_spends_its_budget_and_learns_a_parabola():
    problem, batches = counted(LIMIT_STATES["RP22"])
    model, calls, troubles = active_kriging.learn(problem, 25, 0, AMPLE_SECONDS)
    assert sum(batches) == calls == 25
    assert not troubles
    # Crude sampling would be off by 300%.
    found = active_kriging.probability_of(model, problem, seed=0)
    assert found == pytest.approx(problem.probability, rel=0.02)


def test_the_peer_answers_from_its_first_runs_when_time_is_up():
    model, calls, troubles = active_kriging.learn(LINE, 100, 0, cpu_seconds=0)
    assert (calls, troubles) == (10, ["out of time"])
    assert 0 < active_kriging.probability_of(model, LINE, seed=0) < 1


def test_the_peer_is_restarted_within_its_budget_and_has_no_answer_if_nothing_fails(monkeypatch):
    def break_down(algorithm):
        raise RuntimeError("no failure")

    # Left to itself, the algorithm breaks down on only half of the first designs.
    algorithm = active_kriging.experimental.ActiveLearningReliabilityAlgorithm
    monkeypatch.setattr(algorithm, "run", break_down)
    safe, batches = counted(replace(LINE, formula=lambda *x: 100 + np.sin(sum(x))))
    model, calls, troubles = active_kriging.learn(safe, 8, 0, AMPLE_SECONDS)
    assert sum(batches) == calls == 8
    assert troubles[0].startswith("restarted")
    assert math.isnan(active_kriging.probability_of(model, LINE, seed=0))


def test_a_wrong_model_is_scored_by_its_own_probability():
    found = active_kriging.probability_of(lambda x: LINE.margins(x) + 1, LINE, seed=0)
    # The margin is N(2, 2). Some 15,000 effective failures leave an error under 1%.
    assert found == pytest.approx(stats.norm.cdf(-3 / math.sqrt(2)), rel=ERRORS * 0.01)


def test_ours_is_asked_for_the_lower_tail():
    answer = reliability.ours(LINE, 50, seed=0)
    assert 0 < answer.calls <= 50
    assert answer.low <= answer.value <= answer.high
    # The upper tail is twelve times as likely.
    assert answer.value == pytest.approx(LINE.probability, rel=0.5)


def test_scores_of_hits_misses_and_no_answer():
    answers = [
        Answer(2.2, 2.004, 2.4, [], 9),  # It holds within the reference's own error.
        Answer(2.4, 2.2, 2.6, [], 9),
        Answer(1.6, 1.4, 1.8, ["a warning"], 9),
        Answer(math.nan, 0, 8, [], 9),
    ]
    cell = Cell.of([Outcome(answer, 1.0) for answer in answers], truth=2)
    assert cell.error == pytest.approx(math.sqrt((0.1**2 + 2 * 0.2**2 + 1) / 4))
    assert cell.half_width == pytest.approx(0.1)
    assert (cell.unanswered, cell.coverage, cell.silent_misses) == (1, 0.5, 0.25)


def test_the_methods_stand_side_by_side(asked):
    problems, summary, *_ = tables()
    (row,) = problems.rows
    assert (row["SurrogateIS RMSE"], row["Kriging RMSE"]) == ("2.00%", "70.71%")
    assert [one["within 5%"] for one in summary.rows] == ["1 of 1", "0 of 1"]
    assert [one["no answer"] for one in summary.rows] == [0, 1]


def test_a_record_spares_only_the_studies_in_it(asked, tmp_path):
    record = tmp_path / "studies.jsonl"
    first = tables(record=record)
    assert json.loads(record.read_text().splitlines()[-1])["value"] is None
    asked.clear()
    assert tables(record=record) == first
    assert not asked
    tables(record=record, runs=3, method="ours")
    tables(record=record, runs=1, method="ours", budget=60)
    assert asked == [("ours", 50, 2), ("ours", 60, 0)]


def test_a_torn_line_is_run_again_once(asked, tmp_path):
    record = tmp_path / "studies.jsonl"
    first = tables(record=record)
    record.write_text(record.read_text()[:-20])
    asked.clear()
    assert tables(record=record) == tables(record=record) == first
    assert asked == [("kriging", 50, 1)]


def test_a_method_that_overspends_is_refused(monkeypatch):
    monkeypatch.setitem(reliability.METHODS, "ours", lambda *_: Answer(0.1, 0, 1, [], 51))
    with pytest.raises(RuntimeError, match="over its budget"):
        tables(method="ours")
