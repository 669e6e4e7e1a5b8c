"""Runs are drawn with their stated inclusion probabilities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surrogate_is.estimators.surrogate.design.sampling_round import draw_runs
from surrogate_is.estimators.surrogate.design.table_round import inclusion_probabilities
from surrogate_is.proposals.normals import ScaledNormal
from surrogate_is.proposals.tilting import build_tilted_mixture
from tests.helpers import (
    assert_unbiased,
)


@given(st.lists(st.floats(1e-12, 1e3), min_size=2, max_size=30), st.integers(1, 30))
def test_inclusion_probabilities_add_up_to_the_runs(shares, n):
    included = inclusion_probabilities(np.array(shares), n)
    assert included.sum() == pytest.approx(min(n, len(shares)))
    assert ((included > 0) & (included <= 1)).all()


@pytest.mark.parametrize("n", [1, 3, 41])
def test_drawn_runs_are_unbiased_for_the_pool(n):
    rng, scaled_normal = np.random.default_rng(3), ScaledNormal.reaching(2, 3)
    pool = build_tilted_mixture(
        lambda u: u[:, 0].astype(float), scaled_normal, lambda pool, theta: theta >= 1, rng
    ).pool
    included = pool.masses * (np.exp(pool.ranks) + pool.flat_points[:, 1] ** 2)
    included *= n / included.sum()
    terms = pool.masses * (pool.flat_points**2).sum(axis=1)
    found = [(terms / included)[draw_runs(pool, included, n, rng)].sum() for _ in range(400)]
    assert_unbiased(found, terms.sum(), resolves=terms.sum() / 2)
