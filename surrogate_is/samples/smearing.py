"""The smearing estimate: each prediction takes the residuals of the runs that were predicted alike.

Duan (JASA, 1983) and Chambers and Dunstan (Biometrika, 1986) give every prediction all residuals.
Here a kernel in the prediction's normal score picks them, so no law of the errors is assumed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from surrogate_is import tuning
from surrogate_is.samples.control_variate import QUANTILE_MASSES, QUANTILE_SCORES
from surrogate_is.samples.difference import Means, difference_estimate
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats, Integers

# Each cell takes so many residuals. Neighbouring cells take others, so all runs get their shares.
_DRAWS = 32
_GOLDEN = (np.sqrt(5) - 1) / 2
# Kernels are worked out at this many scores, which lie much closer than a bandwidth.
_KNOTS = 160
# The smeared losses are merged into about so many values, each lighter than the pool's error.
_VALUES = 16_384


class Predictions(NamedTuple):
    """On the latent scale, with their normal scores and the relative sizes of their errors."""

    latents: Floats
    scores: Floats
    deviations: Floats


class Residuals(NamedTuple):
    """Of n random runs, from predictions by surrogates that had not seen them."""

    predictions: Predictions
    values: Floats
    weights: Floats
    rounds: Integers


@dataclass(frozen=True, eq=False)
class Smearing:
    """The losses that each cell of predictions may have: its draws, and then the prior's quantiles.

    Attributes
    ----------
    values : ndarray of shape (m,)
        Ascending.
    places : ndarray of shape (cells, draws + quantiles)
        Where each loss stands in `values`.
    runs : ndarray of shape (cells, draws)
        Whose residual each draw is.
    masses : ndarray of shape (groups, cells)
        As each of a pool's independent groups found them.
    prior_shares : ndarray of shape (cells,)
    inflations : ndarray of shape (n,)
        Of each run's influence, which it hides in part by pulling the local mean towards itself.
    """

    values: Floats
    places: Integers
    runs: Integers
    masses: Floats
    prior_shares: Floats
    inflations: Floats

    @classmethod
    def of(
        cls,
        cells: Predictions,
        masses: Floats,
        residuals: Residuals,
        to_losses: Callable[[Floats], Floats],
    ) -> "Smearing":
        """Cell c gets the latents g_c + mean_c + s_c e_i, where e_i = (r_i - mean_i) / s_i."""
        scores, n = residuals.predictions.scores, len(residuals.values)
        knots = np.linspace(scores.min(), scores.max(), _KNOTS)
        bandwidth = tuning.BANDWIDTH * (tuning.BANDWIDTH_RUNS / n) ** tuning.BANDWIDTH_POWER
        kernel, weights = _kernel(knots, scores, bandwidth), _relative_weights(residuals, bandwidth)
        wide = special.softmax(
            _log_kernel(knots, scores, tuning.WIDE * bandwidth) + np.log(weights), 1
        )
        shares = special.softmax(_log_kernel(knots, scores, bandwidth) + np.log(weights), axis=1)
        counts = kernel.sum(axis=1)

        sizes = [
            part.deviations**tuning.TRUST_IN_DEVIATIONS for part in (cells, residuals.predictions)
        ]
        means = _local_lines(knots, scores, residuals.values, wide / sizes[1] ** tuning.GLS)
        errors = (residuals.values - np.interp(scores, knots, means)) / sizes[1]
        # A normal's deviation from its mean absolute value, which is steadier than its square.
        deviations = np.sqrt(np.pi / 2) * (wide @ np.abs(errors))

        nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, cells.scores)
        runs = _draws(shares, np.argsort(errors), nearest)
        prior = np.interp(cells.scores, knots, deviations)[:, None] * _prior_quantiles()
        centres = cells.latents + np.interp(cells.scores, knots, means)
        losses = to_losses(centres[:, None] + sizes[0][:, None] * np.hstack([errors[runs], prior]))
        prior_shares = tuning.PRIOR_RUNS / (tuning.PRIOR_RUNS + counts)
        own = shares[np.searchsorted((knots[1:] + knots[:-1]) / 2, scores), np.arange(n)]
        left = 1 - np.interp(scores, knots, prior_shares)
        inflations = 1 / (left**tuning.LEFT * np.sqrt(1 - own * left))
        smearing = cls(losses, runs, runs, masses, prior_shares[nearest], inflations)
        values, places = _merged(losses.ravel(), smearing.entry_masses.ravel())
        return replace(smearing, values=values, places=places.reshape(losses.shape))

    def negated(self) -> "Smearing":
        return replace(self, values=-self.values[::-1], places=len(self.values) - 1 - self.places)

    @cached_property
    def shares(self) -> Floats:
        """Of its cell, for each of `places`."""
        drawn = np.outer(1 - self.prior_shares, np.full(_DRAWS, 1 / _DRAWS))
        return np.hstack([drawn, np.outer(self.prior_shares, QUANTILE_MASSES)])

    @cached_property
    def entry_masses(self) -> Floats:
        return self.masses.mean(axis=0)[:, None] * self.shares

    def mean(self, function: Floats) -> tuple[Floats, Floats]:
        """Of a function given at `values`: each group's, and the terms of the runs' variance.

        A run's term is the sum, over the cells that took its residual, of their mass times how far
        that moved the function from the cell's mean. The prior counts as so many runs more, drawn
        from its quantiles, which makes this the variance under a Dirichlet process.
        """
        h = function[self.places]
        by_cell = (h * self.shares).sum(axis=1)
        terms = self.entry_masses * (h - by_cell[:, None])
        of_runs = np.bincount(self.runs.ravel(), terms[:, :_DRAWS].ravel(), len(self.inflations))
        return self.masses @ by_cell, np.append(
            of_runs * self.inflations,
            terms[:, _DRAWS:].sum(axis=0) / QUANTILE_MASSES / tuning.PRIOR_RUNS,
        )

    @property
    def multiplicities(self) -> Floats:
        """How many runs each term of `mean` stands for."""
        return np.append(np.ones(len(self.inflations)), tuning.PRIOR_RUNS * QUANTILE_MASSES)


def _prior_quantiles() -> Floats:
    quantiles = special.stdtrit(tuning.PRIOR_DEGREES_OF_FREEDOM, special.ndtr(QUANTILE_SCORES))
    return (
        quantiles
        * (np.abs(QUANTILE_SCORES) @ QUANTILE_MASSES)
        / (np.abs(quantiles) @ QUANTILE_MASSES)
    )


def _log_kernel(knots: Floats, scores: Floats, bandwidth: float) -> Floats:
    return -(((knots[:, None] - scores) / bandwidth) ** 2) / 2


def _kernel(knots: Floats, scores: Floats, bandwidth: float) -> Floats:
    return np.exp(_log_kernel(knots, scores, bandwidth))


def _relative_weights(residuals: Residuals, bandwidth: float) -> Floats:
    """Each run's weight over that of its neighbours in its own round.

    They are truncated at the root of the number of those (Ionides, JCGS, 2008).
    """
    relative = np.empty(len(residuals.values))
    for round_ in np.unique(residuals.rounds):
        rows = residuals.rounds == round_
        scores, weights = (
            residuals.predictions.scores[rows],
            residuals.weights[rows] ** tuning.ALPHA,
        )
        knots = np.linspace(scores.min(), scores.max(), _KNOTS)
        kernel = _kernel(knots, scores, bandwidth)
        counts, sums = (
            np.interp(scores, knots, kernel @ x) for x in (np.ones(len(scores)), weights)
        )
        relative[rows] = np.minimum(weights * counts / sums.clip(min=TINY), np.sqrt(counts))
    return relative.clip(min=TINY)


def _local_lines(knots: Floats, scores: Floats, values: Floats, weights: Floats) -> Floats:
    """Local linear regression at the knots, with a row of weights for each."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    centres, means = shares @ scores, shares @ values
    gaps = scores - centres[:, None]
    slopes = (
        (shares * gaps)
        @ values
        / ((shares * gaps**2).sum(axis=1) + tuning.RIDGE * (shares**2).sum(axis=1))
    )
    return means + slopes * (knots - centres)


