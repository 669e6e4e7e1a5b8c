"""The ways in which a surrogate can see inputs and losses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import fft

from surrogate_is.inputs import Inputs
from surrogate_is.inputs.table import ScenarioTable
from surrogate_is.utils.checks import Floats

TRENDS = 12
# Past any real loss, and small enough that its square is finite.
_LARGEST_EXPONENT = 60
# A logarithm starts this share of a typical loss below the least, which is then no outlier.
_FLOOR_GAP = 0.2
# A flag of this height varies about as much as a normal score.
_FLAG = 2.0
# In deviations of its values at the runs. Powers of a wilder hint would overflow.
_WILDEST_HINT = 1e6


class Features:
    """Runs as normal `scores` and as the inputs' own `values`, each computed when first used."""

    def __init__(
        self,
        inputs: Inputs,
        scores: Floats | None,
        values: Floats | None = None,
        points: Floats | None = None,
    ) -> None:
        self.inputs, self.scores, self._values, self.points = inputs, scores, values, points
        self._hinted: dict[LowFidelityModel, Floats] = {}

    @classmethod
    def at_points(cls, inputs: Inputs, points: Floats) -> "Features":
        """From points in the space of independent normals, or from a table's row numbers."""
        values = inputs._values(points) if isinstance(inputs, ScenarioTable) else None
        return cls(inputs, inputs._scores(points), values, points)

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

    def columns(self, kind: str) -> Floats | None:
        """Those of one kind. Categories have no order, so each gets a column of its own."""
        if kind == "nothing":
            return self.values[:, :0]
        columns = getattr(self, kind)
        sizes = [len(self.inputs.codes.get(name, ())) for name in self.inputs.names]
        if columns is None or kind == "trends" or not any(sizes):
            return columns
        flags = [
            _FLAG * (self.values[:, [at]].round() == np.arange(size))
            for at, size in enumerate(sizes)
            if size
        ]
        return np.hstack([columns[:, np.equal(sizes, 0)], *flags])

    def hinted(self, hint: "LowFidelityModel") -> Floats:
        if hint not in self._hinted:
            self._hinted[hint] = hint(self)
        return self._hinted[hint]


class LowFidelityModel(Protocol):
    """An approximation of the simulator's output, at a nominal `cost` in microseconds."""

    @property
    def name(self) -> str: ...

    @property
    def cost(self) -> float: ...

    def knows(self, features: Features) -> bool:
        """Whether it has a value for these runs."""

    def __call__(self, features: Features) -> Floats: ...


@dataclass(frozen=True, eq=False)
class LowFidelityFeature:
    """A hint times `sign`, on a scale like that of the loss which it is to predict."""

    hint: LowFidelityModel
    sign: int
    target: "OutcomeTransform"
    least: float

    @classmethod
    def fitted(
        cls, hint: LowFidelityModel, features: Features, sign: int, in_logs: bool
    ) -> "LowFidelityFeature":
        values = sign * features.hinted(hint)
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        if in_logs and np.ptp(values) > 0:
            return cls(hint, sign, OutcomeTransform.logarithmic(values), float(values.min()))
        return cls(hint, sign, OutcomeTransform.raw(values), -np.inf)

    def __call__(self, features: Features) -> Floats:
        values = (self.sign * features.hinted(self.hint)).clip(min=self.least)
        # A proxy that fails far out only says nothing there.
        return np.nan_to_num(self.target(values)).clip(-_WILDEST_HINT, _WILDEST_HINT)


@dataclass(frozen=True, eq=False)
class InputTransform:
    """One kind of features, centred and scaled, after any hints."""

    kind: str
    centre: Floats | float = 0.0
    scale: Floats | float = 1.0
    hints: tuple[LowFidelityFeature, ...] = ()

    @classmethod
    def standardised(cls, kind: str, features: Features) -> "InputTransform":
        columns = features.columns(kind)
        assert columns is not None
        # Normal scores already share one scale, and differences in their spread are information.
        scale = columns.std(axis=0) if kind == "values" else np.sqrt(columns.var(axis=0).mean())
        return cls(kind, columns.mean(axis=0), np.where(scale > 0, scale, 1.0))

    @property
    def name(self) -> str:
        names = [*(one.hint.name for one in self.hints), self.kind]
        return " and ".join(name for name in dict.fromkeys(names) if name != "nothing")

    def __call__(self, features: Features) -> Floats:
        columns = features.columns(self.kind)
        if columns is None:
            raise ValueError(
                "This surrogate learnt from the normals behind Inputs.from_transform, which "
                "cannot be recovered from the inputs. Call predict_points(normals)."
            )
        columns = (columns - self.centre) / self.scale
        if not self.hints:
            return columns
        # A hint is expected to tell as much as all of the inputs together.
        weight = np.sqrt(max(columns.shape[1], 1))
        return np.column_stack([*(weight * hint(features) for hint in self.hints), columns])


@dataclass(frozen=True)
class OutcomeTransform:
    """An increasing map of the loss: its logarithm above `floor` if there is one, then scaled."""

    centre: float = 0.0
    scale: float = 1.0
    floor: float | None = None

    @classmethod
    def raw(cls, losses: Floats) -> "OutcomeTransform":
        return cls(float(losses.mean()), float(losses.std()) or 1.0)

    @classmethod
    def logarithmic(cls, losses: Floats) -> "OutcomeTransform":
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
