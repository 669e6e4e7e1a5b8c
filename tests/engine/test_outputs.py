"""Measures of single outputs."""

import numpy as np
import pytest
from scipy import stats

import surrogate_is as sis
from tests.helpers import (
    total,
)
from tests.support.scenario_table import MEASURES, ROWS, Recorded, ends, exact, quick
from tests.support.two_lines import VAR, Z, assert_near, lines, normals


@pytest.mark.usefixtures("few_chunks")
def test_each_output_and_tail_gets_its_own_runs(tmp_path):
    truths = {
        VAR: 10 + 5 * Z,
        VAR.of("motor"): 3 * Z,
        sis.TailProbability(-2).of("home", tail="lower"): stats.norm.cdf(-3),
        sis.Mean().of("total"): 10,
    }

    def opened(simulator):
        return quick(120, measures=list(truths), store=tmp_path / "s").fit(simulator, normals())

    while len(runs := opened(None).ask()):
        opened(None).tell(runs.run_id, lines(runs.inputs))
    result = opened(None).estimate()
    for measure, truth in truths.items():
        assert_near(result[measure], truth, 0.03)
    assert result == quick(120, measures=list(truths)).fit(lines, normals()).estimate()
    near = result.runs_near(VAR.of("motor"), 2)
    assert (near.losses == near.inputs[:, 0]).all() and not result.warnings
    with pytest.warns(sis.RiskWarning) as caught:
        result.evaluate(VAR.of("home"))
    assert "not placed for the upper tail of the output 'home'" in "".join(
        str(one.message) for one in caught
    )


@pytest.mark.parametrize("method", [sis.SurrogateIS, sis.CrudeMonteCarlo])
def test_an_unknown_output_is_named_at_the_first_loss(method):
    simulator = Recorded(lines)
    with pytest.raises(ValueError, match=r"no output 'motr'.*'motor'"):
        method(VAR.of("motr"), 300).fit(simulator, normals()).estimate()
    assert len(simulator.rows) < 10
    with pytest.raises(ValueError, match="one loss with no name"):
        method(VAR.of("motor"), 300).fit(total, normals()).estimate()


def test_what_cannot_take_an_output_says_so():
    with pytest.raises(ValueError, match="no measure of one output"):
        sis.AdaptiveIS(VAR.of("motor")).fit(lines, normals())
    with pytest.raises(ValueError, match="no named outputs"):
        sis.evaluate(VAR.of("motor"), range(1000))
    with pytest.raises(ValueError, match="tail"):
        VAR.of("motor", tail="left")


def test_outputs_of_a_table_share_no_row():
    simulator = Recorded(lambda x: {"u": x[:, 0], "v": x[:, 1]})
    measures = [one.of(name) for name in "uv" for one in MEASURES]
    result = quick(90, measures=measures).fit(simulator, sis.Inputs.from_scenarios(ROWS)).estimate()
    assert len(set(simulator.rows)) == 90
    assert ends(result)[0] == pytest.approx(np.r_[exact(ROWS[:, 0]), exact(ROWS[:, 1])], rel=1e-6)
