"""Lines of business, from the command line."""

import json

import numpy as np
import pytest

import surrogate_is as sis
from surrogate_is.study.config.file import Study
from surrogate_is.tabular.reading import read_table
from surrogate_is.tabular.writing import write_table
from tests.helpers import numbers

pytestmark = pytest.mark.usefixtures("few_chunks", "in_process")

ES = sis.ExpectedShortfall(0.99)


@pytest.mark.slow
def test_lines_pass_through_commands_the_store_and_tables(tmp_path, cli):
    text = """budget = 60\nseed = 0\nmeasures = [{ name = "ExpectedShortfall", level = 0.99 }]
        inputs = { a = { distribution = "norm" }, b = { distribution = "expon" } }\n"""
    direct, told, table = tmp_path / "direct.toml", tmp_path / "told.toml", tmp_path / "runs.csv"
    told.write_text(text)
    direct.write_text(
        text
        + """simulator.command = ["echo", '{"by": {"fire": {{a}}, "motor": {{b}} }}']
        simulator.output.json = "by" """
    )
    cli("run", direct)
    while not json.loads(cli("status", told, "--json"))["complete"]:
        cli("ask", told, "--out", table)
        runs = read_table(table, ["run_id"])
        rows = np.array([runs.numbers(column) for column in (0, 2, 1)]).T.tolist()
        write_table(table, ["run_id", "loss:motor", "Loss: fire"], rows)
        cli("tell", told, table)
    first, second = (Study.read(path).open().result() for path in (direct, told))
    assert numbers(first) == numbers(second)
    assert first.contributions(ES).lines["fire"] == pytest.approx(
        second.contributions(ES).lines["fire"]
    )
    np.testing.assert_array_equal(first.sample.lines["motor"], first.sample.inputs[:, 1])
