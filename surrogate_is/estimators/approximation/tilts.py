"""Families of sampling laws for the normals behind the inputs, with one parameter per normal."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from surrogate_is.inputs import Inputs
from surrogate_is.inputs.marginals import REACH
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats, Integers

# Cells this narrow hardly differ from the smooth transform, and keep its tables small.
_CELLS = 576
# An exponential tail's quantiles are equally spaced in log probability. Past this, they spread.
_HEAVIEST_SPREAD = 1.25


class Tilt(ABC):
    """An exponential family that holds the inputs' own law at the parameter zero.

    Its density over theirs is exp(theta . statistic(z) - cumulants(theta)[0]).
    """

    @abstractmethod
    def draw(self, theta: Floats, size: int, rng: np.random.Generator) -> Floats:
        """Points of shape (size, dimension)."""

    @abstractmethod
    def statistic(self, points: Floats) -> Floats:
        """What the parameter multiplies in the exponent, of the same shape as `points`."""

    @abstractmethod
    def cumulants(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """The log normalising constant, and the statistic's means and variances, of shape (d,)."""


class Translation(Tilt):
    """Moves the mean of the normals. For normal inputs it is also the Esscher transform."""

    def draw(self, theta: Floats, size: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((size, len(theta))) + theta

    def statistic(self, points: Floats) -> Floats:
        return points

    def cumulants(self, theta: Floats) -> tuple[float, Floats, Floats]:
        return float(theta @ theta / 2), theta, np.ones(len(theta))


class Esscher(Tilt):
    """Multiplies each input's density by exp(theta x), which adds theta to an NIG law's beta.

    This is Section 4.1, with the factor held constant over narrow cells of the input's normal
    score. That serves every light-tailed law with no formula of its own, and the likelihood ratios
    are still exact.
    """

    def __init__(self, inputs: Inputs) -> None:
        _check_independent(inputs)
        _check_light_tails(inputs)
        self.edges = np.linspace(-REACH, REACH, _CELLS + 1)
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        values = _at_scores(inputs, middles)
        self.values = values - values[_CELLS // 2]
        # Each cell is measured from its own tail, where probabilities do not round to 1.
        self.sides = np.sign(middles)
        ends = special.ndtr(-np.abs([self.edges[:-1], self.edges[1:]]))
        self.tails, self.masses = ends.min(axis=0), np.ptp(ends, axis=0)

    def draw(self, theta: Floats, size: int, rng: np.random.Generator) -> Floats:
        cumulated = self._tilted(theta)[1].cumsum(axis=0)
        cells = np.column_stack(
            [np.searchsorted(column, column[-1] * rng.random(size)) for column in cumulated.T]
        )
        within = self.tails[cells] + self.masses[cells] * rng.random(cells.shape)
        return -self.sides[cells] * special.ndtri(within)

    def statistic(self, points: Floats) -> Floats:
        cells: Integers = (np.searchsorted(self.edges, points) - 1).clip(0, _CELLS - 1)
        return np.take_along_axis(self.values, cells, axis=0)

    def cumulants(self, theta: Floats) -> tuple[float, Floats, Floats]:
        constants, masses = self._tilted(theta)
        means = (masses * self.values).sum(axis=0)
        variances = (masses * (self.values - means) ** 2).sum(axis=0)
        return float(constants.sum()), means, variances.clip(min=TINY)

    def _tilted(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each input's log normalising constant, and its tilted mass in each cell."""
        exponents = np.log(self.masses)[:, None] + theta * self.values
        top = exponents.max(axis=0)
        masses = np.exp(exponents - top)
        return top + np.log(masses.sum(axis=0)), masses / masses.sum(axis=0)


def _at_scores(inputs: Inputs, scores: Floats) -> Floats:
    return _varying(inputs, np.outer(scores, np.ones(inputs.dimension)))


def _varying(inputs: Inputs, points: Floats) -> Floats:
    """The inputs at these points, but for the constants, which take no normal."""
    return inputs.transform(points)[:, _columns(inputs)]


def _columns(inputs: Inputs) -> list[int]:
    return getattr(inputs, "_varying", list(range(len(inputs.names))))


def _check_independent(inputs: Inputs) -> None:
    """Each input must depend on a normal of its own, and on no other."""
    if inputs.dimension == len(_columns(inputs)):
        scores = np.linspace(-2.5, 2.5, inputs.dimension)
        alone = np.diag(_at_scores(inputs, scores))
        if np.allclose(_varying(inputs, scores[None])[0], alone, rtol=1e-9, atol=0):
            return
    raise ValueError(
        "shift='esscher' tilts each input alone, but these inputs depend on one another. Use "
        "shift='translation', which is the same thing for normal inputs."
    )


def _check_light_tails(inputs: Inputs) -> None:
    scores = special.ndtri_exp(np.array([-8.0, -13.0, -18.0]))
    for side in (scores, -scores):
        near, far = np.abs(np.diff(_at_scores(inputs, side), axis=0))
        if (heavy := (near > 0) & (far > _HEAVIEST_SPREAD * near)).any():
            name = inputs.names[_columns(inputs)[heavy.argmax()]]
            raise ValueError(
                f"The input {name!r} has a tail too heavy for shift='esscher', which needs a "
                "moment generating function. Use shift='translation'."
            )
