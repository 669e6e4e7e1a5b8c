"""The study's probability from a long run of pandapower alone, with none of this package.

    python -m pipelines.power_grid.reference [--runs 4000]

The line that is nearest to its rating is linearised, which gives a probability in closed form.
Importance sampling then adds the difference to the real network, so the result has no bias.
"""

import argparse
import tomllib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import optimize, stats

from pipelines.power_grid.model import line_loadings

FOLDER = Path(__file__).parent
# The sampling law's parts: each one's line (by its nearness to overload), the deviation along that
# line's direction, and its share. The last, with no line, is the loads' own law.
_PARTS = [(0, 0.1, 0.55), (0, 1.0, 0.2), (1, 1.0, 0.15), (2, 1.0, 0.05), (None, 1.0, 0.05)]


def overload_probability(runs: int, seed: int = 0) -> tuple[float, float]:
    """The probability and its standard error."""
    excesses, size = _network()
    centre = excesses(np.zeros(size))
    slopes = np.array([excesses(axis) - centre for axis in np.eye(size)]).T
    lengths = np.linalg.norm(slopes, axis=1)
    lines = np.argsort(-centre / lengths)[:3]
    directions, distances = (slopes / lengths[:, None])[lines], (-centre / lengths)[lines]
    distances[0] = optimize.brentq(lambda t: excesses(t * directions[0]).max(), 0, 6, xtol=1e-3)

    rng, parts = np.random.default_rng(seed), []
    for line, deviation, share in _PARTS:
        law = stats.norm(0 if line is None else distances[line], deviation)
        parts.append((directions[line or 0], law, share))
    points = rng.standard_normal((runs, size))
    for point, at in zip(
        points, rng.choice(len(parts), runs, p=[p[2] for p in parts]), strict=True
    ):
        direction, law, _ = parts[at]
        point += (law.rvs(random_state=rng) - point @ direction) * direction
    densities = sum(
        share * law.pdf(points @ direction) / stats.norm.pdf(points @ direction)
        for direction, law, share in parts
    )
    overloads = np.array([excesses(point).max() > 0 for point in points], float)
    corrections = (overloads - (points @ directions[0] > distances[0])) / densities
    return float(stats.norm.sf(distances[0]) + corrections.mean()), float(stats.sem(corrections))


def _network() -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """Each line's loading above the threshold, as a function of so many independent normals."""
    study = tomllib.loads((FOLDER / "study.toml").read_text(encoding="utf-8"))
    names, threshold = list(study["inputs"]), study["measures"][0]["threshold"]
    means, cvs = np.array([(one["mean"], one["cv"]) for one in study["inputs"].values()]).T
    ranks = np.genfromtxt(FOLDER / study["rank_correlation"], delimiter=",")[1:, 1:]
    factor, spreads = np.linalg.cholesky(2 * np.sin(np.pi * ranks / 6)), np.sqrt(np.log1p(cvs**2))

    def excesses(normals: np.ndarray) -> np.ndarray:
        loads = means * np.exp(spreads * (factor @ normals) - spreads**2 / 2)
        return line_loadings(**dict(zip(names, loads, strict=True))) - threshold

    return excesses, len(names)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=4000)
    value, error = overload_probability(parser.parse_args().runs)
    print(f"The chance of an overload is {value:.4e}, with a standard error of {error:.1e}.")
