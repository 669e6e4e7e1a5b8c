"""A small neural network, trained by Levenberg-Marquardt."""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator, RegressorMixin

from surrogate_is.utils.arrays import by_blocks
from surrogate_is.utils.checks import Floats

# The weights need a few steps to settle under each new penalty.
_STEPS_BETWEEN_PENALTY_UPDATES = 4
# The layers of this many runs stay in the processor's cache.
_BLOCK = 2048


class Network(RegressorMixin, BaseEstimator):
    """A layer of smooth hinges, and a smooth maximum of linear functions of it and the inputs.

    Both learn how sharp to be. On a few hundred runs, second-order steps fit kinks and maxima far
    more closely than `MLPRegressor` does in the same time. Each input and layer has its own weight
    penalty, set from the data by MacKay's evidence rule, so noise and idle inputs need no tuning.
    """

    def __init__(
        self, hinges: int = 16, pieces: int = 0, steps: int = 48, random_state: int | None = None
    ) -> None:
        self.hinges = hinges
        self.pieces = pieces
        self.steps = steps
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        weights, groups = self._initial_weights(X.shape[1])
        X, y = _with_ones(X), y.astype(np.float32)
        scale = np.ones_like(y) if sample_weight is None else np.sqrt(sample_weight, dtype=y.dtype)
        penalty, damping = np.full(len(weights), 0.02), 1.0

        def misses_of(trial: Floats) -> Floats:
            return scale * (y - self._forward(X, trial).output)

        misses, history = misses_of(weights), []
        for step in range(1, self.steps + 1):
            history.append(misses @ misses)
            if step > 16 and history[-1] > 0.95 * history[-9]:
                break
            jacobian = self._jacobian(X, weights, scale)
            curvature = jacobian @ jacobian.T
            # Below this, single-precision rounding could make the curvature indefinite.
            least = 2e-6 * curvature.diagonal() + 1e-8
            if step % _STEPS_BETWEEN_PENALTY_UPDATES == 0:
                penalty = _evidence_penalty(curvature, penalty, least, weights, groups, misses)
            penalty[-2:] = 1e-5
            descent = jacobian @ misses - penalty * weights
            cost = misses @ misses + penalty @ weights**2
            for _ in range(8):
                root, failed = _cholesky(curvature, penalty + damping + least)
                if not failed:
                    trial = weights + linalg.lapack.spotrs(root, descent, lower=True)[0]
                    trial_misses = misses_of(trial)
                    if trial_misses @ trial_misses + penalty @ trial**2 < cost:
                        weights, misses, damping = trial, trial_misses, damping / 2
                        break
                damping = 4 * damping + 1e-6
            else:
                break
        self.weights_ = weights
        return self

    def predict(self, X: Floats) -> Floats:
        return by_blocks(
            lambda block: self._forward(_with_ones(block), self.weights_).output, X, size=_BLOCK
        )

    def _initial_weights(self, d: int) -> tuple[Floats, np.ndarray]:
        """Random weights as one vector, and the penalty group of each."""
        rng, hinges = np.random.default_rng(self.random_state), self.hinges
        width = hinges + d + 1
        weights = [
            rng.normal(0, d**-0.5, d * hinges),
            rng.normal(0, 1.0, hinges),
            rng.normal(0, 0.5 * width**-0.5, width * self.pieces),
            rng.normal(0, 0.05, width),
            np.log([0.5, 0.25]),
        ]
        readers = np.array([hinges, d, 1])
        sizes = [*[hinges] * (d + 1), *(readers * self.pieces), *readers, 2]
        return np.concatenate(weights), np.repeat(np.arange(len(sizes)), sizes)

    def _layers(self, rows: int, weights: Floats) -> "_Layers":
        weights, width = weights.astype(np.float32), self.hinges + rows
        middle = rows * self.hinges
        return _Layers(
            weights[:middle].reshape(rows, self.hinges),
            weights[middle : -width - 2].reshape(width, self.pieces),
            weights[-width - 2 : -2],
            *np.exp(weights[-2:].clip(-6, 2)),
        )

    def _forward(self, X: Floats, weights: Floats) -> "_Pass":
        layers = self._layers(len(X), weights)
        sums = layers.hinges.T @ X
        roots = np.sqrt(sums * sums + layers.softness**2)
        features = np.vstack([(sums + roots) / 2, X])
        output, pieces = layers.output @ features, layers.pieces.T @ features
        if not self.pieces:
            return _Pass(output, roots, features, pieces, pieces)
        largest = pieces.max(axis=0)
        # Subnormal numbers, which a lower limit would bring, slow every later product.
        odds = np.exp(np.maximum((pieces - largest) / layers.temperature, -15))
        totals = odds.sum(axis=0)
        maximum = largest + layers.temperature * np.log(totals)
        return _Pass(output + maximum, roots, features, odds / totals, maximum - pieces)

    def _jacobian(self, X: Floats, weights: Floats, scale: Floats) -> Floats:
        """Of shape (weights, runs)."""
        layers, n = self._layers(len(X), weights), X.shape[1]
        _, roots, features, shares, deficits = self._forward(X, weights)
        shares, hinges = scale * shares, self.hinges
        pull = (layers.output[:hinges, None] * scale + layers.pieces[:hinges] @ shares) / roots
        return np.vstack(
            [
                (X[:, None] * (pull * features[:hinges])).reshape(-1, n),
                (features[:, None] * shares).reshape(-1, n),
                scale * features,
                pull.sum(axis=0) * layers.softness**2 / 2,
                (shares * deficits).sum(axis=0),
            ]
        )


class _Layers(NamedTuple):
    hinges: Floats
    pieces: Floats
    output: Floats
    softness: float
    temperature: float


class _Pass(NamedTuple):
    """The output, and what its derivatives reuse. Runs lie along the last axis."""

    output: Floats
    roots: Floats
    features: Floats
    shares: Floats
    deficits: Floats


def _with_ones(X: Floats) -> Floats:
    return np.vstack([X.T.clip(-1e6, 1e6), np.ones(len(X))], dtype=np.float32)


def _cholesky(curvature: Floats, diagonal: Floats) -> tuple[Floats, int]:
    matrix = curvature.copy()
    matrix[np.diag_indices_from(matrix)] += diagonal
    return linalg.lapack.spotrf(matrix.T, lower=True, overwrite_a=True)


def _evidence_penalty(
    curvature: Floats,
    penalty: Floats,
    least: Floats,
    weights: Floats,
    groups: np.ndarray,
    misses: Floats,
) -> Floats:
    """For each group, the noise variance over the variance of the weights that the data fix."""
    root, failed = _cholesky(curvature, penalty + least)
    if failed:
        return penalty
    inverse_root = linalg.lapack.strtri(root, lower=True, overwrite_c=True)[0]
    fixed = (1 - (penalty + least) * (inverse_root**2).sum(axis=0)).clip(min=0)
    noise = misses @ misses / max(len(misses) - fixed.sum(), 1.0)
    wanted = noise * (np.bincount(groups, fixed) + 0.1) / (np.bincount(groups, weights**2) + 1e-3)
    return wanted[groups].clip(penalty / 10, penalty * 10)
