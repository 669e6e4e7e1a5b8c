"""What a plan proposes depends on the finished rounds alone."""

import numpy as np

import surrogate_is as sis


def test_looking_at_the_surrogate_changes_no_run(two_normals):
    def next_batch(look):
        estimator = sis.SurrogateIS(sis.VaR(0.99), 60, random_state=0, on_failure="bound")
        runs = estimator.fit(None, two_normals).ask()
        losses = np.sin(runs.inputs[:, 0]) + runs.inputs[:, 1]
        estimator.tell(runs.run_id, np.r_[np.nan, np.nan, losses[2:]])
        assert not look or estimator.surrogate_
        estimator.tell(runs.run_id[:2], losses[:2])
        return estimator.ask().inputs

    np.testing.assert_array_equal(next_batch(True), next_batch(False))
