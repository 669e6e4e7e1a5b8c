"""A surrogate's guess at the loss beside other columns, and the audit that corrects it.

Every sum here is weighted by a density in the loss, and is of 1, the loss and the columns, in that
order along the last axis. Larger losses are worse, and prospects are as in `ControlVariate`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from surrogate_is.samples.control_variate import MIDDLE, QUANTILE_MASSES
from surrogate_is.utils.checks import Floats

# One run's weight says little of its neighbourhood, in which defensive runs are much heavier.
_NEIGHBOURS = 3

Density = Callable[[Floats], Floats]
"""From losses to their weight per unit of probability."""


class Cells(NamedTuple):
    """A pool merged by its predictions, in ascending order.

    Attributes
    ----------
    quantiles : ndarray of shape (cells, prospects)
    masses : ndarray of shape (groups, cells)
    sums : ndarray of shape (groups, cells, columns)
        As each of the pool's independent groups found them.
    examples : ndarray of shape (cells, columns)
        One point of each cell, drawn by its probability.
    grains : ndarray of shape (cells,)
        The root of the sum of the points' squared masses, or 0 for a single point.
    """

    quantiles: Floats
    masses: Floats
    sums: Floats
    examples: Floats
    grains: Floats


class Valued(NamedTuple):
    """Runs, with the probability that each stands for."""

    masses: Floats
    losses: Floats
    columns: Floats

    def weighted(self, density: Density) -> Floats:
        """Each run's term in a sum, per unit of its mass."""
        rows = np.column_stack([np.ones(len(self.losses)), self.losses, self.columns])
        return density(self.losses)[:, None] * rows


@dataclass(frozen=True, eq=False)
class AuditedColumns:
    """One audit, with the guess of a surrogate that never saw it.

    Attributes
    ----------
    share : float
        Beside other audits.
    known : Valued
        The rows of a table that have been run. They stand for themselves, and are in no cell.
    runs : Valued
        Those that were drawn at random.
    inclusion_probabilities : ndarray of shape (n,)
        The part of each run's mass that is its own row's, which is 0 without a table.
    quantiles, guessed : ndarray
        What the surrogates said of the runs' losses and columns.
    """

    share: float
    cells: Cells
    known: Valued
    runs: Valued
    inclusion_probabilities: Floats
    quantiles: Floats
    guessed: Floats

    def totals(self, density: Density) -> Floats:
        """The sums by group, before any correction."""
        cells = self.cells
        weights, losses = _expected(density, cells.quantiles)
        pool = np.column_stack(
            [cells.masses @ weights, cells.masses @ losses, weights @ cells.sums]
        )
        return pool + self.known.masses @ self.known.weighted(density)

    def correction(self, density: Density) -> Floats:
        """What makes the totals unbiased, whatever was guessed."""
        return (self.runs.masses * (1 - self.inclusion_probabilities)) @ self._surprises(density)

    def misses(self, density: Density) -> Floats:
        """Terms whose squares add up to the variance that the correction shows."""
        return (self.runs.masses * np.sqrt(1 - self.inclusion_probabilities))[
            :, None
        ] * self._surprises(density)

    def anticipated(self, density: Density) -> Floats:
        """The same for the variance that is expected of it, from the losses and from the columns.

        A good surrogate is seldom wrong about a run, so the runs may show no error at all.
        """
        cells = self.cells
        weights = density(cells.quantiles)
        means = weights @ QUANTILE_MASSES
        deviations = np.sqrt((weights - means[:, None]) ** 2 @ QUANTILE_MASSES)
        sizes = np.sqrt(cells.masses.mean(axis=0) * self._weights_near_cells)
        say = _expected(density, self.quantiles)[0]
        errors = np.sqrt(say @ (self.runs.columns - self.guessed) ** 2 / (say.sum() or 1.0))
        of_columns = np.linalg.norm(sizes * np.hypot(means, deviations)) * np.r_[0, 0, errors]
        return np.vstack([(sizes * deviations)[:, None] * self._examples, of_columns])

    def roundings(self, density: Density) -> Floats:
        """The same for the error of giving all points of a cell one weight."""
        weights = _expected(density, self.cells.quantiles)[0]
        steps = np.gradient(weights) if len(weights) > 1 else 0.0
        return (steps * self.cells.grains / np.sqrt(3))[:, None] * self._examples

    def _surprises(self, density: Density) -> Floats:
        """What each run was, less what was expected of it."""
        weights, losses = _expected(density, self.quantiles)
        expected = np.column_stack([weights, losses, weights[:, None] * self.guessed])
        return self.runs.weighted(density) - expected

    @cached_property
    def _examples(self) -> Floats:
        losses = self.cells.quantiles[:, MIDDLE]
        return np.column_stack([np.ones(len(losses)), losses, self.cells.examples])

    @cached_property
    def _weights_near_cells(self) -> Floats:
        """The weight that a run in each cell would have had, by the runs predicted most alike."""
        predictions, order = self.quantiles[:, MIDDLE], np.argsort(self.quantiles[:, MIDDLE])
        if not len(order):
            return np.zeros(len(self.cells.quantiles))
        window = np.full(_NEIGHBOURS, 1 / _NEIGHBOURS)
        weights = ndimage.convolve1d(self.runs.masses[order], window, mode="nearest")
        return np.interp(self.cells.quantiles[:, MIDDLE], predictions[order], weights)


def _expected(density: Density, quantiles: Floats) -> tuple[Floats, Floats]:
    """The weight, and the weight times the loss, to be expected of each row of prospects."""
    weights = density(quantiles)
    return weights @ QUANTILE_MASSES, (weights * quantiles) @ QUANTILE_MASSES
