"""What each round counts for, and the weighted sample that the rounds make together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogate_is.engine.plan import Task
from surrogate_is.estimators.surrogate.notes import Notes, has_monotone_tail
from surrogate_is.measures import TailProbability, VaR
from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.samples.sample import NEGLIGIBLE_WEIGHT, NOT_DRAWN, Sample
from surrogate_is.store.rounds import Round
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats

# Weights are calibrated in groups of this many, so that few groups get a negative mass.
_CALIBRATED_RUNS = 6


def worth_per_run(rounds: Sequence[Round], gain: float, learnt_from: int, noise: float) -> float:
    """What one run of a new sampling round counts for, in crude runs, if `gain` is anticipated.

    That is too hopeful before a surprise is found, and a surrogate that has seen more is no worse.
    So the worth never falls. Unless the errors are noise, it grows as the square of the runs seen,
    as if the errors fell as one over them.
    """
    for round_ in reversed(rounds):
        batch = round_.batch
        if batch.kind == "sampling" and (notes := Notes.of_last([round_])):
            growth = (learnt_from / notes.learnt_from) ** (2 * (1 - noise))
            return max(gain, growth * batch.precision / np.count_nonzero(batch.weights))
    return max(gain, 1.0)


def weighted_sample(rounds: Sequence[Round], task: Task) -> Sample:
    """Every run, with weights that by themselves give the estimated tail."""
    sample = task.population.sample(_with_plain_rounds_scaled(rounds))
    sample = _with_failed_training_counted(sample)
    if not isinstance(sample, CorrectedSample):
        # A table's quantile is the loss of one of its rows.
        return replace(sample, interpolates=not sample.row_masses.size)
    if has_monotone_tail(rounds):
        thresholds = [one.threshold for one in task.measures if isinstance(one, TailProbability)]
        sample = replace(sample, anchors=np.array(thresholds))
    return sample if np.isnan(sample.facing(task.tail).losses).any() else calibrated(sample, task)


def calibrated(sample: Sample, task: Task) -> Sample:
    """With weights that give its distribution alone, at the measures' levels and every few runs."""
    facing = sample.facing(task.tail)
    thresholds = [
        measure.threshold
        if isinstance(measure, TailProbability)
        else facing.distribution.quantile(measure.tail_probability())
        for measure in task.upper_measures
        if isinstance(measure, TailProbability | VaR)
    ]
    weights = np.zeros(len(sample))
    weights[sample.strata != NOT_DRAWN] = _calibrated_weights(facing, np.array(thresholds))
    return replace(sample, weights=weights)


def _calibrated_weights(sample: Sample, thresholds: Floats) -> Floats:
    distribution, weights = sample.distribution, sample.weights
    edges = np.sort(sample.losses)[::-1][_CALIBRATED_RUNS::_CALIBRATED_RUNS]
    edges = np.unique(np.append(edges, thresholds))
    groups = np.searchsorted(edges, sample.losses)
    above = np.append(1.0, distribution.above)[np.searchsorted(distribution.values, edges, "right")]
    masses = -np.diff(np.r_[1.0, above, 0.0])
    drawn = np.bincount(groups, weights, len(masses))
    # A group with no runs hands its mass to the nearest with some, on its side of a threshold.
    sides = np.searchsorted(np.sort(thresholds), np.append(edges, np.inf))
    places = np.arange(len(masses)) + len(masses) * sides
    held = np.flatnonzero(drawn > 0)
    heirs = held[np.searchsorted((places[held][1:] + places[held][:-1]) / 2, places)]
    masses = np.bincount(heirs, masses, len(masses))
    return weights * (masses / drawn.clip(min=TINY))[groups]


def _with_failed_training_counted(sample: Sample) -> Sample:
    """A training run that failed shows that some losses are unknown, so it cannot be passed over.

    How likely they are is for the random runs to measure, and its own weight is negligible.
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
    """Make the plain rounds that have weights stand for a probability of 1, all of them together.

    Scaling each small round on its own would bias the tail.
    """
    batches = [round_.batch for round_ in rounds]
    if not (plain := [batch for batch in batches if batch.kind == "plain" and batch.weights.any()]):
        return list(rounds)
    totals, precisions = np.array([(batch.weights.sum(), batch.precision) for batch in plain]).T
    total = np.average(totals, weights=precisions)
    scaled = {batch: replace(batch, weights=batch.weights / total) for batch in plain}
    return [replace(round_, batch=scaled.get(round_.batch, round_.batch)) for round_ in rounds]
