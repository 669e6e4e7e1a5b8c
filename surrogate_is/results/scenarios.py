"""The most likely inputs behind a loss at a given level, one set per separate region."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from surrogate_is.checks import Floats, Integers
from surrogate_is.results.nominal import Nominal
from surrogate_is.samples.sample import Sample

_MOST_RUNS = 600
_MOST_DIRECTIONS = 6
_BANDWIDTH = 0.9
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Scenario:
    """The centre of one region of inputs in which the loss is at the level.

    Attributes
    ----------
    inputs : dict
        Input values by name. They are an average of runs, corrected for the region's curvature.
        Where that is too strong, they are the inputs of the region's most likely run.
    probability : float
        The region's share of the outcomes at the level.
    """

    inputs: dict[str, float]
    probability: float


def find_scenarios(sample: Sample, shares: Floats, nominal: Nominal) -> list[Scenario]:
    """Group the runs that have a share by the modes of their density, likeliest group first."""
    rows = np.argsort(-shares)[: min(np.count_nonzero(shares > 0), _MOST_RUNS)]
    points, shares = sample.points[rows], shares[rows] / shares[rows].sum()
    active = points @ _active_directions(points, shares)
    labels, scenarios = _modes(active, shares), []
    for label in np.unique(labels):
        region = labels == label
        probability = float(shares[region].sum())
        if probability < _LEAST_SHARE:
            continue
        weights, inputs = shares[region] / probability, sample.inputs[rows[region]]
        centre = weights @ active[region]
        outward = active[region] @ centre / (centre @ centre or 1.0)
        if weights @ (outward - 1) ** 2 > 0.3**2:
            values = inputs[(points[region] ** 2).sum(axis=1).argmin()]
        else:
            values = nominal.values(
                weights @ nominal.scores(inputs) * _bulge(points[region], weights)
            )
        scenarios.append(
            Scenario(dict(zip(sample.names, values.tolist(), strict=True)), probability)
        )
    return sorted(scenarios, key=lambda scenario: -scenario.probability)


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
