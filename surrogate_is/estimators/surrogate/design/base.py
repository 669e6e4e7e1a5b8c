"""What the runs so far have taught, and all that the next round needs to know of the population."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from surrogate_is.engine.population import Population
from surrogate_is.estimators.surrogate.design.allocation import NeymanAllocation
from surrogate_is.measures.base import Measure
from surrogate_is.proposals.pool import Pool
from surrogate_is.proposals.tilting import TiltedMixture
from surrogate_is.samples.sample import Sample
from surrogate_is.surrogates.error_model import ErrorModel
from surrogate_is.surrogates.features import Features
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.checks import Floats, Integers

FULL_POOL_COST = 2.2e6
"""The nominal microseconds that a pool may take at an effort of 1."""


class Pools(NamedTuple):
    """Two weighted samples of the population, for a sampling round.

    The runs are drawn from the `frame`. The `reference` gives the control variate's distribution,
    together with the design's `valued` runs.
    """

    frame: Pool
    reference: Pool
    allocation: NeymanAllocation


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """A surrogate, its errors, and a `pilot` pool of some thousands of points that it has ranked.

    Attributes
    ----------
    valued : Sample or None
        The runs whose outcomes have a probability of their own, and are now known exactly.
    mixture : TiltedMixture or None
        The one that the pilot was drawn from.
    """

    population: Population
    selection: Selection
    errors: ErrorModel
    measures: Sequence[Measure]
    pilot: Pool
    valued: Sample | None
    mixture: TiltedMixture | None

    is_exhaustive: ClassVar[bool]
    """Whether the frame is the whole population, and not a sample of it."""

    @property
    @abstractmethod
    def is_learning(self) -> bool:
        """Whether the surrogate still gains enough from training runs, which do not count."""

    @abstractmethod
    def pools(
        self, n: int, effort: float, rng: np.random.Generator, extra_cost: float = 0
    ) -> Pools:
        """For `n` runs. Each point of the reference will take `extra_cost` microseconds more."""

    @abstractmethod
    def far_points(self, count: int, score: float, rng: np.random.Generator) -> Floats:
        """Points that reach this normal score, for a training round to explore."""

    @abstractmethod
    def scaled_log_ratios(self, points: Floats, score: float) -> Floats:
        """How much likelier the points are under a scaled normal that reaches this score."""

    @abstractmethod
    def is_open(self, points: Floats, taken: Floats) -> np.ndarray:
        """Which points may still be run, once those `taken` are."""

    @abstractmethod
    def places_of(self, taken: Floats) -> Integers:
        """Where the frame has these points, which other outputs have taken for this round."""

    @abstractmethod
    def latents_at(self, points: Floats, features: Features) -> Floats:
        """The predictions for runs, just as the pools would have them."""

    @abstractmethod
    def cell_starts(self, n: int, count: int) -> Integers:
        """Where about `count` cells start, among `n` points in order of prediction."""

    @cached_property
    def allocation(self) -> NeymanAllocation:
        """By the pilot."""
        return NeymanAllocation.of(self.errors, self.pilot, self.measures)

    @cached_property
    def pilot_variances(self) -> Floats:
        """The predictive variances, of shape (influence functions, points)."""
        points, latents = self.pilot.flat_points, self.pilot.latents.ravel()
        variances = self.allocation.variances(latents, self.errors.deviations(points, latents))
        return variances * self.is_open(points, points[:0])

    def variances_left(self, n: int) -> Floats:
        """What a sampling round of `n` runs would leave in each influence function."""
        return self.allocation.allocate(self.pilot_variances, self.pilot.masses, n)[1]
