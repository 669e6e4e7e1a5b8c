"""The maps between the runs and what a regressor sees of them. Each is fitted to training runs."""

from dataclasses import dataclass, field, replace

import numpy as np

from surrogate_is import tuning
from surrogate_is.surrogates.features import Features, LowFidelityModel
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats

Rows = np.ndarray | slice

# Past any real loss, and small enough that its square is finite.
_LARGEST_EXPONENT = 60
# Other models may predict below a logarithm's floor. They count as this share of the way from it
# to the least loss.
_LOWEST_SHARE = 0.01
# In deviations of its values at the runs. Powers of a wilder feature would overflow.
_WILDEST_FEATURE = 1e6


@dataclass(frozen=True)
class OutcomeTransform:
    """An increasing map from the loss y to the *latent* scale, on which regressors are fitted.

    It is (y - centre) / scale, with log(y - floor) in place of y if there is a floor.
    """

    centre: float = 0.0
    scale: float = 1.0
    floor: float | None = None
    least_gap: float = TINY

    @classmethod
    def fitted(cls, losses: Floats, in_logs: bool = False) -> "OutcomeTransform":
        """The one that gives these losses the mean 0 and the variance 1."""
        unscaled, least = cls(), losses.min()
        if in_logs and np.ptp(losses) > 0:
            typical = np.median(losses[losses > least]) - least
            # A loss that comes close to zero without reaching it is likely to be a product.
            floor = 0.0 if 0 < least < typical else float(least - tuning.LOG_FLOOR_GAP * typical)
            unscaled = cls(floor=floor, least_gap=max(_LOWEST_SHARE * (least - floor), TINY))
        latents = unscaled(losses)
        return replace(unscaled, centre=float(latents.mean()), scale=float(latents.std()) or 1.0)

    @property
    def in_logs(self) -> bool:
        return self.floor is not None

    def __call__(self, losses: Floats) -> Floats:
        if self.floor is not None:
            losses = np.log(np.maximum(losses - self.floor, self.least_gap))
        return (losses - self.centre) / self.scale

    def inverse(self, latents: Floats) -> Floats:
        if self.floor is None:
            return self.centre + self.scale * latents
        return self.floor + np.exp(self.centre + (self.scale * latents).clip(max=_LARGEST_EXPONENT))


@dataclass(frozen=True, eq=False)
class LowFidelityFeature:
    """A low-fidelity model's output times `sign`, on a scale like that of the loss."""

    model: LowFidelityModel
    sign: int = 1
    in_logs: bool = False
    transform: OutcomeTransform = field(default_factory=OutcomeTransform)

    def fitted(self, features: Features, rows: Rows) -> "LowFidelityFeature":
        values = self.sign * features.approximated_by(self.model)[rows]
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        return replace(self, transform=OutcomeTransform.fitted(values, self.in_logs))

    def __call__(self, features: Features) -> Floats:
        values = self.transform(self.sign * features.approximated_by(self.model))
        # A proxy that fails far out only says nothing there.
        return np.nan_to_num(values).clip(-_WILDEST_FEATURE, _WILDEST_FEATURE)


@dataclass(frozen=True, eq=False)
class InputTransform:
    """From `Features` to a regressor's X: any low-fidelity features, then one kind of columns."""

    kind: str
    low_fidelity: tuple[LowFidelityFeature, ...] = ()
    centre: Floats | float = 0.0
    scale: Floats | float = 1.0

    def fitted(self, features: Features, rows: Rows = slice(None)) -> "InputTransform":
        """The one that standardises these rows."""
        low_fidelity = tuple(feature.fitted(features, rows) for feature in self.low_fidelity)
        if not (columns := self._columns(features)[rows]).size:
            return replace(self, low_fidelity=low_fidelity)
        variances = columns.var(axis=0)
        # Normal scores already share one scale, and differences in their spread are information.
        scale = np.sqrt(variances if self.kind == "values" else variances.mean())
        scale = np.where(scale > 0, scale, 1.0)
        return InputTransform(self.kind, low_fidelity, columns.mean(axis=0), scale)

    @property
    def name(self) -> str:
        names = [*(feature.model.name for feature in self.low_fidelity), self.kind]
        return " and ".join(name for name in dict.fromkeys(names) if name != "nothing")

    def __call__(self, features: Features) -> Floats:
        columns = (self._columns(features) - self.centre) / self.scale
        if not self.low_fidelity:
            return columns
        # A low-fidelity model is expected to tell as much as all of the inputs together.
        weight = np.sqrt(max(columns.shape[1], 1))
        approximations = [weight * feature(features) for feature in self.low_fidelity]
        return np.column_stack([*approximations, columns])

    def _columns(self, features: Features) -> Floats:
        if (columns := features.columns(self.kind)) is None:
            raise ValueError(
                "This surrogate learnt from the normals behind Inputs.from_transform, which "
                "cannot be recovered from the inputs. Call predict_points(normals)."
            )
        return columns
