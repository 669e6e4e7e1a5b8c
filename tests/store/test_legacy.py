"""Stores that earlier releases made keep their values, and go on."""

import json
import shutil
import sqlite3
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from scipy import stats

import surrogate_is as sis
from surrogate_is.store.stored import read_rounds
from tests.fixtures.format2 import studies
from tests.helpers import FIXTURES, assert_agrees, total

# These small studies warned when they were made.
pytestmark = pytest.mark.filterwarnings("ignore::surrogate_is.RiskWarning")

VAR = sis.VaR(0.9)


def format_of(store):
    with closing(sqlite3.connect(store)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def copy_of(name, folder):
    return shutil.copy(FIXTURES / name, folder / "study.store")


def test_a_store_of_format_1_opens_whole(tmp_path, cli):
    for name in ("format1.toml", "format1.store"):
        shutil.copy(FIXTURES / name, tmp_path)
    study, stored = tmp_path / "format1.toml", json.loads((FIXTURES / "format1.json").read_text())
    found = json.loads(cli("status", study, "--json"))
    assert (found["complete"], found["n_calls"]) == (True, 60)
    assert [one["value"] for one in found["estimates"]] == pytest.approx(
        stored["values"], rel=1e-12
    )

    inputs = sis.Inputs({"a": stats.norm(0, 3), "n": stats.poisson(2)})
    estimator = sis.SurrogateIS(VAR, 60, on_failure="bound", store=study.with_suffix(".store"))
    sample = estimator.fit(None, inputs).estimate().sample
    assert Counter(np.isnan(sample.losses)) == {False: 59, True: 1}
    np.testing.assert_array_equal(np.delete(sample.lines["market"] - sample.inputs[:, 0], 25), 0)
    study.write_text(study.read_text().replace("budget = 60", "budget = 80"))
    cli("ask", study, "--out", tmp_path / "more.csv")
    assert len((tmp_path / "more.csv").read_text().splitlines()) == 21


@pytest.mark.parametrize("version", [1, 2])
def test_guided_rounds_keep_their_values_and_go_on(version, tmp_path, two_normals):
    store = copy_of(f"guided/format{version}.store", tmp_path)
    ends = json.loads((FIXTURES / f"guided/format{version}.json").read_text())["ends"]
    measures = [sis.VaR(0.99), sis.ExpectedShortfall(0.99)]
    truths = 5 * stats.norm.ppf(0.99), 5 * stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    estimator = sis.SurrogateIS(measures, 100, store=store).fit(None, two_normals)
    result = estimator.estimate()
    assert ("format 1" in str(result.warnings)) == (version == 1)
    found = result.values()
    for estimate, (value, low, high), truth in zip(found, ends, truths, strict=True):
        assert estimate.value == pytest.approx(value, rel=1e-12)
        assert estimate.low < truth < estimate.high
        assert 0.8 < (estimate.high - estimate.low) / (high - low) < 3
    assert format_of(store) == version

    result = estimator.set_params(budget=160).fit(total, two_normals).estimate()
    assert (result.n_calls, len(result.sample), format_of(store)) == (160, 160, 3)
    assert "format 1" not in str(result.warnings)
    for estimate, truth in zip(result.values(), truths, strict=True):
        assert_agrees(estimate, truth)


def test_the_kinds_of_old_batches_are_recovered():
    kinds = [round_.batch.kind for round_ in read_rounds(FIXTURES / "guided/format2.store")]
    assert kinds == ["plain", *["training"] * 7, "sampling"]


@pytest.mark.parametrize("study", studies.FINISHED, ids=lambda study: study.__name__)
def test_a_finished_study_of_format_2_keeps_its_values_and_can_be_extended(study, tmp_path):
    store = copy_of(f"format2/{study.__name__}.store", tmp_path)
    stored = json.loads((FIXTURES / "format2/values.json").read_text())[study.__name__]
    before = store.read_bytes()
    estimator, what_ifs = study(store)
    assert studies.values(estimator, what_ifs) == pytest.approx(stored, rel=1e-12)
    assert store.read_bytes() == before

    calls = estimator.budget + 20
    values = [estimate.value for estimate in estimator.estimate(calls).values()]
    again = study(store)[0].estimate(calls)
    assert [estimate.value for estimate in again.values()] == values
    assert (again.n_calls, format_of(store)) == (calls, 3)


def test_an_unfinished_study_of_format_2_goes_on(tmp_path):
    estimator = studies.unfinished(copy_of("format2/unfinished.store", tmp_path))
    runs = estimator.ask()
    assert runs.run_id[-1] == 59
    result = estimator.tell(runs.run_id, total(runs.inputs)).estimate()
    np.testing.assert_array_equal(result.sample.losses, total(result.sample.inputs))
    assert_agrees(result[VAR], np.quantile(total(studies.ROWS), 0.9, method="inverted_cdf"))


def test_a_simulator_may_now_give_a_total_that_an_old_store_left_out(tmp_path):
    store = copy_of("format2/table.store", tmp_path)
    sample = studies.table(store)[0].estimate(80).sample
    assert list(sample.lines) == ["fire", "motor"]
    np.testing.assert_array_equal(sample.losses, total(sample.inputs))
