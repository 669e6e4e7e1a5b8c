"""A sampling round is a valid importance sample, of a law and of a table alike."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from surrogate_is import tuning
from surrogate_is.estimators.surrogate.design.sampling_round import (
    SamplingRound,
    capped_probabilities,
    systematic_sample,
)
from tests.helpers import assert_unbiased

N = 40


@pytest.fixture(scope="module", params=[None, 3000], ids=["law", "table"])
def sampling(request, design_of):
    design = design_of(noise=0.1, rows=request.param)
    pools = design.pools(N, 0.05, np.random.default_rng(1))
    return SamplingRound(design, pools, N, pools.frame.flat_points[:0])


def first_input(sampling, points):
    return sampling.design.population.inputs.transform(points)[:, 0]


def test_a_systematic_sample_has_each_place_as_often_as_it_should():
    class Start(float):
        def random(self):
            return float(self)

    probabilities = np.array([0.05, 0.9, 0.3, 1.0, 0.15, 0.6])
    draws = [systematic_sample(probabilities, 3, Start(u)) for u in (np.arange(100) + 0.5) / 100]
    assert all(len(set(draw)) == 3 for draw in draws)
    np.testing.assert_allclose(np.bincount(np.ravel(draws)) / 100, probabilities)


@given(st.lists(st.floats(1e-12, 1e3), min_size=2, max_size=30), st.integers(1, 30))
def test_inclusion_probabilities_add_up_to_the_runs(shares, n):
    included = capped_probabilities(np.array(shares), n)
    assert included.sum() == pytest.approx(min(n, len(shares)))
    assert ((included > 0) & (included <= 1)).all()


def test_the_runs_go_to_the_level_and_the_defensive_share_bounds_the_weights(sampling):
    frame, probabilities = sampling.pools.frame, sampling.inclusion_probabilities
    assert probabilities.sum() == pytest.approx(N)
    # Neyman's allocation lies within the 3.5 deviations of the predictive quantiles, or so.
    near = np.abs(first_input(sampling, frame.flat_points) - 2) < 0.6
    assert probabilities[near].sum() > (1 - tuning.DEFENSIVE_SHARE) * N
    assert (frame.masses / probabilities).max() <= 1.001 * 4 / (tuning.DEFENSIVE_SHARE * N)


def test_the_weighted_runs_are_unbiased_for_the_frame(sampling):
    frame, rng = sampling.pools.frame, np.random.default_rng(2)
    batches = [sampling.draw(rng)[0] for _ in range(60)]

    # This event is nothing that the surrogate knows of, among runs whose weights are alike.
    def event(points):
        x = first_input(sampling, points)
        return (np.abs(x - 2) < 0.15) & (np.sin(1e4 * x) > 0)

    found = [batch.weights @ event(batch.points) for batch in batches]
    assert_unbiased(found, frame.masses @ event(frame.flat_points))
    assert all(len(np.unique(batch.points, axis=0)) == N for batch in batches)


def test_the_control_variate_is_the_distribution_of_the_predictions(sampling):
    design, batch = sampling.design, sampling.draw(np.random.default_rng(3))[0]
    control, (plane,) = batch.control_variate, design.selection.surrogate.regressors
    np.testing.assert_allclose(
        control.predictions, design.selection.surrogate.predict_points(batch.points), atol=1e-4
    )
    by_group = control.masses @ (control.values > 2)
    if design.is_exhaustive:
        assert by_group == pytest.approx(
            np.mean(plane.predict(design.population.inputs.values) > 2)
        )
    else:
        expected = special.ndtr((plane.intercept_ - 2) / np.linalg.norm(plane.coef_))
        # Independent draws would leave 5% in a pool of 16,384 points, and these leave far less.
        assert by_group.mean() == pytest.approx(expected, rel=0.03)


def test_a_point_at_which_a_chain_stood_still_is_run_once(design_of):
    design, rng = design_of(noise=1e-3, sampler="mcmc"), np.random.default_rng(4)
    pools = design.pools(300, 0.05, rng)
    batch = SamplingRound(design, pools, 300, pools.frame.flat_points[:0]).draw(rng)[0]
    assert len(np.unique(batch.points, axis=0)) == 300
    assert pools.frame.masses.sum() == pytest.approx(1)


def test_an_exact_surrogate_still_sends_most_runs_to_the_level(design_of):
    design, rng = design_of(noise=0.0), np.random.default_rng(5)
    pools = design.pools(N, 0.05, rng)
    batch = SamplingRound(design, pools, N, pools.frame.flat_points[:0]).draw(rng)[0]
    assert np.mean(np.abs(batch.points[:, 0] - 2) < 0.02) > 0.7
