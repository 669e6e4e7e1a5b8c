"""The pipelines' quick modes, and Sun and Hong's variances."""

import numpy as np
import pytest
from scipy import stats

from pipelines.papers import (
    bardou_frikha_pages,
    comparison,
    egloff_leippold,
    li_kaplan_nakayama,
    sun_hong,
)
from pipelines.tables import make_parser, print_tables
from tests.helpers import (
    DOMINANT,
    FALSE_ALARM,
    UNSUPPORTED,
    may_warn,
    reach,
)

pytestmark = pytest.mark.usefixtures("few_chunks")


@pytest.fixture(scope="module")
def variances():
    (table,) = sun_hong.tables(quick=True, repeats=0)
    return table.rows


def test_sun_and_hongs_variances_are_the_observed_and_the_reported_ones(variances):
    risk = FALSE_ALARM / 2 / len(variances)
    low, high = stats.chi2.ppf([risk, 1 - risk], 99) / 99
    for row in variances:
        assert low < row["observed"] / row["paper's formula"] < high
        # One sample's estimate of a variance is good to 40%, and this is the mean of 100.
        assert row["reported"] == pytest.approx(
            row["paper's formula"], rel=reach(checks=len(variances)) * 0.04
        )


def test_ratios_under_one_in_the_tail_reduce_both_variances(variances):
    # The test above ties these formulas to the observed variances, which are good only to 14%.
    crude = {row["measure"]: row["paper's formula"] for row in variances if not row["shift"]}
    shifted = [row for row in variances if row["shift"]]
    assert len(shifted) == 4
    for row in shifted:
        shift = abs(row["shift"])
        largest_ratio = np.exp(shift**2 / 2 - shift * stats.norm.ppf(sun_hong.LEVEL))
        assert (
            row["paper's formula"] < largest_ratio * crude[row["measure"]] < crude[row["measure"]]
        )


@pytest.mark.slow
@may_warn("overshoots", "too few draws", DOMINANT, UNSUPPORTED)
def test_egloff_and_leippold_quickly():
    ratios, quantiles = egloff_leippold.tables(quick=True, repeats=0)
    assert ratios.rows[-1]["ours, as in the paper"] > 10
    errors = {row["quantile"]: row["relative RMSE"] for row in quantiles.rows}
    assert errors["right"] < errors["left"]


@pytest.mark.slow
@may_warn("few runs dominate", "not settled", "atoms near the level")
def test_bardou_frikha_and_pages_quickly():
    (table,) = bardou_frikha_pages.tables(quick=True, repeats=0)
    assert len(table.rows) == 30
    for row in table.rows:
        assert float(row["ours"]) == pytest.approx(float(row["reference"]), rel=0.2)
        if row["example"] in "12":
            assert float(row["paper"]) == pytest.approx(float(row["reference"]), rel=0.08)


@pytest.mark.slow
@may_warn("too few draws", "centre of the loss", DOMINANT)
def test_li_kaplan_and_nakayama_quickly():
    exact, credit, black_box = li_kaplan_nakayama.tables(True, repeats=0, surrogate_repeats=1)
    for row in exact.rows[3::4]:
        assert row["double, optimal"] <= row["measure-specific"] * (1 + 1e-9) < row["defensive"]
        assert min(row["plain"], row["importance"], row["double"]) > 1e10
    # Each is the error of one study of 2,000 runs, against a reference from 5,000.
    allowed = reach() * credit.rows[0]["paper's RMSE"] * np.sqrt(1 + 2000 / 5000)
    assert credit.rows[0]["RMSE"] < allowed
    assert black_box.rows[0]["RMSE"] < allowed


def test_the_comparison_prints_a_row_for_each_estimator(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["comparison", "--quick"])
    parser = make_parser("", repeats=0)
    parser.set_defaults(surrogate_repeats=0)
    print_tables(comparison.tables, parser)
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[4:-1]]
    errors = {row[1]: float(row[2]) for row in rows}
    assert len(errors) == 5
    # Three crude studies may be lucky, so their error comes from theory. Twisting's is a sixth.
    law = stats.gamma(8)
    crude_error = np.sqrt(0.005 * 0.995 / 300) / law.pdf(law.isf(0.005)) / law.isf(0.005)
    assert errors["ExponentialTwisting"] < 100 * crude_error