def _draws(shares: Floats, order: Integers, nearest: Integers) -> Integers:
    """For each cell, a systematic sample of the runs in this order, by its nearest knot's shares."""
    edges = np.cumsum(shares[:, order], axis=1) + np.arange(len(shares))[:, None]
    starts = np.arange(1, len(nearest) + 1) * _GOLDEN % 1
    targets = nearest[:, None] + (np.arange(_DRAWS) + starts[:, None]) / _DRAWS
    found = np.searchsorted(edges.ravel(), targets) - len(order) * nearest[:, None]
    return order[found.clip(0, len(order) - 1)].astype(np.int32)


def _merged(losses: Floats, masses: Floats) -> tuple[Floats, Integers]:
    """Fewer values with the same means, and where each loss went. A large tie stays as it is."""
    distinct, position, counts = np.unique(losses, return_inverse=True, return_counts=True)
    size = max(len(losses) // _VALUES, 1)
    is_start = (np.cumsum(counts) // size > (np.cumsum(counts) - counts) // size) | (counts > size)
    is_start[1:] |= counts[:-1] > size
    is_start[0] = True
    labels, firsts = np.cumsum(is_start) - 1, distinct[is_start]
    weights = np.bincount(position, masses).clip(min=TINY)
    rises = np.bincount(labels, weights * (distinct - firsts[labels])) / np.bincount(
        labels, weights
    )
    values, places = np.unique(firsts + rises, return_inverse=True)
    return values, places[labels[position]].astype(np.int32)
