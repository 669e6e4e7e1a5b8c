"""What a simulator gives is read as it was meant, or the run fails."""

import json
import re
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

import surrogate_is as sis
from surrogate_is.simulators.command.outputs import STDOUT, Output
from surrogate_is.simulators.outcome import Outcome
from tests.helpers import may_warn

DIGITS = r"loss = ([-+.\deE]+)"


@pytest.fixture
def read(tmp_path):
    def read(text, **output):
        (tmp_path / STDOUT).write_text(text, encoding="utf-8")
        return Output(**output).read(tmp_path)

    return read


@pytest.mark.parametrize(
    ("text", "regex"),
    [
        *((f"loss = 2.5\nloss = {end}\n", DIGITS) for end in ("NaN", "****", "diverged", "")),
        ("loss =   2.5\nloss =******\n", r"loss =\s+([\d.]+)"),
        ("loss 2.5\nloss -3.5\n", r"loss ([\d.]+)"),
        ("loss = 2.5\nloss = 3\n", r"(?<=loss = )\d+\.\d+"),
        ("step 1: 2.5 kN\nstep 2: -nan(ind) kN\n", r"step \d+: ([\d.]+) kN"),
        ("2.5\n-3.5\n", r"^([\d.]+)$"),
        ("y(1) = 2.5\ny(2) = ?\n", r"y\(\d\) = ([\d.]+)"),
        ("2.5\nInfinity\n", r"^([\d.]+)$"),
        ("1 2.5\n2*****\n", r"^\d+ +([\d.]+)$"),
        ("a 1 b 2\na NaN b NaN\n", r"a (?P<a>\d+) b (?P<b>\d+)"),
        ("RESULT\nloss = 1\nloss = inf\n", r"(?s)RESULT.*loss = ([\d.]+)"),
    ],
)
def test_an_interim_value_is_not_the_loss(read, text, regex):
    with pytest.raises(ValueError, match="interim value"):
        read(text, regex=regex)


def test_a_final_nan_is_seen_however_late_it_comes(read):
    with pytest.raises(ValueError, match="later line 'loss = NaN'"):
        read("loss = 2.5\n" + "iterating\n" * 150_000 + "loss = NaN\n", regex=DIGITS)


@pytest.mark.parametrize(
    ("text", "regex"),
    [
        ("loss = 1.5D+03 kN", r"loss = ([\d.]+).*kN"),
        ("loss = 12.5", r"loss.*([\d.]+)"),
        ("loss = -2.5", r"loss\D+([\d.]+)"),
        ("loss = \u22122.5", r"([\d.]+)"),
        ("loss = 1.5e+03", r"([\d.]+)$"),
        ("loss = 1.5e-03", r"(-?[\d.]+)$"),
        ("loss = 2.5", r"(\d+)$"),
        ("loss = 1,234.5", r"([\d.]+)$"),
        *((f"loss = {n}", r"= ([\d.]+)") for n in ("1,234.5", "1,5", "1'234", "1.#INF", "1.5E+")),
    ],
)
def test_part_of_a_number_is_not_the_loss(read, text, regex):
    with pytest.raises(ValueError, match="only part of the number"):
        read(text, regex=regex)


@pytest.mark.parametrize(
    ("text", "regex"),
    [
        ("loss = NaN\nloss = 2.5\nresidual = NaN\ninfo: *****\n", DIGITS),
        ("loss = 2.5\nother loss = NaN\n", r"^loss = (\S+)"),
        ("node 7 loss = 2.5\nnode 8 loss = 3\n", r"node 7 loss = (\S+)"),
        ("loss 2.5\nloss written\n", r"loss ([\d.]+)"),
        ("2.5\n*** done ***\n" + "*" * 60, r"([\d.]+)"),
        ("loss.....2.5, done", r"loss\.+([\d.]+)"),
        ("profit = -2.5", r"profit = -([\d.]+)"),
        ("10,2.5,7", r"\d+,([\d.]+),"),
        ("10,2.5", r"([\d.]+)$"),
        ("The loss is 2.5.", r"is (\d+\.\d+)"),
    ],
)
def test_sound_output_is_not_taken_for_either(read, text, regex):
    assert read(text, regex=regex) == 2.5


