"""A round that only teaches: its runs go where they remove the most doubt."""

import numpy as np
from scipy import special

from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.proposals.normals import LEAST_REACH, normal_score
from surrogate_is.surrogates.error_model import wary_process
from surrogate_is.surrogates.regressors.gaussian_process import GaussianProcess
from surrogate_is.utils.checks import Floats, Integers

# Each kind of doubt is represented by this many points, among which the runs are picked.
_CANDIDATES = 200
# At least this share of a lesson looks for what the error model does not suspect.
_LEAST_EXPLORED = 1 / 3
# Those runs are picked among this many far points.
_FAR_POINTS = 2048
# Far from all runs, the surrogate is allowed to be off by this many deviations of the losses.
_SURPRISE = 2.0
# A share of a variance below which rounding decides.
_ROUNDING = 1e-6


def training_points(
    design: Design, n: int, spent: list[Floats], rng: np.random.Generator
) -> Floats:
    """`n` points: some where the error model is in doubt, and the rest where it may be wrong.

    `spent` holds the points that are not worth a run: those that failed, or are already taken.
    """
    selection, pool = design.selection, design.pool
    # Once the runs would leave less error than the pool does, only surprises are worth a run.
    least, left = design.allocation.pool_variances(), design.variances_left(len(selection.losses))
    n_explored = round(n * max((least / (least + left)).min(), _LEAST_EXPLORED))

    variances, wary = design.blurred_variances, wary_process(selection.features)
    predictive_variances = pool.masses * (
        variances / (variances @ pool.masses + 1e-300)[:, None]
    ).sum(axis=0)
    picked = np.vstack([pool.flat_points[:0], *spent])
    for count, points, weights, process in (
        (n - n_explored, pool.flat_points, predictive_variances, design.errors.process),
        (n_explored, *_suspects(design, wary, rng), wary),
    ):
        points, weights = (one[design.may_run(points, picked)] for one in (points, weights))
        rows, weights = _represent(weights + 1e-12, max(_CANDIDATES, 2 * count), rng)
        features = selection.surrogate.features(np.vstack([picked, points[rows]]))
        rows = rows[greedy_variance_reduction(process.covariance(features), weights, count)]
        picked = np.vstack([picked, points[rows]])
    return picked[-n:]


def _suspects(
    design: Design, wary: GaussianProcess, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Far points, and the chance of each to lie in a part of the tail that no run has met."""
    selection, tail_probabilities = design.selection, design.allocation.tail_probabilities
    points = design.far_points(
        _FAR_POINTS, max(normal_score(min(tail_probabilities)), LEAST_REACH), rng
    )
    level = selection.surrogate.spec.target(
        np.array(design.allocation.distribution.quantile(max(tail_probabilities)))
    )
    gaps = level - selection.surrogate.latent(points)
    deviations = wary.deviation(selection.surrogate.features(points)) * selection.targets.std()
    return points, (gaps > 0) * special.ndtr(-gaps / (_SURPRISE * deviations))


def _represent(weights: Floats, count: int, rng: np.random.Generator) -> tuple[Integers, Floats]:
    """Distinct points, with weights that stand for all of `weights`, by priority sampling."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    priorities = weights / rng.random(len(weights))
    order = np.argsort(-priorities)
    return order[:count], np.maximum(weights[order[:count]], priorities[order[count]])


def greedy_variance_reduction(covariance: Floats, weights: Floats, count: int) -> Integers:
    """Pick, one at a time, the candidate whose run would remove most of all their variances.

    The covariance's first rows, before those of the candidates, are of runs already picked.
    """
    n_before = len(covariance) - len(weights)
    deviations = np.sqrt(covariance.diagonal().clip(min=1e-300))
    left = (covariance / np.outer(deviations, deviations)).clip(-1, 1)
    weights, picks = np.append(np.zeros(n_before), weights), list[int]()
    while len(picks) < n_before + count:
        variances = left.diagonal().clip(min=0) + _ROUNDING
        gains = weights @ left**2 / variances
        gains[picks] = -1
        picks.append(at := len(picks) if len(picks) < n_before else int(gains.argmax()))
        left = (left - np.outer(left[at], left[at] / variances[at])).clip(-1, 1)
    return np.array(picks[n_before:], int) - n_before
