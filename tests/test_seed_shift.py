"""SEED_SHIFT lets a seed pick other runs, and the same ones in every process."""

import json
import os
import subprocess
import sys

import numpy as np
from scipy import stats

import surrogate_is as sis
from tests.helpers import ROOT, total


def draws():
    study = sis.CrudeMonteCarlo(sis.Mean(), 20, random_state=0)
    return {
        "study": study.fit(total, sis.Inputs([stats.norm()])).estimate().sample.losses.tolist(),
        "test data": np.random.default_rng(0).random(3).tolist(),
        "portfolio": sis.models.CreditPortfolio.sectors().exposures[:3].tolist(),
    }


def draws_in_a_new_process(**variables):
    code = f"import json, {__name__} as tests; print(json.dumps(tests.draws()))"
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=ROOT, env=os.environ | variables
    )
    return json.loads(output)


def test_a_new_process_draws_what_this_one_does():
    assert draws_in_a_new_process() == draws()


def test_another_shift_changes_runs_and_test_data_but_no_model():
    shift = int(os.environ.get("SEED_SHIFT") or 0) + 1
    here = draws()
    there = draws_in_a_new_process(
        SEED_SHIFT=str(shift), PYTHONPATH=str(ROOT / "tests" / "seed_shift")
    )
    assert not set(here["study"]) & set(there["study"])
    assert not set(here["test data"]) & set(there["test data"])
    assert here["portfolio"] == there["portfolio"]
