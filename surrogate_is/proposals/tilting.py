"""The exponentially tilted mixture, built rung by rung and sampled by MCMC."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from surrogate_is.proposals.mcmc import run_chains
from surrogate_is.proposals.normalising_constants import solve_constants
from surrogate_is.proposals.normals import ScaledNormal
from surrogate_is.proposals.pool import GROUPS, Pool
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats

Latent = Callable[[Floats], Floats]

# Past the normal score of the deepest level that a measure may have.
_HIGHEST_TILT = 7
WALKERS = 96
"""In each group. So many predictions at once make emcee's own time small beside theirs."""
# Draws per walker: enough to place the next rung, and twice that for the rung with no chains.
_PILOT_DRAWS, _BASE_DRAWS = 3, 6
# The scaled normal's share of the untilted rung, which finds far regions for chains to start in.
_WIDE_SHARE = 0.5
# A tilt stops growing this many normal scores past its centre, where the rungs below end.
_SCORE_REACH = 2.0


@dataclass(frozen=True, eq=False)
class Tilt:
    """The potential theta * z, where z is the prediction's normal score, held within its table.

    Since z is bounded, the tilted law exists even if the loss has no moment generating function.
    """

    theta: float
    latents: Floats
    scores: Floats

    @classmethod
    def from_pool(cls, theta: float, pool: Pool) -> "Tilt":
        scores = np.arange(-2, theta + _SCORE_REACH, 0.25)
        latents, plateau = np.unique(pool.latent_at(scores), return_inverse=True)
        # A plateau of the surrogate takes the score at the middle of its probability.
        masses = np.bincount(plateau, np.exp(-(scores**2) / 2))
        return cls(theta, latents, np.bincount(plateau, scores * np.exp(-(scores**2) / 2)) / masses)

    def __call__(self, latents: Floats) -> Floats:
        return self.theta * np.interp(latents, self.latents, self.scores)


