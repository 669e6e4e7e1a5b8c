"""How many crude runs an estimate is worth."""

from dataclasses import replace

import pytest

import surrogate_is as sis
from surrogate_is.results.precision import crude_runs
from tests.helpers import total


def test_crude_runs_go_by_the_interval(two_normals):
    measures = [sis.Mean(), sis.ExpectedShortfall(0.9), sis.TailProbability(-5)]
    estimator = sis.CrudeMonteCarlo(measures, 5000, tail="lower", random_state=0)
    result = estimator.fit(total, two_normals).estimate()
    for estimate in result.values():
        # An interval allows for skew and for steps, which add a few percent at 500 tail runs.
        runs = crude_runs(estimate, result.sample, "lower")
        assert runs == pytest.approx(5000, rel=0.1)
        twice = replace(estimate, high=2 * estimate.high - estimate.low)
        assert crude_runs(twice, result.sample, "lower") == pytest.approx(runs / 4)
        assert crude_runs(estimate, result.sample, "lower", rows=runs) == pytest.approx(runs / 2)
