"""The error that a table's own size causes."""

import json

import numpy as np
import pytest
from scipy import stats

import surrogate_is as sis
from tests.support.scenario_table import ROWS, SHORTFALL, VAR, loss


def test_table_error_is_the_spread_among_tables():
    table = stats.expon.ppf((np.arange(40_000)[:, None] + 0.5) / 40_000)
    estimator = sis.CrudeMonteCarlo([VAR, SHORTFALL, sis.Mean()], len(table))
    result = estimator.fit(lambda x: x[:, 0], sis.Inputs.from_scenarios(table)).estimate()
    # The variances of one run are (1 - a) / a, (2 - a) / a and 1. The rows are the law's own
    # quantiles, so nothing is random, and a density from 160 of them is off by a row or two.
    expected = np.sqrt(np.array([99, 99, 1]) / len(table))
    assert [one.table_error for one in result.values()] == pytest.approx(expected, rel=0.03)
    assert json.loads(result.to_json())["estimates"][0]["table_error"] == result[VAR].table_error


def test_a_table_too_small_for_the_level_says_so(two_normals):
    measures = [VAR, sis.VaR(0.9999), sis.Mean()]
    estimator = sis.CrudeMonteCarlo(measures, 3000).fit(loss, sis.Inputs.from_scenarios(ROWS))
    with pytest.warns(sis.RiskWarning, match="too small"):
        result = estimator.estimate()
    assert ["too small" in "".join(result[one].warnings) for one in measures] == [0, 1, 0]
    plain = sis.CrudeMonteCarlo(VAR, 2000).fit(lambda x: x[:, 0], two_normals).estimate()
    assert plain[VAR].table_error is None