@dataclass(frozen=True, eq=False)
class TiltedMixture:
    """Laws proportional to exp(theta * z(u)) phi(u), with draws from them all as one pool.

    Attributes
    ----------
    thetas : ndarray of shape (k,)
        The first is 0: the inputs' own law, blended with a scaled normal.
    log_constants : ndarray of shape (groups, k)
        The log normalising constants, as each independent group of chains finds them.
    acceptance : list of float
        The chains' acceptance rate under each positive tilt.
    """

    latent: Latent
    scaled_normal: ScaledNormal
    walkers: int
    tilts: list[Tilt]
    counts: list[int]
    pool: Pool
    log_constants: Floats
    acceptance: list[float]

    @classmethod
    def base(
        cls,
        latent: Latent,
        scaled_normal: ScaledNormal,
        walkers: int,
        draws: int,
        rng: np.random.Generator,
    ) -> "TiltedMixture":
        """The untilted rung, which needs no chains."""
        n = walkers * draws
        points = rng.standard_normal((GROUPS, n, scaled_normal.dimension), dtype=np.float32)
        points[:, : round(n * _WIDE_SHARE)] *= scaled_normal.scale
        flat = points.reshape(GROUPS * n, -1)
        weights = np.exp(-scaled_normal.blend_log_ratio(flat, _WIDE_SHARE)) / n
        pool = Pool(points, latent(flat).reshape(GROUPS, n), weights.reshape(GROUPS, n))
        return cls(latent, scaled_normal, walkers, [], [n], pool, np.zeros((GROUPS, 1)), [])

    @property
    def thetas(self) -> Floats:
        return np.array([0.0, *(tilt.theta for tilt in self.tilts)])

    def disagreement(self, score: float) -> float:
        """How far the groups differ on the log constant of the rung nearest to `score`."""
        return float(self.log_constants[:, np.abs(self.thetas - score).argmin()].std(ddof=1))

    def with_rung(
        self, tilt: Tilt, draws: int, burn_in: int, rng: np.random.Generator
    ) -> "TiltedMixture":
        """Sample one more law, and solve all the constants again."""
        pool = self.pool
        tilted = np.log(pool.weights.clip(min=TINY)) + tilt(pool.latents)
        # Resampling the rungs below starts every mode with its right share of the walkers.
        starts = [
            points[resample(special.softmax(logs), self.walkers, rng)]
            for points, logs in zip(pool.points, tilted, strict=True)
        ]
        chains, acceptance = run_chains(
            lambda points: tilt(self.latent(points)),
            np.vstack(starts),
            rng,
            step=min(1.8 / (1 + tilt.theta), 1.0),
            burn_in=burn_in,
            draws=draws,
            thin=2,
        )
        fresh = chains.reshape(GROUPS, self.walkers * draws, -1)
        fresh_latents = self.latent(fresh.reshape(-1, fresh.shape[2])).reshape(GROUPS, -1)
        points = np.hstack([pool.points, fresh])
        latents = np.hstack([pool.latents, fresh_latents])
        tilts, counts = [*self.tilts, tilt], [*self.counts, self.walkers * draws]
        guesses = np.column_stack([self.log_constants, special.logsumexp(tilted, axis=1)])
        solved = [
            solve_constants(self._potentials(tilts, *group), np.array(counts, float), guess)
            for *group, guess in zip(points, latents, guesses, strict=True)
        ]
        log_constants, weights = map(np.array, zip(*solved, strict=True))
        return TiltedMixture(
            self.latent,
            self.scaled_normal,
            self.walkers,
            tilts,
            counts,
            Pool(points, latents, weights),
            log_constants,
            [*self.acceptance, acceptance],
        )

    def shares(self, wanted: Floats) -> Floats:
        """The blend of the rungs that comes closest to the probabilities `wanted` of the pool."""
        potentials = self._potentials(self.tilts, self.pool.flat_points, self.pool.latents.ravel())
        densities = special.softmax(potentials - self.log_constants.mean(axis=0)[:, None], axis=0)
        shares = np.full(len(densities), 1 / len(densities))
        for _ in range(10):
            shares = shares * (densities @ (wanted / (shares @ densities)))
        # Every rung keeps some draws, since the constants are solved through their overlap.
        return 0.7 * shares + 0.3 / len(shares)

    def resampled(self, shares: Sequence[float], size: int, rng: np.random.Generator) -> Pool:
        """A fresh pool of about `size` draws from the same rungs, by longer chains."""
        draws = [max(round(share * size / (GROUPS * WALKERS)), _BASE_DRAWS) for share in shares]
        mixture = self.base(self.latent, self.scaled_normal, WALKERS, draws[0], rng)
        for tilt, count in zip(self.tilts, draws[1:], strict=True):
            mixture = mixture.with_rung(tilt, count, 10, rng)
        return mixture.pool

    def _potentials(self, tilts: list[Tilt], points: Floats, latents: Floats) -> Floats:
        base = self.scaled_normal.blend_log_ratio(points, _WIDE_SHARE)
        return np.array([base, *(tilt(latents) for tilt in tilts)])


def build_tilted_mixture(
    latent: Latent,
    scaled_normal: ScaledNormal,
    is_high_enough: Callable[[Pool, float], bool],
    rng: np.random.Generator,
    walkers: int = WALKERS,
) -> TiltedMixture:
    """Add the laws exp(theta z(u)) phi(u) for theta = 1, 2, ..., each with z from those below.

    `latent` maps points of shape (m, dimension) to m predictions. Tilting by a surrogate follows
    Bettels and Weber (arXiv 2408.02401).
    """
    mixture = TiltedMixture.base(
        latent, scaled_normal, walkers, _BASE_DRAWS * WALKERS // walkers, rng
    )
    for theta in range(1, _HIGHEST_TILT + 1):
        mixture = mixture.with_rung(Tilt.from_pool(theta, mixture.pool), _PILOT_DRAWS, 3, rng)
        if is_high_enough(mixture.pool, theta):
            break
    return mixture


def resample(probabilities: Floats, n: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling."""
    edges = np.cumsum(probabilities)
    return np.searchsorted(edges[:-1], (rng.random() + np.arange(n)) / n * edges[-1])
