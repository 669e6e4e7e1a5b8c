"""Studies of a scenario table, from the command line."""

import csv
import json
import re

import numpy as np
import pandas as pd
import pytest

import surrogate_is as sis
from surrogate_is.study.config.file import Study
from surrogate_is.tabular.writing import write_table

pytestmark = pytest.mark.usefixtures("in_process")

ODD_IDS = ["007", "=A1", "-x", "@b", "1E5", "größe", "Total", "a,b"]
IDS = [*ODD_IDS, *(f"s{row}" for row in range(52))]
VALUES = np.random.default_rng(0).normal(size=(len(IDS), 2)).round(1)
LOSSES = dict(zip(IDS, VALUES.sum(axis=1).tolist(), strict=True))
STUDY = """budget = 60
seed = 0
measures = [{ name = "Mean" }]
[scenarios]
file = "esg.csv"
id = "scenario"
"""
SIMULATOR = '[simulator]\nfunction = "model.py:loss"\n'


@pytest.fixture
def study(tmp_path):
    table = pd.DataFrame(VALUES, pd.Index(IDS, name="scenario"), ["a", "b"])
    table.to_csv(tmp_path / "esg.csv")
    (tmp_path / "model.py").write_text("def loss(x): return x.sum(axis=1)")
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def frame(path):
    """As another program reads our tables."""
    if path.suffix == ".csv":
        table = pd.read_csv(path, dtype={"scenario_id": str}, float_precision="round_trip")
        return table.assign(scenario_id=table["scenario_id"].str.removeprefix("'"))
    return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_excel(path, dtype=object)


def mean_of(output):
    (estimate,) = json.loads(output)["estimates"]
    return estimate["value"]


@pytest.mark.parametrize("name", ["batch.csv", "batch.xlsx", "batch.parquet"])
def test_losses_are_told_by_scenario_id(name, cli, study):
    batch, told = study.with_name(name), study.with_name(f"told-{name}")
    cli("ask", study, "--out", batch)
    asked = frame(batch)
    assert list(asked) == ["run_id", "scenario_id", "a", "b", "seed"]
    assert asked.set_index("scenario_id").loc[IDS, ["a", "b"]].values.tolist() == VALUES.tolist()
    write_table(told, ["Scenario ID", "loss"], [[one, LOSSES[one]] for one in IDS[::-1][:-6]])
    assert "does not have yet" in cli("ask", study, "--out", told, fails=True)
    assert "Recorded 54 new" in cli("tell", study, told)
    write_table(told, ["scenario_id", "loss"], LOSSES.items())
    assert "Recorded 6 new" in cli("tell", study, told)
    assert mean_of(cli("status", study, "--json")) == pytest.approx(VALUES.sum(axis=1).mean())
    cli("export", study, "--out", batch)
    exported = frame(batch)
    assert dict(zip(exported["scenario_id"], exported["loss"], strict=True)) == LOSSES
    assert exported["weight"].tolist() == pytest.approx([1 / 60] * 60)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("scenario_id,loss\ns1,1\ns99,2\ns2,3\n", "cell A3.*no scenario 's99'"),
        ("scenario_id,loss\ns1,1\n,2\n", "cell A3"),
        ("scenario_id,loss\ns1,1\ns1,2\n", "conflicts"),
        ("scenario_id,a,loss\ns1,77,1\n", "cell B2.* has a ="),
        ("run_id,scenario_id,loss\n0,s1,1\n1,s1,2\n", "is 's1', but run . is of the scenario"),
        ("scenario,loss\ns1,1\n", "scenario_id would also do"),
    ],
)
def test_a_table_of_other_scenarios_is_refused(table, message, cli, study):
    cli("ask", study, "--out", study.with_name("batch.csv"))
    study.with_name("told.csv").write_text(table)
    assert re.search(message, cli("tell", study, study.with_name("told.csv"), fails=True))
    assert "0 of 60" in cli("status", study)


def test_an_id_that_another_program_respelt_is_found(cli, study):
    cli("ask", study, "--out", study.with_name("batch.csv"))
    study.with_name("told.csv").write_text(
        "scenario_id;loss\n7;1,5\n1,00E+05;2,5\ngro\u0308ße;3\nSumme;7\n", "utf-8"
    )
    assert "Recorded 3 new" in cli("tell", study, study.with_name("told.csv"))
    cli("export", study, "--out", study.with_name("runs.csv"))
    losses = frame(study.with_name("runs.csv")).set_index("scenario_id")["loss"].dropna()
    assert losses.to_dict() == {"007": 1.5, "1E5": 2.5, "größe": 3}


def test_a_batch_may_go_through_pandas(cli, study):
    batch = study.with_name("batch.xlsx")
    cli("ask", study, "--out", batch)
    asked = pd.read_excel(batch).drop(columns="run_id")
    asked.assign(loss=asked["a"] + asked["b"]).to_excel(batch, engine="openpyxl")
    assert "Recorded 60 new" in cli("tell", study, batch)


