"""Increasing maps from the loss to the *latent* scale, on which regressors are fitted."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import optimize, special

from surrogate_is import tuning
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats

# Past any real loss, and small enough that its square is finite.
_LARGEST_EXPONENT = 60
# Other models may predict past a logarithm's origin. They count as this share of the way from it
# to the nearest loss.
_LOWEST_SHARE = 0.01
# Alternating least squares has all but settled by then.
_ALTERNATIONS = 30
# This share of the ranks' own normal scores keeps their map strictly increasing.
_SHARE_OF_RANKS = 0.02
# Past the runs, that map goes on as it went over so many of the last, since one gap is luck.
_END_RUNS = 4
# A plane that explains nothing leaves no more than this of scores whose deviation was 1.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class OutcomeTransform(ABC):
    """A map that is then standardised, to (map - centre) / scale."""

    name: ClassVar[str]
    centre: float = 0.0
    scale: float = 1.0

    def __call__(self, losses: Floats) -> Floats:
        return (self._map(losses) - self.centre) / self.scale

    @abstractmethod
    def inverse(self, latents: Floats) -> Floats: ...

    @abstractmethod
    def _map(self, losses: Floats) -> Floats: ...

    def _standardising(self, losses: Floats) -> Self:
        mapped = self._map(losses)
        return replace(self, centre=float(mapped.mean()), scale=float(mapped.std()) or 1.0)


@dataclass(frozen=True, eq=False)
class Linear(OutcomeTransform):
    name = "loss"

    @classmethod
    def fitted(cls, losses: Floats) -> "Linear":
        return cls()._standardising(losses)

    def inverse(self, latents: Floats) -> Floats:
        return self.centre + self.scale * latents

    def _map(self, losses: Floats) -> Floats:
        return losses


@dataclass(frozen=True, eq=False)
class Logarithm(OutcomeTransform):
    """log(y - origin), or with the `side` -1, -log(origin - y) for losses under a ceiling."""

    name = "log loss"
    origin: float = 0.0
    side: int = 1
    least_gap: float = TINY

    @classmethod
    def fitted(cls, losses: Floats, side: int = 1) -> OutcomeTransform:
        if not np.ptp(losses) > 0:
            return Linear.fitted(losses)
        sizes = side * losses
        least = sizes.min()
        typical = np.median(sizes[sizes > least]) - least
        # A loss that comes close to zero without reaching it is likely to be a product.
        origin = 0.0 if 0 < least < typical else float(least - tuning.LOG_FLOOR_GAP * typical)
        gap = max(_LOWEST_SHARE * (least - origin), TINY)
        return cls(origin=side * origin, side=side, least_gap=gap)._standardising(losses)

    def inverse(self, latents: Floats) -> Floats:
        rises = (self.side * self.scale * latents).clip(max=_LARGEST_EXPONENT)
        return self.origin + self.side * np.exp(self.side * self.centre + rises)

    def _map(self, losses: Floats) -> Floats:
        return self.side * np.log(np.maximum(self.side * (losses - self.origin), self.least_gap))


@dataclass(frozen=True, eq=False, kw_only=True)
class Ranks(OutcomeTransform):
    """The map that makes the losses most nearly a plane. It knows them only by their ranks.

    So it is the same on any scale, and a penalty of 1e30 is only the largest loss. It alternates
    between a plane and an isotonic regression (Young, de Leeuw and Takane, Psychometrika, 1976).

    Attributes
    ----------
    knots, heights : ndarray
        Between these losses, and past them, the map is straight.
    """

    name = "ranked loss"
    knots: Floats
    heights: Floats

    @classmethod
    def fitted(cls, losses: Floats, X: Floats) -> OutcomeTransform:
        knots, position, counts = np.unique(losses, return_inverse=True, return_counts=True)
        if len(knots) <= _END_RUNS:
            return Linear.fitted(losses)
        scores = heights = special.ndtri((np.cumsum(counts) - counts / 2) / len(losses))
        modes = np.linalg.qr(np.column_stack([np.ones(len(X)), X]))[0]
        # With under two runs for each coefficient, a plane would fit any ranking.
        for _ in range(_ALTERNATIONS if len(X) >= 2 * modes.shape[1] else 0):
            plane = modes @ (heights[position] @ modes)
            heights = optimize.isotonic_regression(
                np.bincount(position, plane) / counts, weights=counts
            ).x
            heights = (heights - plane.mean()) / max(heights[position].std(), _ROUNDING)
            heights += _SHARE_OF_RANKS * (scores - heights)
        return cls(knots=knots, heights=heights)._standardising(losses)

    def inverse(self, latents: Floats) -> Floats:
        return _extended(self.centre + self.scale * latents, self.heights, self.knots)

    def _map(self, losses: Floats) -> Floats:
        return _extended(losses, self.knots, self.heights)


def _extended(x: Floats, knots: Floats, heights: Floats) -> Floats:
    """Linear interpolation that goes on past both ends."""
    first = (heights[_END_RUNS] - heights[0]) / (knots[_END_RUNS] - knots[0])
    last = (heights[-1] - heights[-1 - _END_RUNS]) / (knots[-1] - knots[-1 - _END_RUNS])
    beyond = first * np.minimum(x - knots[0], 0) + last * np.maximum(x - knots[-1], 0)
    return np.interp(x, knots, heights) + beyond
