"""Twenty-six failure probabilities that other people chose, to check ours against.

The formulas, input laws and probabilities come from otbenchmark, the OpenTURNS project's collection
of test problems. Those named RP were set in TNO's black-box reliability challenge. A probability is
otbenchmark's count over about 1e9 runs, unless a formula or quadrature gives it: those are RP54,
RP110, R-S and every one under 1e-6.

The numbers in each problem define it, and none is ours to tune.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

import surrogate_is as sis
from pipelines.benchmark.laws import Array
from pipelines.benchmark.problems import normals

# A count over 1e9 runs is itself this uncertain, relatively, at a probability of 1e-4.
REFERENCE_ERROR = 0.003

Formula = Callable[..., Array]


@dataclass(frozen=True, eq=False)
class LimitState:
    """A safety margin in independent inputs, and the probability that it is negative."""

    formula: Formula
    """It takes one array for each input."""
    marginals: list[Any]
    probability: float

    @property
    def inputs(self) -> sis.Inputs:
        return sis.Inputs(self.marginals)

    def margins(self, values: Array) -> Array:
        """The margin at each row."""
        return self.formula(*np.transpose(values))


LIMIT_STATES: dict[str, LimitState] = {}


def _problem(name: str, marginals: list[Any], probability: float) -> Callable[[Formula], Formula]:
    def register(formula: Formula) -> Formula:
        LIMIT_STATES[name] = LimitState(formula, marginals, float(probability))
        return formula

    return register


def _lognormal(mean: float, variation: float) -> Any:
    """By its mean and coefficient of variation."""
    mean_over_median = math.hypot(1, variation)
    return stats.lognorm(math.sqrt(2 * math.log(mean_over_median)), scale=mean / mean_over_median)


def _gumbel(mean: float, deviation: float) -> Any:
    scale = deviation / stats.gumbel_r.std()
    return stats.gumbel_r(mean - scale * stats.gumbel_r.mean(), scale)


def _series(*margins: Array) -> Array:
    """A system that fails with its first part."""
    return np.min(margins, axis=0)


def _parallel(*margins: Array) -> Array:
    """A system that fails only with its last part."""
    return np.max(margins, axis=0)


def _diagonals(x1: Array, x2: Array) -> tuple[Array, Array]:
    """The coordinates along the line x1 = x2, and across it."""
    return (x1 + x2) / math.sqrt(2), (x1 - x2) / math.sqrt(2)


@_problem("RP8", [_lognormal(120, 0.1)] * 4 + [_lognormal(50, 0.2), _lognormal(40, 0.2)], 7.908e-4)
def _lognormal_plane(x1: Array, x2: Array, x3: Array, x4: Array, x5: Array, x6: Array) -> Array:
    return x1 + 2 * (x2 + x3) + x4 - 5 * (x5 + x6)


@_problem(
    "RP14",
    [
        stats.uniform(70, 10),
        stats.norm(39, 0.1),
        _gumbel(1500, 350),
        stats.norm(400, 0.1),
        stats.norm(250_000, 35_000),
    ],
    7.709e-4,
)
def _shaft(strength: Array, diameter: Array, force: Array, span: Array, torque: Array) -> Array:
    moment = np.sqrt((force * span / 4) ** 2 + torque**2)
    return strength - moment / (math.pi * diameter**3 / 32)


@_problem("RP22", normals(2), 4.2074e-3)
def _parabola(x1: Array, x2: Array) -> Array:
    along, across = _diagonals(x1, x2)
    return 2.5 - along + 0.2 * across**2


@_problem("RP24", [stats.norm(10, 3)] * 2, 2.8608e-3)
def _quartic(x1: Array, x2: Array) -> Array:
    return 2.5 + 0.2357 * (x2 - x1) + 0.00463 * (x1 + x2 - 20) ** 4


@_problem("RP25", normals(2), 4.176e-5)
def _corner(x1: Array, x2: Array) -> Array:
    return _parallel(x1**2 + 8 * (2 - x2), x2 + 16 * (2 - x1))


@_problem("RP28", [stats.norm(78_064, 11_710), stats.norm(0.0104, 0.00156)], 1.4531e-7)
def _small_product(x1: Array, x2: Array) -> Array:
    return x1 * x2 - 146.14


@_problem("RP31", normals(2), 3.2276e-3)
def _narrow_quartic(x1: Array, x2: Array) -> Array:
    return 2 + (4 * x1) ** 4 - x2


@_problem("RP33", normals(3), 2.5748e-3)
def _two_planes(x1: Array, x2: Array, x3: Array) -> Array:
    return _series(math.sqrt(27) - (x1 + x2 + x3), 3 - x3)


@_problem("RP35", normals(2), 3.4790e-3)
def _bump_and_hyperbola(x1: Array, x2: Array) -> Array:
    return _series(2 + np.exp(-(x1**2) / 10) + (x1 / 5) ** 4 - x2, 4.5 - x1 * x2)


@_problem(
    "RP38",
    [stats.norm(mean, 0.1 * mean) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)],
    8.0593e-3,
)
def _rational(x1: Array, x2: Array, x3: Array, x4: Array, x5: Array, x6: Array, x7: Array) -> Array:
    shared = x4 + x6 * (1 + 2 * x7)
    factor = 1 / x5 + 4 * (x4 - x6 * x7**2) / (x4 * shared)
    return 155_900 - x1 / 2 * (x2 / x3) ** 3 * factor


@_problem("RP53", [stats.norm(1.5), stats.norm(2.5)], 3.1320e-2)
def _wave(x1: Array, x2: Array) -> Array:
    return 2 + np.sin(5 * x1 / 2) + (1 - x2) * (4 + x1**2) / 20


@_problem("RP54", [stats.expon()] * 20, special.gammainc(20, 8.951))
def _exponential_sum(*x: Array) -> Array:
    return np.sum(x, axis=0) - 8.951


@_problem("RP55", [stats.uniform(-1, 2)] * 2, 0.56003)
def _stripes(x1: Array, x2: Array) -> Array:
    apart = abs(x1 - x2)
    return _series(0.2 - apart / math.sqrt(2) + 0.6 * apart**4, math.sqrt(12.5) - 2.2 - apart)


@_problem("RP57", normals(2), 2.8228e-2)
def _wedge_and_disc(x1: Array, x2: Array) -> Array:
    wedge = _parallel(3 - x1**2 + x2**3, 2 - x1 - 8 * x2)
    return _series(wedge, (x1 + 3) ** 2 + (x2 + 3) ** 2 - 4)


@_problem(
    "RP60",
    [_lognormal(mean, 0.1) for mean in (2200, 2100, 2300, 2000)] + [_lognormal(1200, 0.4)],
    4.4836e-2,
)
def _nested_system(r1: Array, r2: Array, r3: Array, r4: Array, load: Array) -> Array:
    under_half = _series(r2, r3, r4) - load / 2
    under_all = _parallel(_series(r2, r3), r4) - load
    return _series(r1 - load, _parallel(under_half, under_all))


@_problem("RP63", normals(100), 3.772e-4)
def _paraboloid(first: Array, *others: Array) -> Array:
    return np.sum(np.square(others), axis=0) / 10 - first - 4.5


@_problem("RP75", normals(2), 9.8184e-3)
def _two_lobes(x1: Array, x2: Array) -> Array:
    return 3 - x1 * x2


@_problem("RP77", [stats.norm(10, 0.5), stats.norm(), stats.norm(4)], 2.6908e-7)
def _step(x1: Array, x2: Array, x3: Array) -> Array:
    return np.where(x3 > 5, x3, x1 - x3) - x2


@_problem("RP89", normals(2), 5.4698e-3)
def _parabola_and_line(x1: Array, x2: Array) -> Array:
    return _series(8 - x1**2, 6 - 0.2 * x1) - x2


@_problem(
    "RP91",
    [
        stats.norm(0.07433, 0.005),
        stats.norm(0.1, 0.01),
        stats.norm(13, 60),
        stats.norm(4751, 48),
        stats.norm(-684, 11),
    ],
    6.998e-4,
)
def _quadratic_and_stresses(x1: Array, x2: Array, x3: Array, x4: Array, x5: Array) -> Array:
    quadratic = (
        0.847
        + x2 * (0.96 + 0.077 * x2 - x3 - 0.106 * x4)
        + x3 * (0.986 + 0.11 * (x3 - x4))
        + x4 * (x4 / 54 - 0.216)
    )
    capacity, von_mises = 84_000 * x1, np.sqrt(x3**2 - x3 * x4 + x4**2 + 3 * x5**2)
    return _series(quadratic, capacity / von_mises - 1, capacity / abs(x4) - 1)


@_problem("RP107", normals(10), special.ndtr(-5))
def _far_plane(*x: Array) -> Array:
    return math.sqrt(250) - np.sum(x, axis=0)


@_problem("RP110", normals(2), 3.196e-5)
def _hidden_branch(x1: Array, x2: Array) -> Array:
    # Near the origin the second part is the steeper, yet the first causes 99% of the failures.
    first = np.where(x1 > 3.5, 4 - x1, 0.85 - x1 / 10)
    second = np.where(x2 > 2, 0.5 - x2 / 10, 2.3 - x2)
    return _series(first, second)


@_problem("RP111", normals(2), 8.0351e-7)
def _four_lobes(x1: Array, x2: Array) -> Array:
    return 12.5 - abs(x1 * x2)


@_problem("four_branch", normals(2), 2.2250e-3)
def _four_branches(x1: Array, x2: Array) -> Array:
    along, across = _diagonals(x1, x2)
    return _series(3 + 0.2 * across**2 - abs(along), math.sqrt(2) * (3.5 - abs(across)))


@_problem("R-S", [stats.norm(4), stats.norm(2)], special.ndtr(-math.sqrt(2)))
def _line(resistance: Array, load: Array) -> Array:
    return resistance - load


@_problem("axial_beam", [_lognormal(300, 0.1), stats.norm(75_000, 5000)], 2.9198e-2)
def _beam(strength: Array, force: Array) -> Array:
    area = math.pi * 10**2
    return strength - force / area