@pytest.mark.parametrize(
    ("text", "output", "message"),
    [
        ("t,flow,flow\n1,2,3\n", {"column": "flow"}, "more than one column 'flow'"),
        ("Flow FLOW\n2 3\n", {"column": "flow"}, "more than one column 'flow'"),
        ("flow\n2\n#N/A\n", {"column": "flow"}, "not a finite number"),
        ('{"a": 1, "a": 2}', {"json": "a"}, "'a' more than once"),
        ('log\n{"a": {"b": 1}, "a": {"b": 2}}', {"json": "a.b"}, "'a' more than once"),
        ('{"by": {"a": 1, "a": 2}}', {"json": "by"}, "'a' more than once"),
        ('{"a": 1}\nfinal: {"a": NaN}', {"json": "a"}, "does not end with valid JSON"),
    ],
)
def test_a_name_must_point_to_one_final_value(read, text, output, message):
    with pytest.raises(ValueError, match=message):
        read(text, **output)


def test_names_that_differ_or_are_not_read_may_be_alike(read):
    assert read("t,T,x,x\n1,2,3,4\n", column="T") == 2
    assert read('{"note": 1, "note": 2, "a": 3}', json="a") == 3


def one_run(returned):
    return Outcome.of(np.array([0]), returned, one_run=True)


@pytest.mark.parametrize(
    "returned",
    [
        *({"a": 3, name: 7, "b": 4} for name in ("Total", "total_loss", "Gesamt", "SUM", "loss")),
        pd.Series({"total": 7, "a": 3, "b": 4}),
        namedtuple("Losses", "a b total")(3, 4, 7),
        np.array([(3, 4, 7)], dtype=[("a", float), ("b", float), ("total", float)]),
    ],
)
def test_a_total_is_not_added_to_its_lines(returned):
    outcome = one_run(returned)
    assert (outcome.losses.tolist(), outcome.outputs.line_names) == ([7], ("a", "b"))


@pytest.mark.parametrize(
    ("returned", "loss"),
    [
        ({"total": 7}, 7),
        ({"loss": 7, "expenses": 2}, 9),
        ({"total_motor": 3, "total_fire": 4}, 7),
        ({"a": 3.33, "b": 3.33, "c": 3.33, "total": 10}, 9.99),
        ({"a": 1.235e7, "b": 1.111e6, "total": 1.346e7}, 1.3461e7),
        ({"a": 3, "b": 4, "total": 7.1}, np.nan),
        ({"a": 3, "b": 4, "total": np.nan}, np.nan),
    ],
)
def test_a_total_may_differ_only_by_rounding(returned, loss):
    outcome = one_run(returned)
    np.testing.assert_allclose(outcome.losses, [loss])
    assert bool(outcome.failures) == np.isnan(loss)


def test_rows_come_back_in_the_order_of_their_labels_and_masks_fail_runs():
    ids, losses = np.array([5, 6, 7]), pd.Series([3.0, 1.0, 2.0])
    for returned in (losses.sort_values(), {"a": losses.sort_values(), "b": 0 * losses}):
        assert Outcome.of(ids, returned).losses.tolist() == [3, 1, 2]
    assert list(Outcome.of(ids, {"a": np.ma.masked_less(losses.to_numpy(), 2)}).failures) == [6]
    for returned, message in [
        (losses.groupby([0.3, 0.1, 0.2]).sum(), "which row is which"),
        (pd.concat([losses, losses], axis=1, keys=["a", "a"]), "'a' is there more than once"),
        ({"a": 1, "b": 2, "c": 3}, r"shape \(\) for 3 runs"),
    ]:
        with pytest.raises(ValueError, match=message):
            Outcome.of(ids, returned)


@may_warn("equals the sum of the others")
def test_a_result_says_what_was_summed(two_normals):
    def result(simulator):
        estimator = sis.CrudeMonteCarlo(sis.Mean(), 50, random_state=0)
        return estimator.fit(simulator, two_normals).estimate()

    series = result(lambda x: x[:, :1] + np.arange(200))
    assert "sum of 200 outputs (line1, line2, ..., line200)" in str(series)
    assert len(json.loads(series.to_json())["summed"]) == 200
    assert not series.warnings
    assert "sum" not in str(result(lambda x: x[:, 0]))
    doubled = result(lambda x: np.column_stack([x, x.sum(axis=1)]))
    assert re.match("The output 'line3' equals the sum of the others", doubled.warnings[0])
