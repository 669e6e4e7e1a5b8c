"""The one error model: the law of the loss at any point, given the surrogate's prediction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from surrogate_is.samples.control_variate import QUANTILE_SCORES
from surrogate_is.surrogates.candidates import PROCESS
from surrogate_is.surrogates.model import in_blocks
from surrogate_is.surrogates.regressors.gaussian_process import GaussianProcess
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.checks import Floats

# Errors are averaged over the runs with the nearest predictions: a third of them, within limits.
_NEIGHBOURS = (24, 200)
# Far out in a heavy-tailed input a surrogate may predict anything, and the runs would chase it.
# So no prediction passes the largest loss by more than this many times its lead on the median,
# or by more times if that loss was itself predicted, held out, to within one part in as many.
_EXTRAPOLATION = 30.0
# About the relative error of the tables and single precision behind a prediction.
_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """On the target's scale, a loss is its prediction plus size * shape * a standard error.

    The shape is the deviation of a Gaussian process: the winner itself, or else a wary one, which
    knows only how far a point is from the runs. The size is fitted to the held-out errors of the
    runs that were predicted alike. Where the folds' regressors are averaged, their disagreement
    is added. So is the gap by which a second opinion is surely higher.

    Attributes
    ----------
    latents, sizes : ndarray of shape (n,)
        The held-out predictions, ascending, and the size at each.
    standard_quantiles : ndarray of shape (len(QUANTILE_SCORES),)
        Of the standard error: a normal's, or the held-out errors' own where those are farther out.
    """

    selection: Selection
    process: GaussianProcess
    latents: Floats
    sizes: Floats
    standard_quantiles: Floats

    @classmethod
    def of(cls, selection: Selection) -> "ErrorModel":
        process = selection.process or wary_process(selection.features, selection.noise_share)
        rest = selection.features[len(process.X_) :]
        shapes = np.append(
            process.held_out_deviations_, process.deviation(rest) if len(rest) else []
        )
        # How far below the fence a loss lies is nothing to the tail.
        outlier_bound = selection.surrogate.spec.target(np.array(selection.outlier_bound))
        errors = selection.targets.clip(min=outlier_bound) - selection.held_out.clip(
            min=outlier_bound
        )
        order = np.argsort(selection.held_out)
        errors = (errors / shapes)[order]
        window = np.hanning(int(np.clip(len(order) / 3, *_NEIGHBOURS)))
        # The mean of the errors is steadier than that of their squares.
        sizes = np.sqrt(np.pi / 2) * ndimage.convolve1d(np.abs(errors), window / window.sum())
        seen = np.quantile(
            errors / (sizes + _rounding(selection, selection.held_out[order])),
            special.ndtr(QUANTILE_SCORES),
        )
        sides = np.sign(QUANTILE_SCORES)
        quantiles = sides * np.maximum(sides * seen, np.abs(QUANTILE_SCORES))
        return cls(selection, process, selection.held_out[order], sizes, quantiles)

    def deviations(self, points: Floats, latents: Floats) -> Floats:
        """The standard deviation of the error at each point, on the target's scale."""
        surrogate = self.selection.surrogate
        sizes = np.interp(latents, self.latents, self.sizes)
        shapes = [self.process.deviation(surrogate.features(one)) for one in in_blocks(points)]
        deviations = sizes * np.concatenate(shapes) + _rounding(self.selection, latents)
        if self.selection.second_opinions:
            deviations = np.hypot(deviations, (self._least_by_others(points) - latents).clip(min=0))
        if len(surrogate.regressors) == 1:
            return deviations
        return np.hypot(deviations, surrogate.opinions(points).std(axis=0))

    def quantiles(self, latents: Floats, deviations: Floats) -> Floats:
        """The quantiles of each loss at `QUANTILE_SCORES`."""
        return self.losses(latents[:, None] + deviations[:, None] * self.standard_quantiles)

    def losses(self, latents: Floats) -> Floats:
        """Predictions as losses."""
        return self.on_atoms(
            self.selection.surrogate.spec.target.inverse(latents).clip(*self._credible)
        )

    def on_atoms(self, losses: Floats) -> Floats:
        """A loss whose nearest run ties with another is taken to tie too, as at a cap."""
        seen, is_atom, reach = self._atoms
        if not is_atom.any():
            return losses
        nearest = np.searchsorted((seen[1:] + seen[:-1]) / 2, losses)
        is_close = is_atom[nearest] & (np.abs(losses - seen[nearest]) <= reach)
        return np.where(is_close, seen[nearest], losses)

    def _least_by_others(self, points: Floats) -> Floats:
        """The severities that the second opinions are sure of. If runs refute one, it retreats."""
        surrogate, opinions = self.selection.surrogate, self.selection.second_opinions
        blocks = map(surrogate.seen, in_blocks(points))
        least = np.hstack([[one.least(features) for one in opinions] for features in blocks])
        return surrogate.spec.target(least.max(axis=0).clip(*self._credible))

    @cached_property
    def _credible(self) -> tuple[float, float]:
        least, middle, largest = np.quantile(self.selection.losses, [0, 0.5, 1])
        lead = largest - middle or largest - least or 1.0
        miss = self.selection.misses[self.selection.losses.argmax()] / lead
        times = max(_EXTRAPOLATION, 1 / (miss + _ROUNDING))
        return least - times * (largest - least), largest + times * (lead if largest > least else 0)

    @cached_property
    def _atoms(self) -> tuple[Floats, np.ndarray, float]:
        losses = self.selection.losses
        seen, counts = np.unique(losses, return_counts=True)
        worst = self.selection.misses.max()
        return seen, counts > 1, 2 * worst + _ROUNDING * np.ptp(losses)


def _rounding(selection: Selection, latents: Floats) -> Floats:
    """The least error of these predictions. A few huge losses must not set it for the others."""
    low, middle, high = np.quantile(selection.targets, [0.25, 0.5, 0.75])
    return _ROUNDING * (np.abs(latents - middle) + (high - low or 1.0))


def wary_process(features: Floats, noise_share: float = 0.0) -> GaussianProcess:
    """A process that learns nothing from the runs but where they are."""
    known = features[: PROCESS.most_runs]
    return GaussianProcess(wary_noise=noise_share).fit(known, np.zeros(len(known)))
