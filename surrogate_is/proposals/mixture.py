"""A mixture of normals fitted to the chains, from which a pool is drawn with exact weights."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.mixture import GaussianMixture

from surrogate_is.proposals.normals import ScaledNormal, sobol_normals
from surrogate_is.proposals.pool import GROUPS, Pool
from surrogate_is.proposals.tilting import Latent, resample
from surrogate_is.utils.checks import Floats, Integers

# Components take whole blocks of a Sobol sequence, which are evenly spread on their own.
_BLOCKS = 64
# The standard and the scaled normal each take so many, which bounds the weights.
_DEFENSIVE_BLOCKS = 4
# Along further axes Sobol points are hardly more even than random ones.
_MOST_SOBOL_AXES = 24
# For one tail region, a few, or a shell.
_COMPONENTS = (1, 4, 12)
# The fit takes one point in this many, within these limits.
_POINTS_PER_FITTED = 10
_FITTING_POINTS = (1000, 3000)
# Below a variance of one half, the density ratio would have no finite variance.
_LEAST_VARIANCE = 0.6


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """Normals shifted and shaped along the first few `axes`, beside the standard and scaled ones.

    Attributes
    ----------
    axes : ndarray of shape (dimension, k)
        Orthonormal directions, those that matter most first, where Sobol points are most even.
    means : ndarray of shape (components, r)
    roots : ndarray of shape (components, r, r)
        Square roots of the covariances.
    blocks : ndarray of shape (components,)
        Each component's share of the draws, in 64ths.
    """

    axes: Floats
    means: Floats
    roots: Floats
    blocks: Integers
    scaled_normal: ScaledNormal

    def log_ratio(self, points: Floats) -> Floats:
        """The log of the mixture's density over the standard normal's."""
        along = (points @ self.axes[:, : self.means.shape[1]].astype(points.dtype)).T
        nominal = np.einsum("ij,ij->j", along, along)
        logs = [np.zeros(len(points)), self.scaled_normal.log_ratio(points)]
        for mean, root in zip(self.means, self.roots, strict=True):
            centred = along - mean[:, None].astype(along.dtype)
            unit = np.linalg.inv(root).astype(along.dtype) @ centred
            squares = np.einsum("ij,ij->j", unit, unit)
            logs.append((nominal - squares) / 2 - np.linalg.slogdet(root)[1])
        stacked = np.array(logs, np.float32)
        largest = stacked.max(axis=0)
        shares = np.append([_DEFENSIVE_BLOCKS] * 2, self.blocks) / _BLOCKS
        return largest + np.log(shares @ np.exp((stacked - largest).clip(min=-60)))

    def draw_pool(self, predictors: Sequence[Latent], size: int, rng: np.random.Generator) -> Pool:
        """At most `size` points. Each group has a power of two, and a predictor of its own."""
        n = 2 ** max(int(np.log2(size / GROUPS)), 8)
        points = np.empty((GROUPS, n, len(self.axes)), np.float32)
        latents, weights = np.empty((2, GROUPS, n))
        for group, latent in enumerate(predictors):
            points[group] = self._draw(n, rng)
            latents[group] = latent(points[group])
            weights[group] = np.exp(-self.log_ratio(points[group])) / n
        return Pool(points, latents, weights)

    def _draw(self, n: int, rng: np.random.Generator) -> Floats:
        (dimension, k), shaped = self.axes.shape, self.means.shape[1]
        along = sobol_normals(n, k, rng)
        *parts, _ = np.split(along, np.cumsum(self.blocks) * (n // _BLOCKS))
        for part, mean, root in zip(parts, self.means, self.roots, strict=True):
            part[:, :shaped] = mean + part[:, :shaped] @ root.T
        axes = self.axes.astype(np.float32)
        points = along.astype(np.float32) @ axes.T
        if k < dimension:
            across = rng.standard_normal((n, dimension), dtype=np.float32)
            points += across - across @ axes @ axes.T
        points[-_DEFENSIVE_BLOCKS * (n // _BLOCKS) :] *= self.scaled_normal.scale
        return points


def fit_mixture(
    pool: Pool, wanted: Floats, scaled_normal: ScaledNormal, rng: np.random.Generator
) -> NormalMixture:
    """Fit the pool's points under the probabilities `wanted`.

    Half of the groups fit each number of components, and the other half judge it by the second
    moment of the weights that it would give.
    """
    points = pool.flat_points
    axes, shaped = _principal_axes(points, wanted)
    half = len(points) // 2
    count = int(np.clip(len(points) // _POINTS_PER_FITTED, *_FITTING_POINTS))
    fitting = points[resample(wanted[:half], count, rng)] @ axes[:, :shaped]
    judges = half + resample(wanted[half:], count, rng)
    log_wanted_ratio = np.log(wanted[judges] / pool.masses[judges])

    def fitted(components: int) -> NormalMixture:
        model = GaussianMixture(
            components,
            reg_covar=0.1,
            max_iter=10,
            tol=0.01,
            init_params="k-means++",
            random_state=int(rng.integers(2**31)),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Any fit gives exact weights, converged or not.
            model.fit(fitting)
        variances, directions = np.linalg.eigh(model.covariances_)
        roots = directions * np.sqrt(variances.clip(min=_LEAST_VARIANCE))[:, None, :]
        roots = roots @ directions.transpose(0, 2, 1)
        spare = _BLOCKS - 2 * _DEFENSIVE_BLOCKS - components
        blocks = 1 + np.diff(np.round(np.cumsum(model.weights_) * spare), prepend=0).astype(int)
        return NormalMixture(axes, model.means_, roots, blocks, scaled_normal)

    def second_moment(mixture: NormalMixture) -> float:
        ratios = np.exp(log_wanted_ratio - mixture.log_ratio(points[judges]))
        # More components cut the Sobol sequence into shorter, less even pieces.
        return float(ratios.mean() * len(mixture.blocks) ** 0.15)

    return min(map(fitted, _COMPONENTS), key=second_moment)


def _principal_axes(points: Floats, probabilities: Floats) -> tuple[Floats, int]:
    """Directions by how far the second moment is from 1, and how many differ beyond chance."""
    dimension = points.shape[1]
    # Successive draws of a chain are alike, so they count for about half.
    noise = np.sqrt(2 * dimension * (probabilities @ probabilities))
    scaled = points * np.sqrt(probabilities, dtype=np.float32)[:, None]
    moments, axes = np.linalg.eigh((scaled.T @ scaled).astype(float))
    excess = np.abs(np.sqrt(moments.clip(min=0)) - 1)
    axes = axes[:, np.argsort(-excess)[:_MOST_SOBOL_AXES]]
    shaped = int(np.clip(np.count_nonzero(excess > 1.5 * noise + 0.03), 1, _MOST_SOBOL_AXES))
    mean = probabilities @ points
    if np.linalg.norm(mean) > 0.5 + 2 * noise:
        # The mean is known better than any eigenvector, above all among many inputs.
        axes = np.linalg.qr(np.column_stack([mean, axes]))[0][:, :_MOST_SOBOL_AXES]
    return axes, shaped
