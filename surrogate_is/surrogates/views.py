"""The ways in which a surrogate can see inputs and losses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from surrogate_is.checks import Floats
from surrogate_is.inputs import Inputs

TRENDS = 12
# Past any real loss, and small enough that its square is finite.
_LARGEST_EXPONENT = 60
# A logarithm starts this share of a typical loss below the least, which is then no outlier.
_FLOOR_GAP = 0.2


class Features:
    """Points as normal `scores` and as the inputs' own `values`, each computed when first used."""

    def __init__(self, inputs: Inputs, scores: Floats | None, values: Floats | None = None) -> None:
        self.inputs, self.scores, self._values = inputs, scores, values

    @classmethod
    def at_points(cls, inputs: Inputs, points: Floats) -> "Features":
        """From points in the space of independent normals."""
        return cls(inputs, inputs._scores(points))

    @classmethod
    def at_values(cls, inputs: Inputs, values: Floats) -> "Features":
        """From the inputs' own values. A user's transform cannot be undone, so it has no scores."""
        return cls(inputs, inputs._scores_at_values(values), values)

    @cached_property
    def values(self) -> Floats:
        if self._values is not None:
            return self._values
        assert self.scores is not None
        return self.inputs._values_at_scores(self.scores)

    @cached_property
    def trends(self) -> Floats | None:
        """The slowest cosine waves along the scores. Many inputs are often steps in time."""
        if self.scores is None:
            return None
        waves = fft.idct(np.eye(self.scores.shape[1], TRENDS), axis=0, norm="ortho")
        return self.scores @ waves.astype(self.scores.dtype)


@dataclass(frozen=True, eq=False)
class View:
    """One kind of features, centred and scaled."""

    kind: str
    centre: Floats | float = 0.0
    scale: Floats | float = 1.0

    @classmethod
    def standardised(cls, kind: str, features: Features) -> "View":
        columns = getattr(features, kind)
        # Normal scores already share one scale, and differences in their spread are information.
        scale = columns.std(axis=0) if kind == "values" else np.sqrt(columns.var(axis=0).mean())
        return cls(kind, columns.mean(axis=0), np.where(scale > 0, scale, 1.0))

    def __call__(self, features: Features) -> Floats:
        columns = getattr(features, self.kind)
        if columns is None:
            raise ValueError(
                "This surrogate learnt from the normals behind Inputs.from_transform, which "
                "cannot be recovered from the inputs. Call predict_points(normals)."
            )
        return (columns - self.centre) / self.scale


@dataclass(frozen=True)
class Target:
    """An increasing map of the loss: its logarithm above `floor` if there is one, then scaled."""

    centre: float = 0.0
    scale: float = 1.0
    floor: float | None = None

    @classmethod
    def raw(cls, losses: Floats) -> "Target":
        return cls(float(losses.mean()), float(losses.std()) or 1.0)

    @classmethod
    def logarithmic(cls, losses: Floats) -> "Target":
        """For losses that are not all equal."""
        least = losses.min()
        typical = np.median(losses[losses > least]) - least
        # A loss that comes close to zero without reaching it is likely to be a product.
        floor = 0.0 if 0 < least < typical else float(least - _FLOOR_GAP * typical)
        logs = np.log((losses - floor).clip(min=1e-300))
        return cls(float(logs.mean()), float(logs.std()) or 1.0, floor)

    @property
    def kind(self) -> str:
        return "loss" if self.floor is None else "log loss"

    def __call__(self, losses: Floats) -> Floats:
        if self.floor is not None:
            losses = np.log((losses - self.floor).clip(min=1e-300))
        return (losses - self.centre) / self.scale

    def inverse(self, targets: Floats) -> Floats:
        if self.floor is None:
            return self.centre + self.scale * targets
        return self.floor + np.exp(self.centre + (self.scale * targets).clip(max=_LARGEST_EXPONENT))
