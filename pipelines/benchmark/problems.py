"""Benchmark problems of many shapes. Each loss has a law that is known exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

import surrogate_is as sis
from pipelines.benchmark.laws import Array, GridLaw, sum_of, walk_maximum


@dataclass(frozen=True, eq=False)
class Problem:
    """Independent marginals, a vectorised loss, and a way to its exact law."""

    marginals: list[Any]
    loss: Callable[..., Array]
    law: Callable[[], GridLaw]
    stochastic: bool = False
    polynomial: bool = False
    hostile: bool = False
    """It tests safety and not gain, and stays out of the means."""
    reference_runs: float = np.inf
    """The size of the sample behind a law that is not exact."""

    @property
    def inputs(self) -> sis.Inputs:
        return sis.Inputs(self.marginals)

    @property
    def simulator(self) -> sis.FunctionSimulator:
        return sis.FunctionSimulator(self.loss, stochastic=self.stochastic)

    def losses(self, values: Array, rng: np.random.Generator) -> Array:
        seeds = {"seed": rng.integers(2**31, size=len(values))} if self.stochastic else {}
        return self.loss(values, **seeds)


def normals(count: int) -> list[Any]:
    return [stats.norm()] * count


def turned(x: Array) -> Array:
    """The same independent normals along other axes, so that no input acts alone."""
    return x @ stats.ortho_group.rvs(x.shape[1], random_state=0)


def noise(seed: Array) -> Array:
    return np.array([np.random.default_rng(one).standard_normal() for one in seed.tolist()])


def on_grid(survival: Callable[[Array], Array], low: float, high: float) -> GridLaw:
    values = np.linspace(low, high, 100_001)
    return GridLaw(values, survival(values))


STRIKES = np.linspace(0.3, 1.3, 6)


def options_law() -> GridLaw:
    return sum_of([lambda y, k=k: 1 - 2 * special.ndtr(-y - k) for k in STRIKES], top=30)


MEANS, DEVIATIONS = np.array([2, 1.2, 0.5, -0.3, -1.5]), np.array([0.6, 0.9, 1.1, 1.4, 1.7])


def maxima_law() -> GridLaw:
    return on_grid(lambda y: 1 - special.ndtr((y[:, None] - MEANS) / DEVIATIONS).prod(1), -2, 14)


CLAIMS = [stats.lognorm(0.6 + 0.08 * line) for line in range(6)]


def retained(claims: Array) -> Array:
    """Each claim after a layer of 6 in excess of 3, of which 80% is ceded."""
    return (claims - 0.8 * (claims - 3).clip(0, 6)).sum(axis=1)


def layers_law() -> GridLaw:
    def gross(net: Array) -> Array:
        return net + 4 * (net - 3).clip(0, 1.2)

    return sum_of([lambda y, c=c: c.cdf(gross(y)) for c in CLAIMS], top=1500, cells=2**20)


def counts_law() -> GridLaw:
    """Given both counts the loss is normal."""
    first, second = (axis.ravel() for axis in np.mgrid[:30, :9])
    masses = stats.poisson.pmf(first, 3) * stats.binom.pmf(second, 8, 0.1)
    means, deviations = first + 3 * second, np.hypot(0.3 * first, 1)
    return on_grid(lambda y: special.ndtr((means - y[:, None]) / deviations) @ masses, -8, 70)


def interactions_law() -> GridLaw:
    """Two products of normals add up to a Laplace variable, and this is the sum of two of those."""

    def survival(y: Array) -> Array:
        beyond = (2 + np.abs(y)) * np.exp(-np.abs(y)) / 4
        return np.where(y > 0, beyond, 1 - beyond)

    return on_grid(survival, -30, 40)


def interactions(x: Array) -> Array:
    z = turned(x)
    return (z[:, :4] * z[:, 4:]).sum(axis=1)


def capped_product(x: Array) -> Array:
    z = turned(x)
    return np.exp(0.4 * z[:, 0]) * np.maximum(z[:, 1], z[:, 2] - 0.3).clip(min=0)


def capped_product_law() -> GridLaw:
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)

    def survival(y: Array) -> Array:
        level = y[:, None] * np.exp(-0.4 * nodes)
        return (1 - special.ndtr(level) * special.ndtr(level + 0.3)) @ weights / weights.sum()

    return on_grid(survival, 0, 80)


def trigger_law() -> GridLaw:
    chance = special.ndtr(-2.8)
    return on_grid(
        lambda y: (1 - chance) * special.ndtr(-y / 2) + chance * special.ndtr((8 - y) / 2), -14, 24
    )


PROBLEMS = {
    "linear": Problem(
        normals(4), lambda x: x.sum(axis=1), lambda: GridLaw.of(stats.norm(0, 2)), polynomial=True
    ),
    "quadratic": Problem(
        normals(6), lambda x: (x**2).sum(axis=1), lambda: GridLaw.of(stats.chi2(6)), polynomial=True
    ),
    "gamma_sum": Problem(
        [stats.gamma(2)] * 12,
        lambda x: x.sum(axis=1),
        lambda: GridLaw.of(stats.gamma(24)),
        polynomial=True,
    ),
    "pareto": Problem(
        normals(3),
        lambda x: special.ndtr(-turned(x)[:, 0]) ** -0.4,
        lambda: GridLaw.of(stats.pareto(2.5)),
    ),
    "options": Problem(
        normals(6), lambda x: (np.abs(turned(x)) - STRIKES).clip(min=0).sum(axis=1), options_law
    ),
    "maxima": Problem(
        normals(10), lambda x: (MEANS + DEVIATIONS * turned(x)[:, :5]).max(axis=1), maxima_law
    ),
    "layers": Problem(CLAIMS, retained, layers_law),
    "path": Problem(
        normals(250),
        lambda x: (x - 0.05).cumsum(axis=1).max(axis=1).clip(min=0),
        lambda: walk_maximum(250, -0.05),
    ),
    "counts": Problem(
        [stats.poisson(3), stats.binom(8, 0.1), *normals(2)],
        lambda x: x[:, 0] * (1 + 0.3 * x[:, 2]) + 3 * x[:, 1] + x[:, 3],
        counts_law,
        polynomial=True,
    ),
    "interactions": Problem(normals(8), interactions, interactions_law, polynomial=True),
    "capped_product": Problem(normals(12), capped_product, capped_product_law),
    "growing_noise": Problem(
        normals(9),
        lambda x, seed: np.exp(0.2 * x.sum(axis=1) + 0.15 * noise(seed)),
        lambda: GridLaw.of(stats.lognorm(np.hypot(0.6, 0.15))),
        stochastic=True,
    ),
    "trigger": Problem(
        normals(5),
        lambda x: x[:, :4].sum(axis=1) + 8 * (x[:, 4] > 2.8),
        trigger_law,
        hostile=True,
    ),
    "pure_noise": Problem(
        normals(3),
        lambda x, seed: noise(seed),
        lambda: GridLaw.of(stats.norm()),
        stochastic=True,
        hostile=True,
    ),
}
