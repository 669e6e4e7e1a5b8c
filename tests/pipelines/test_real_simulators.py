"""The studies under pipelines/, on the real programs."""

import json
import os
import runpy
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from tests.helpers import (
    assert_agrees,
)
from tests.support.pipelines import copy_of


@pytest.mark.slow
@pytest.mark.skipif(
    not shutil.which("ngspice") and not os.environ.get("REQUIRE_NGSPICE"),
    reason="ngspice is not installed (on Debian: apt-get install ngspice)",
)
def test_circuit_delay_matches_its_closed_form(cli, tmp_path):
    var, shortfall = json.loads(cli("run", copy_of("circuit", tmp_path), "--json"))["estimates"]
    s, median = np.hypot(0.05, 0.1), 1e-3 * np.log(2)
    truths = (
        median * np.exp(s * stats.norm.ppf(0.9999)),
        median * np.exp(s**2 / 2) * stats.norm.sf(stats.norm.ppf(0.999) - s) / 0.001,
    )
    for estimate, truth in zip((var, shortfall), truths, strict=True):
        # ngspice's time step of 2 microseconds costs it about (step / RC)^2.
        assert_agrees(SimpleNamespace(**estimate), truth, truth_error=(2e-6 / 1e-3) ** 2 * truth)
        assert estimate["standard_error"] < 2e-3 * truth


@pytest.mark.slow
def test_term_life_shocks_hit_a_book_that_is_already_priced(cli, tmp_path):
    study = copy_of("term_life", tmp_path)
    loss = runpy.run_path(str(study.with_name("model.py")))["loss"]
    base = {"mortality": 1.0, "lapse": 1.0, "expense": 1.0, "rate": 0.0}
    # Repriced, the book would gain from heavier mortality, since its loading is proportional.
    assert loss(**base | {"mortality": 1.15}) > 0
    assert loss(**base | {"expense": 1.2}) == pytest.approx(2 * loss(**base | {"expense": 1.1}))
    assert abs(loss(**base | {"lapse": 1.5})) > 1e4
    assert abs(loss(**base | {"rate": 0.01})) > 1e4
    assert loss(**base) == pytest.approx(0, abs=1e-3)
    assert "is valid" in cli("check", study)
