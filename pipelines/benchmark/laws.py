"""Exact laws of the benchmark losses, as survival functions on a grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, signal, special

Array = np.ndarray


@dataclass(frozen=True)
class GridLaw:
    """P(loss > y) at ascending values y. No loss lies below the first."""

    values: Array
    survival: Array

    @classmethod
    def of(cls, law: Any, change: Callable[[Array], Array] = lambda x: x) -> "GridLaw":
        """The law of an increasing function of a SciPy distribution."""
        scores = np.linspace(-7, 11, 200_001)
        survival = special.ndtr(-scores)
        return cls(change(law.isf(survival)), survival)

    @classmethod
    def of_lattice(cls, start: float, step: float, masses: Array) -> "GridLaw":
        """From the masses of cells centred on `start`, `start + step`, ..."""
        survival = np.cumsum(masses.clip(min=0)[::-1])[::-1]
        return cls(start + step * (np.arange(len(masses)) - 0.5), survival)

    def quantile(self, tail_probability: Any) -> Any:
        return np.interp(-np.asarray(tail_probability), -self.survival, self.values)

    def distorted_mean(self, g: Callable[[Array], Array]) -> float:
        return float(self.values[0] + integrate.trapezoid(g(self.survival.clip(0, 1)), self.values))

    def shortfall(self, tail_probability: float) -> float:
        return self.distorted_mean(lambda s: np.minimum(s / tail_probability, 1))

    def quantile_variance(self, tail_probability: float) -> float:
        """The asymptotic variance of crude Monte Carlo's quantile, times the sample size."""
        band = 0.02 * tail_probability
        gap = self.quantile(tail_probability - band) - self.quantile(tail_probability + band)
        return float(tail_probability * (1 - tail_probability) * (gap / (2 * band)) ** 2)

    def shortfall_variance(self, tail_probability: float) -> float:
        """The same for expected shortfall, from the moments of the excess over the quantile."""
        excess = (self.values - self.quantile(tail_probability)).clip(min=0)
        first, second = (integrate.trapezoid(self.survival, excess**power) for power in (1, 2))
        return float((second - first**2) / tail_probability**2)


def sum_of(cdfs: Sequence[Callable[[Array], Array]], top: float, cells: int = 2**17) -> GridLaw:
    """The law of a sum of independent non-negative terms, each rounded to a fine lattice."""
    step = top / cells
    total = np.ones(1)
    for cdf in cdfs:
        masses = np.diff(cdf(step * (np.arange(cells) + 0.5)), prepend=0.0)
        total = signal.fftconvolve(total, masses)[:cells]
    return GridLaw.of_lattice(0.0, step, total)


def walk_maximum(steps: int, drift: float) -> GridLaw:
    """The highest point of a random walk with N(drift, 1) steps, by Lindley's recursion."""
    step, cells, reach = 0.005, 30_000, 1800
    moves = special.softmax(-((step * np.arange(-reach, reach + 1) - drift) ** 2) / 2)
    masses = np.ones(1)
    for _ in range(steps):
        moved = signal.fftconvolve(masses, moves)
        masses = np.append(moved[: reach + 1].sum(), moved[reach + 1 : reach + cells])
    return GridLaw.of_lattice(0.0, step, masses)
