"""Losses of awkward shapes on uniform inputs. Their laws come from long Sobol runs."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special, stats

from pipelines.benchmark.laws import Array, GridLaw
from pipelines.benchmark.problems import Problem

# 8 million points in all. Their own error hides any gain above some tens of thousands.
_BLOCKS, _BLOCK = 32, 2**18


def long_run(loss: Callable[[Array], Array], dimension: int) -> GridLaw:
    sequence = stats.qmc.Sobol(dimension, rng=1)
    losses = np.sort(np.concatenate([loss(sequence.random(_BLOCK)) for _ in range(_BLOCKS)]))
    return GridLaw(losses, 1 - (np.arange(len(losses)) + 0.5) / len(losses))


def waves(x: Array) -> Array:
    a, b, c, d = x.T
    return np.sin(5 * a) * (1 + 3 * c**3) + 2 * np.cos(6 * b) ** 2 + a * d


def ripple(x: Array) -> Array:
    return np.cos(1 + x @ np.linspace(2.2, 0.4, 6)) * (1 + 0.5 * x[:, 0]) + 0.3 * x[:, 5]


def linkage(x: Array) -> Array:
    """The reach of three rods, each turned against the last."""
    angles = np.cumsum(4 * x[:, 3:] - 1.5, axis=1)
    return np.abs((x[:, :3] * np.exp(1j * angles)).sum(axis=1))


def kinked_product(x: Array) -> Array:
    strengths = 2.5 / np.arange(1, 8)
    return (0.2 + 4 * strengths * np.abs(x - 0.45) + np.maximum(1 - strengths, 0)).prod(axis=1)


def tent_product(x: Array) -> Array:
    return np.exp(-np.abs(x - [0.3, 0.6, 0.5, 0.8, 0.4]) @ [3, 2, 1.5, 1, 0.5])


def few_among_idle(x: Array) -> Array:
    a, b, c, d, e = x[:, [2, 7, 11, 16, 21]].T
    return 6 * a * b - 5 * b * c + 4 * (d - 0.4) ** 2 * (1 + e) + 0.02 * x.sum(axis=1)


def ratios_among_idle(x: Array) -> Array:
    a, b, c, d = x[:, [1, 5, 9, 13]].T
    return 3 * a / (0.6 + b) + 8 * (c - 0.5) ** 3 * (1 + a) + 2 * np.sin(3 * d)


def ledge(x: Array) -> Array:
    """Largest just short of two limits, past which it drops to nothing."""
    return np.exp(x @ [1.5, 1.2, 1.0, 0.7, 0.5]) * (x[:, 0] < 0.7) * (x[:, 1] < 0.8)


def knock_out(x: Array) -> Array:
    """Calls that lapse once a basket passes a barrier."""
    basket = special.ndtri(x[:, :3].clip(1e-16, 1 - 1e-16)).sum(axis=1) / np.sqrt(3)
    return np.maximum(basket, 0) * (basket < 2) * (1 + x[:, 3])


def beam(x: Array) -> Array:
    load, length, width, height, modulus, side, wear, heat = (0.75 + x / 2).T
    bending = np.hypot(load / height**2, 0.6 * side / width**2)
    return bending * length**3 * (1 + 0.1 * wear * heat) / (modulus * width * height)


SHAPES = {
    shape.__name__: Problem(
        [stats.uniform()] * dimension,
        shape,
        partial(long_run, shape, dimension),
        reference_runs=_BLOCKS * _BLOCK,
    )
    for shape, dimension in [
        (waves, 4),
        (ripple, 6),
        (linkage, 6),
        (kinked_product, 7),
        (tent_product, 5),
        (few_among_idle, 25),
        (ratios_among_idle, 16),
        (ledge, 5),
        (knock_out, 4),
        (beam, 8),
    ]
}
