"""What a store keeps of a run, and what it does with a batch that it does not know."""

from dataclasses import replace

import numpy as np
import pytest

import surrogate_is as sis
from surrogate_is.engine.plan import Plan
from surrogate_is.estimators.base import Estimator
from surrogate_is.store.rounds import Batch
from surrogate_is.store.stored import read_rounds
from tests.helpers import total


class Twice(Plan):
    """Five points, and then the same five again."""

    kind = "plain"

    def propose(self, rounds, budget, rng):
        points = rounds[0].batch.points if rounds else rng.standard_normal((5, 2))
        batch = replace(Batch.independent(points, np.full(5, 0.2), 5), kind=self.kind)
        return replace(batch, repeats=rounds[0].runs.run_id) if rounds else batch


class Repeating(Estimator):
    def _make_plan(self, task):
        return Twice(task)


class Sloped(sis.FunctionSimulator):
    """It knows the gradient of the sum of squares, in every other run."""

    def run(self, runs):
        outcome = super().run(runs)
        return outcome if runs.run_id[0] % 2 else replace(outcome, gradients=2 * runs.inputs)


def stored_rounds(simulator, inputs, store):
    Repeating(sis.Mean(), 10, random_state=0, store=store).fit(simulator, inputs).estimate()
    return read_rounds(store)


def test_a_run_may_repeat_the_point_of_another_with_its_own_seed(two_normals, tmp_path):
    first, second = stored_rounds(total, two_normals, tmp_path / "study.store")
    assert (first.batch.repeats.size, second.batch.repeats.tolist()) == (0, [0, 1, 2, 3, 4])
    np.testing.assert_array_equal(first.runs.inputs, second.runs.inputs)
    assert not set(first.runs.seed) & set(second.runs.seed)


def test_a_run_may_carry_a_gradient(two_normals, tmp_path):
    simulator = Sloped(lambda a, b: a**2 + b**2, vectorized=False)
    for round_ in stored_rounds(simulator, two_normals, tmp_path / "study.store"):
        is_known = round_.runs.run_id[:, None] % 2 == 0
        expected = np.where(is_known, 2 * round_.runs.inputs, np.nan)
        np.testing.assert_array_equal(round_.gradients, expected)


def test_a_kind_of_batch_from_a_later_release_is_refused(two_normals, tmp_path, monkeypatch):
    monkeypatch.setattr(Twice, "kind", "nested")
    with pytest.raises(sis.StoreError, match=r"kind nested.*Upgrade"):
        stored_rounds(total, two_normals, tmp_path / "study.store")
