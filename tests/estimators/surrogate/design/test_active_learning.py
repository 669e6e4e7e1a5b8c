"""The choice of training runs."""

import numpy as np
import pytest
from scipy import stats

from surrogate_is.estimators.surrogate.design.active_learning import (
    greedy_variance_reduction,
    priority_sample,
    training_points,
)


def correlation(x):
    return np.exp(-((x[:, None] - x) ** 2) / 2) + 1e-3 * np.eye(len(x))


def test_each_pick_is_the_one_that_conditioning_shows_to_be_best():
    rng = np.random.default_rng(0)
    covariance, weights = correlation(rng.uniform(0, 9, 25)), rng.uniform(size=25)

    def left(known):
        solved = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known])
        return weights @ (covariance.diagonal() - (covariance[known] * solved).sum(axis=0))

    picks = greedy_variance_reduction(covariance, weights, 4).tolist()
    for count in range(4):
        before = picks[:count]
        best = min(left([*before, at]) for at in range(25) if at not in before)
        assert left(picks[: count + 1]) == pytest.approx(best, rel=1e-3)


def test_picks_spread_over_clusters_and_shun_what_is_already_picked():
    x = np.array([-0.3, 0, 0.3, 19.7, 20, 20.3, 39.7, 40, 40.3])
    weights = np.repeat([3.0, 2, 1], 3)
    assert x[greedy_variance_reduction(correlation(x), weights, 3)].tolist() == [0, 20, 40]
    assert x[greedy_variance_reduction(correlation(np.r_[0, x]), weights, 2)].tolist() == [20, 40]


def test_a_priority_sample_is_unbiased():
    rng, weights = np.random.default_rng(1), np.geomspace(1, 100, 40)
    samples = [priority_sample(weights, 10, rng) for _ in range(2000)]
    found = [kept @ (rows < 25) for rows, kept in samples]
    assert abs(np.mean(found) - weights[:25].sum()) < 4.5 * stats.sem(found)


@pytest.mark.parametrize("rows", [None, 5000], ids=["law", "table"])
def test_two_thirds_go_to_the_level_and_the_rest_explore_below_it(rows, design_of):
    design = design_of(noise=0.1, rows=rows)
    points = training_points(design, 12, [], np.random.default_rng(2))
    predicted = design.selection.surrogate.predict_points(points)
    assert len(np.unique(points, axis=0)) == 12
    # No point farther off than 3.5 deviations, or so, has any predictive variance.
    assert np.abs(predicted[:8] - 2).max() < 0.6
    assert predicted[8:].max() < 2.2
    assert np.ptp(design.population.inputs.transform(points[8:])[:, 1]) > 2


def test_a_row_that_is_taken_is_not_picked_again(design_of):
    design = design_of(noise=0.1, rows=5000)
    first = training_points(design, 12, [], np.random.default_rng(2))
    assert not set(first.flat) & set(
        training_points(design, 12, [first], np.random.default_rng(2)).flat
    )


def test_a_point_at_which_a_chain_stood_still_is_picked_once(design_of):
    points = training_points(design_of(noise=1e-3), 60, [], np.random.default_rng(3))
    assert len(np.unique(points, axis=0)) == 60
