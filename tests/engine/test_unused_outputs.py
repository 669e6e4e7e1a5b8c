"""The study keeps what the simulator gave, and an output that no measure uses can be anything."""

import json

import numpy as np
import pytest
from scipy import stats

import surrogate_is as sis
from surrogate_is.store.stored import read_rounds
from tests.helpers import assert_agrees, numbers

STRESS = sis.VaR(0.9).of("stress")


def with_cost(x):
    return {"stress": x[:, 0], "total_cost": x[:, 1]}


def with_life(x):
    return {"stress": x[:, 0], "life": np.where(x[:, 1] < 0, np.inf, np.nan)}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.store"


def crude(measures, store=None):
    return sis.CrudeMonteCarlo(measures, 400, random_state=0, store=store)


@pytest.mark.parametrize("simulator", [with_cost, with_life])
def test_it_fails_no_run_and_is_stored(simulator, two_normals, store):
    estimator = sis.SurrogateIS(STRESS, 60, rounds=2, random_state=0, store=store)
    result = estimator.fit(simulator, two_normals).estimate()
    assert_agrees(result[STRESS], 3 * stats.norm.ppf(0.9))
    assert numbers(estimator.fit(simulator, two_normals).estimate()) == numbers(result)
    for round_ in read_rounds(store):
        given = simulator(round_.runs.inputs)
        assert round_.outputs.names == tuple(given)
        np.testing.assert_array_equal(round_.outputs.values.T, list(given.values()))


@pytest.mark.parametrize("simulator", [with_cost, with_life])
def test_it_can_be_told(simulator, two_normals):
    estimator = crude(STRESS).fit(None, two_normals)
    runs = estimator.ask()
    told = estimator.tell(runs.run_id, simulator(runs.inputs)).estimate()
    assert numbers(told) == numbers(crude(STRESS).fit(simulator, two_normals).estimate())


def test_a_told_output_named_loss_is_not_replaced_by_the_sum_of_the_others(two_normals):
    measure = sis.Mean().of("loss")
    estimator = crude(measure).fit(None, two_normals)
    runs = estimator.ask()
    told = {"loss": runs.inputs[:, 0] ** 2, "mass": runs.inputs[:, 1], "cost": np.ones(len(runs))}
    found = estimator.tell(runs.run_id, told).estimate()[measure]
    assert found.value == pytest.approx(told["loss"].mean())


def test_a_later_measure_can_use_it(two_normals, store):
    crude(STRESS, store).fit(with_cost, two_normals).estimate()
    cost = sis.VaR(0.9).of("total_cost")
    found = crude(cost, store).fit(None, two_normals).estimate()[cost]
    assert_agrees(found, 4 * stats.norm.ppf(0.9))


def test_a_sum_that_cannot_be_formed_is_not_given_in_silence(two_normals, store):
    crude(STRESS, store).fit(with_life, two_normals).estimate()
    with pytest.warns(sis.RiskWarning, match="No run that counts has a loss"):
        found = crude(sis.Mean(), store).fit(None, two_normals).estimate()[sis.Mean()]
    assert np.isnan(found.value)


@pytest.mark.parametrize(("simulator", "why"), [(with_cost, "disagrees"), (with_life, "finite")])
def test_it_still_fails_a_run_if_the_sum_is_used(simulator, why, two_normals):
    with pytest.raises(sis.SimulatorError, match=why):
        crude([STRESS, sis.Mean()]).fit(simulator, two_normals).estimate()


def test_an_output_that_is_no_total_must_come_with_every_run(two_normals):
    estimator = crude(STRESS).fit(None, two_normals)
    runs = estimator.ask()
    estimator.tell(runs.run_id[:9], with_cost(runs.inputs[:9]))
    with pytest.raises(ValueError, match=r"lacks \['total_cost'\]"):
        estimator.tell(runs.run_id[9:], {"stress": runs.inputs[9:, 0]})


def test_the_commands_show_it(cli, in_process, tmp_path):
    (tmp_path / "model.py").write_text("def f(a):\n    return {'stress': a, 'total_cost': 7.5}\n")
    (path := tmp_path / "study.toml").write_text(
        'budget = 60\nmethod = "CrudeMonteCarlo"\ninputs.a = { distribution = "norm" }\n'
        'measures = [{ name = "Mean", of = "stress" }]\nsimulator.function = "model.py:f"\n'
    )
    assert "gave stress = 0.0" in cli("check", path)
    assert json.loads(cli("run", path, "--json"))["complete"]
    cli("export", path, "--out", tmp_path / "runs.csv")
    header, first, *_ = (tmp_path / "runs.csv").read_text(encoding="utf-8-sig").splitlines()
    cells = dict(zip(header.split(","), first.split(","), strict=True))
    assert (cells["loss"], cells["loss:total_cost"], cells["status"]) == ("", "7.5", "done")
    assert "0 new" in cli("tell", path, tmp_path / "runs.csv")
    cli("report", path, "--out", tmp_path / "report.html")
