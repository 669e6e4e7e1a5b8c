"""Scrambled Sobol normals, and the scaled normal that reaches regions which no run has met."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from surrogate_is.utils.checks import Floats

# The spacing of SciPy's Sobol points.
_CELL = 2.0**-30
# A surprise that matters to a mild level may still lie this many normal scores out.
LEAST_REACH = 2.5


def sobol_normals(n: int, dimension: int, rng: np.random.Generator) -> Floats:
    """The first `n` points of a scrambled Sobol sequence, as standard normals."""
    corners = qmc.Sobol(dimension, rng=rng).random_base2(math.ceil(math.log2(n)))[:n]
    # On their 30-bit grid the points would stop at six deviations, and could be exactly 0.
    return special.ndtri(corners + _CELL * rng.uniform(1e-6, 1 - 1e-6, dimension))


def normal_score(tail_probability: float) -> float:
    """The standard normal quantile with this probability above it, kept between 0 and 6.4."""
    return float(-special.ndtri(np.clip(tail_probability, 1e-10, 0.5)))


@dataclass(frozen=True)
class ScaledNormal:
    """Independent normals with a standard deviation above 1."""

    dimension: int
    scale: float

    @classmethod
    def reaching(cls, dimension: int, score: float) -> "ScaledNormal":
        """Wide enough that a typical point is as far out as one with this normal score is."""
        score = max(score, LEAST_REACH)
        # Among few inputs, half as wide will do: a twentieth of the points then lie beyond it.
        return cls(dimension, min(math.sqrt(1 + score**2 / dimension), max(2.0, score / 2)))

    def log_ratio(self, points: Floats) -> Floats:
        """The log of its density over the standard normal's."""
        squares = np.einsum("ij,ij->i", points, points).astype(float)
        return (1 - self.scale**-2) * squares / 2 - self.dimension * math.log(self.scale)

    def blend_log_ratio(self, points: Floats, share: float) -> Floats:
        """The same for a blend with the standard normal, in which this law has `share`."""
        return np.logaddexp(math.log1p(-share), math.log(share) + self.log_ratio(points))

    def draw_blend(self, n: int, share: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Sobol points from that blend, and unbiased weights for the standard normal."""
        wide = min(round(n * share), n - 1)
        points = sobol_normals(n, self.dimension, rng)
        if not wide:
            return points, np.full(n, 1 / n)
        points[:wide] *= self.scale
        return points, np.exp(-self.blend_log_ratio(points, wide / n)) / n