def test_a_table_saved_another_way_resumes_and_a_changed_one_does_not(cli, study):
    study.write_text(STUDY + SIMULATOR)
    first = cli("run", study, "--json")
    with study.with_name("esg.csv").open(encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    rows = [[one, float(a) + 0.0, float(b) + 0.0] for one, a, b in rows]
    for name in ("esg.xlsx", "esg.parquet"):
        write_table(study.with_name(name), header, rows)
        study.write_text(STUDY.replace("esg.csv", name) + SIMULATOR)
        assert cli("run", study, "--json") == first
    rows[-1][1] += 1e-9
    write_table(study.with_name("esg.parquet"), header, rows)
    assert "table's values" in cli("run", study, fails=True)
    assert "has changed" in cli("status", study)
    assert "Wrote 60 runs" in cli("export", study, "--out", study.with_name("runs.csv"))


def test_check_tries_a_whole_row(cli, study):
    study.write_text(STUDY + SIMULATOR)
    shown = cli("check", study)
    scenario, loss = re.search(r"scenario '(.*)' gave (\S+)", shown).groups()
    assert float(loss) == LOSSES[scenario]
    assert not study.with_suffix(".store").exists()


@pytest.mark.parametrize(
    ("proxy", "keys"),
    [
        ("def guess(x): return x[:, 0] - x[:, 1]", ('proxy = "proxy.py:guess"\n', "")),
        ("def guess(b, a): return float(a - b)", ('proxy = "proxy.py:guess"\n', "")),
        ("", ("", 'proxy = "guess"\n')),
    ],
)
def test_each_form_of_proxy_gives_its_own_figure(proxy, keys, cli, study):
    guesses = VALUES[:, 0] - VALUES[:, 1]
    rows = np.column_stack([VALUES, guesses]).tolist()
    write_table(study.with_name("esg.csv"), ["a", "b", "guess"], rows)
    study.with_name("proxy.py").write_text(proxy)
    section = STUDY.replace('id = "scenario"', 'inputs = ["a", "b"]')
    study.write_text(keys[0] + section + keys[1] + SIMULATOR)
    cli("run", study)
    result = Study.read(study).open().result()
    assert result._proxy.values[sis.Mean()] == pytest.approx(guesses.mean())


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("", "[inputs]\nc = 1.5", "both [scenarios] and inputs"),
        ("rank_correlation = [[1, 0], [0, 1]]\n", "", "both [scenarios] and rank_correlation"),
        ('proxy = "b"\n', "", "name a column of the table under [scenarios]"),
        ('proxy = "model.py:loss"\n', 'proxy = "b"', "Keep one"),
        ('proxy = "model.py:los"\n', "", "Did you mean 'loss'"),
        ('proxy = "model.py:loss"\nmethod = "CrudeMonteCarlo"\n', "", "has none"),
        ('method = "AdaptiveIS"\n', "", "not for scenario tables"),
        ('pivots = "gone.store"\n', "", "gone.store"),
    ],
)
def test_a_study_that_makes_no_sense_is_refused(before, after, message, cli, study):
    study.write_text(before + STUDY + after)
    assert message in cli("ask", study, "--out", study.with_name("batch.csv"), fails=True)
    assert not study.with_suffix(".store").exists()


def test_a_broken_proxy_is_named_and_holds_up_no_finished_run(cli, study):
    cli("ask", study, "--out", study.with_name("batch.csv"))
    study.with_name("proxy.py").write_text("def guess(x): return float('a')")
    study.write_text('proxy = "proxy.py:guess"\n' + STUDY)
    assert "The proxy raised this" in cli("check", study, fails=True)
    study.with_name("told.csv").write_text("scenario_id,loss\ns1,0.5\n")
    assert "Recorded 1 new" in cli("tell", study, study.with_name("told.csv"))
    assert "Wrote 60 runs" in cli("export", study, "--out", study.with_name("runs.csv"))


@pytest.mark.parametrize("command", ["ask", "export"])
def test_the_table_is_never_overwritten(command, cli, study):
    before = study.with_name("esg.csv").read_bytes()
    assert "another path" in cli(command, study, "--out", study.with_name("esg.csv"), fails=True)
    assert study.with_name("esg.csv").read_bytes() == before


def test_a_store_cannot_name_a_proxy_to_be_loaded(cli, study):
    marker = study.with_name("loaded")
    study.with_name("proxy.py").write_text(
        f"open({str(marker)!r}, 'w').close()\ndef guess(x): return x[:, 0]"
    )
    study.write_text('proxy = "proxy.py:guess"\n' + STUDY + SIMULATOR)
    cli("run", study)
    marker.unlink()
    with study.with_name("proxy.py").open("a") as source:
        source.write("\n")
    study.write_text(STUDY.replace("seed = 0", "seed = 1"))
    assert "has changed" in cli("status", study)
    assert not marker.exists()
