"""The most likely inputs behind a loss at a given level, one set per separate region."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from surrogate_is.attribution.input_features import InputFeatures
from surrogate_is.attribution.weighting import Weighting
from surrogate_is.samples.sample import Sample
from surrogate_is.utils.checks import Floats, Integers

# Mean shift takes the square of the runs, and needs few dimensions.
_MOST_RUNS = 600
_MOST_DIRECTIONS = 6
# In normal scores: about a region's own spread, so that only separate regions make separate modes.
_BANDWIDTH = 0.9
# A region with less is as likely to be a stray run or two.
_LEAST_SHARE = 0.02
# A region's run is chosen among this share of its runs, those with losses nearest to the level.
_CLOSEST = 1 / 3


class Run(NamedTuple):
    """A run that was made. It has a `scenario_id` if the inputs are a table."""

    run_id: int
    scenario_id: int | str | None
    loss: float
    inputs: Mapping[str, float | str]


@dataclass(frozen=True)
class Scenario:
    """One region of inputs in which the loss is at the level: its centre, and a real run in it.

    Attributes
    ----------
    inputs : dict
        The centre, by name. It was never run, and its loss may be well off the level: it is an
        average, corrected for the region's curvature. Where that is too strong, it is `run`'s.
    probability : float
        The region's share of the outcomes at the level.
    run : Run
        The most likely of the region's runs that came closest to the level.
    """

    inputs: Mapping[str, float | str]
    probability: float
    run: Run


def find_scenarios(
    level: Weighting, means: Floats, features: InputFeatures, sign: int
) -> list[Scenario]:
    """Group the runs at a level by the modes of their density, likeliest group first.

    `means` are the input features' at that level. The sample's losses are the outputs times `sign`.
    """
    sample = level.sample
    rows = np.argsort(-level.shares)[: min(np.count_nonzero(level.shares > 0), _MOST_RUNS)]
    shares, columns = level.shares[rows] / level.shares[rows].sum(), features(sample.inputs[rows])
    # A table's points only number its rows, and a run that was made under another law has none.
    has_points = sample.ids is None and not np.isnan(sample.points[rows]).any()
    points = sample.points[rows] if has_points else columns[:, features.scores]
    active = points @ _active_directions(points, shares)
    labels = _modes(active, shares)
    regions = [labels == label for label in np.unique(labels)]
    regions = [region for region in regions if shares[region].sum() >= _LEAST_SHARE]
    scenarios = []
    for region in regions:
        probability = float(shares[region].sum())
        weights, own = shares[region] / probability, rows[region]
        closest = np.argsort(np.abs(sample.losses[own] - level.value), kind="stable")
        closest = closest[: math.ceil(_CLOSEST * len(own))]
        row = own[closest[(points[region][closest] ** 2).sum(axis=1).argmin()]]
        centre = weights @ active[region]
        outward = active[region] @ centre / (centre @ centre or 1.0)
        if len(own) == 1 or weights @ (outward - 1) ** 2 > 0.3**2:
            values = sample.inputs[row]
        else:
            mean = means if len(regions) == 1 else weights @ columns[region]
            values = features.typical(mean, _bulge(points[region], weights))
        run = _run(sample, row, features, sign)
        scenarios.append(Scenario(features.stated(values), probability, run))
    return sorted(scenarios, key=lambda scenario: -scenario.probability)


def _run(sample: Sample, row: int, features: InputFeatures, sign: int) -> Run:
    scenario_id = None if sample.ids is None else sample.ids[[row]].tolist()[0]
    loss, inputs = float(sign * sample.losses[row]), features.stated(sample.inputs[row])
    return Run(int(sample.run_id[row]), scenario_id, loss, inputs)


def _bulge(points: Floats, weights: Floats) -> float:
    """How much farther out than its runs' mean a curved region lies, in the mean's direction."""
    centre, runs = weights @ points, 1 / (weights @ weights)
    outward = points @ centre / (centre @ centre or 1.0)
    sideways = ((points - np.outer(outward, centre)) ** 2).sum(axis=1)
    (spread, joint), (_, variance) = np.cov(sideways, outward, aweights=weights, ddof=0)
    # Only a curvature beyond chance counts, since among many inputs this extrapolates far.
    if joint**2 * (runs + 6) <= 9 * spread * variance or spread < 1e-9:
        return 1.0
    return float(1 - joint / spread * (weights @ sideways))


def _active_directions(points: Floats, shares: Floats) -> Floats:
    """The directions in which the runs lie farther out than normals would by chance."""
    _, spreads, directions = np.linalg.svd(points * np.sqrt(shares)[:, None], full_matrices=False)
    chance = 1.1 + 1.2 * np.sqrt(points.shape[1] * (shares @ shares))
    return directions[: np.clip(np.count_nonzero(spreads > chance), 1, _MOST_DIRECTIONS)].T


def _modes(points: Floats, shares: Floats) -> Integers:
    """Weighted mean shift: label each point by the peak of the density that it climbs to."""
    peaks, logs = points, np.log(shares) - (points**2).sum(axis=1) / (2 * _BANDWIDTH**2)
    for _ in range(40):
        peaks = special.softmax(logs + peaks @ points.T / _BANDWIDTH**2, axis=1) @ points
    labels = np.full(len(points), -1)
    while (free := labels < 0).any():
        first = free.argmax()
        labels[free & (np.linalg.norm(peaks - peaks[first], axis=1) < 2 * _BANDWIDTH)] = first
    return labels
