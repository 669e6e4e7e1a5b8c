"""Maps of the loss: each can be undone, and that of the ranks knows no scale."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surrogate_is.surrogates.outcome_transforms import Linear, Logarithm, Ranks

X = np.random.default_rng(0).standard_normal((60, 3))
PLANE = X @ [0.6, 0.0, 0.8]


@pytest.mark.parametrize(
    "transform",
    [
        Linear.fitted(PLANE),
        Logarithm.fitted(PLANE),
        Logarithm.fitted(PLANE, -1),
        Ranks.fitted(PLANE, X),
    ],
    ids=["linear", "log", "log under a ceiling", "ranks"],
)
def test_a_map_rises_standardises_and_is_undone(transform):
    latents = transform(np.sort(PLANE))
    assert (np.diff(latents) > 0).all()
    assert (latents.mean(), latents.std()) == pytest.approx((0, 1))
    np.testing.assert_allclose(transform.inverse(latents), np.sort(PLANE), atol=1e-9)


def test_minus_a_product_is_a_plane_in_logarithms():
    lives = np.exp(-4 * PLANE)
    latents = Logarithm.fitted(-lives, -1)(-lives)
    np.testing.assert_allclose(latents, (PLANE - PLANE.mean()) / PLANE.std(), atol=1e-9)


@given(st.lists(st.floats(-10, 0), min_size=60, max_size=60), st.floats(0, 100))
def test_any_increasing_change_of_scale_gives_the_same_latents(log_gaps, decades):
    rescaled = 10**decades * np.cumsum(np.exp(log_gaps))[np.argsort(np.argsort(PLANE))]
    ours, plain = Ranks.fitted(rescaled, X), Ranks.fitted(PLANE, X)
    np.testing.assert_allclose(ours(rescaled), plain(PLANE), atol=1e-9)
