"""How a budget is cut into rounds."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import surrogate_is as sis
from surrogate_is.estimators.surrogate.schedule import Schedule
from tests.helpers import (
    DOMINANT,
    assert_agrees,
    may_warn,
    total,
)

pytestmark = pytest.mark.usefixtures("few_chunks")

VAR = sis.VaR(0.995)
NORMALS = sis.Inputs([stats.norm()] * 2)


def batches_of(estimator, loss=total):
    sizes = []
    while len(runs := estimator.ask()):
        sizes.append(len(runs))
        estimator.tell(runs.run_id, loss(runs.inputs))
    return sizes


@given(
    st.integers(50, 200_000),
    st.integers(1, 2000),
    st.sampled_from([0, 5, 40, 3000]),
    st.none() | st.integers(1, 30),
)
def test_batches_spend_the_budget_as_foretold(budget, dimension, given_runs, rounds):
    schedule = Schedule(dimension, given_runs, rounds, 5000)
    sizes = schedule.sizes(budget)
    assert sum(sizes) == budget and min(sizes) > 0
    assert len(sizes) <= (rounds or np.inf)
    for done in range(len(sizes) + 1):
        assert schedule.sizes(budget, sum(sizes[:done]), done) == sizes[done:]


@may_warn(DOMINANT)
@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_rounds_is_the_most_batches(rounds):
    estimator = sis.SurrogateIS(sis.VaR(0.9), 100, rounds=rounds, random_state=0).fit(None, NORMALS)
    sizes = batches_of(estimator)
    assert (len(sizes), sum(sizes)) == (rounds, 100)
    assert_agrees(estimator.estimate()[sis.VaR(0.9)], np.sqrt(2) * stats.norm.ppf(0.9))


@pytest.mark.parametrize("rounds", [0, 2.5, "three", True])
def test_bad_rounds_are_refused_by_name(rounds):
    with pytest.raises((TypeError, ValueError), match="rounds"):
        sis.SurrogateIS(VAR, 100, rounds=rounds).fit(None, NORMALS)


def test_check_and_ask_show_the_batches_that_then_come(tmp_path, cli, capsys):
    (study := tmp_path / "study.toml").write_text(
        'budget = 60\nseed = 0\nmeasures = [{ name = "VaR", level = 0.9 }]\n'
        '[options]\nrounds = 3\n[inputs]\nx = { distribution = "norm" }\n'
    )
    shown = re.search(r"3 batches, of (\d+), (\d+), (\d+) runs", cli("check", study)).groups()
    for number, size in enumerate(shown, start=1):
        sis.study.cli.main(["ask", str(study), "--out", str(path := tmp_path / f"{number}.csv")])
        said = capsys.readouterr().err
        assert f"Wrote {size} runs" in said
        assert (f"of {', '.join(shown[number:])} runs" if number < 3 else "the last batch") in said
        pd.read_csv(path, dtype=str).assign(loss=lambda table: table.x).to_csv(path, index=False)
        cli("tell", study, path)
    assert json.loads(cli("status", study, "--json"))["complete"]
