"""What each round counts for, and the weighted sample that the rounds make together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogate_is.engine.combining import combine
from surrogate_is.engine.plan import Task
from surrogate_is.estimators.surrogate.notes import Notes
from surrogate_is.measures import TailProbability, VaR
from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.samples.sample import NEGLIGIBLE_WEIGHT, NOT_DRAWN, Sample
from surrogate_is.store.ledger import Round


def worth_per_run(rounds: Sequence[Round], gain: float, learnt_from: int, noise: float) -> float:
    """What one run of a new audit counts for, in crude runs, if its forecast is `gain`.

    A forecast is too hopeful before a surprise is found, and a surrogate that has seen more is no
    worse. So the worth never falls. Unless the errors are noise, it grows as the square of the
    runs seen, as if the errors fell as one over them.
    """
    for one in reversed(rounds):
        if (notes := Notes.of_last([one])) and notes.guided and one.batch.precision:
            growth = (learnt_from / notes.learnt_from) ** (2 * (1 - noise))
            return max(gain, growth * one.batch.precision / np.count_nonzero(one.batch.weights))
    return max(gain, 1.0)


def weighted_sample(rounds: Sequence[Round], task: Task) -> Sample:
    """Every run, with weights that by themselves give the estimated tail."""
    sample = _with_failed_lessons_counted(combine(_with_plain_rounds_scaled(rounds)))
    is_corrected = isinstance(sample, CorrectedSample)
    return calibrated(sample, task) if is_corrected else replace(sample, interpolates=True)


def calibrated(sample: Sample, task: Task) -> Sample:
    """With weights that hold what its first guess adds, if it has one."""
    if not isinstance(sample, CorrectedSample):
        return sample
    facing = sample.facing(task.tail)
    if np.isnan(facing.losses).any():
        return sample
    thresholds = [
        one.threshold
        if isinstance(one, TailProbability)
        else facing.distribution.quantile(one.tail_probability())
        for one in task.upper_measures
        if isinstance(one, TailProbability | VaR)
    ]
    weights = np.zeros(len(sample))
    weights[sample.strata != NOT_DRAWN] = facing.calibrated_weights(np.array(thresholds))
    return replace(sample, weights=weights)


def _with_failed_lessons_counted(sample: Sample) -> Sample:
    """A lesson's run that failed shows that some losses are unknown, so it cannot be passed over.

    How likely they are is for the audit to measure, and the run's own weight is negligible.
    """
    failed = np.isnan(sample.losses) & (sample.strata == NOT_DRAWN)
    if not failed.any():
        return sample
    weights = np.where(failed, NEGLIGIBLE_WEIGHT, sample.weights)
    strata = np.where(failed, sample.strata.max() + 1, sample.strata)
    sample = replace(sample, weights=weights, strata=strata)
    return (
        replace(sample, design_weights=weights) if isinstance(sample, CorrectedSample) else sample
    )


def _with_plain_rounds_scaled(rounds: Sequence[Round]) -> list[Round]:
    """Make the rounds that no surrogate chose stand for a probability of 1, all of them together.

    Scaling each small round on its own would bias the tail.
    """
    plain = [one for one in rounds if one.batch.precision and not one.batch.pool_shifts.size]
    if not plain:
        return list(rounds)
    totals, precisions = np.array([(r.batch.weights.sum(), r.batch.precision) for r in plain]).T
    total = np.average(totals, weights=precisions)
    return [
        replace(one, batch=replace(one.batch, weights=one.batch.weights / total))
        if one in plain
        else one
        for one in rounds
    ]
