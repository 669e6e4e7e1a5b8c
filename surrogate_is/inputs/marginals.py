"""One input's law, as an increasing function of a standard normal score."""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import special, stats

from surrogate_is.inputs.scipy_law import MOST_STEPS, SciPyLaw
from surrogate_is.inputs.tabulation import (
    Axis,
    TableError,
    scores_between,
    tabulate_density,
    tabulate_masses,
)
from surrogate_is.utils.checks import Floats, Integers

REACH = 9.0
"""Scores are followed this far, to a tail probability of 1e-19."""
LEAST_REACH = 6.0
"""A law that cannot be followed this far, to 1e-9, is refused."""
FARTHEST = 37.0
"""Past this score, a tail probability is too small for a float."""
LARGEST_WHOLE = 2**53
"""From here on, a float no longer holds every whole number."""

# How far a density is tabulated for a law that is to be cut: to a probability of 1e-89.
_DEEP_REACH = 20.0
_STEPS_PER_UNIT = 128


class Marginal(ABC):
    """The quantile function of one input, taken at the probability of a normal score.

    Attributes
    ----------
    text : str
        The law in a few words.
    codes : tuple of str or None
        The categories that the values 0, 1, ... stand for. Other whole numbers have ().
    observations : int or None
        How many observed values it resamples.
    reach : float
        The score up to which `values` follows the law.
    doubts : tuple of str
        Warnings, each to follow the input's name. Stores' digests may hold this attribute's name.
    """

    text: str
    is_discrete = False
    codes: tuple[str, ...] | None = None
    observations: int | None = None
    reach = REACH
    doubts: tuple[str, ...] = ()

    @abstractmethod
    def values(self, scores: Floats) -> Floats:
        """The input at each normal score."""

    @abstractmethod
    def score_range(self, values: Floats) -> tuple[Floats, Floats]:
        """The normal scores of P(X < value) and P(X <= value), which differ at an atom."""

    @abstractmethod
    def log_density(self, values: Floats) -> Floats:
        """The logarithm of the density, or for a discrete law of the probability."""

    @abstractmethod
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation. Either may be infinite, or NaN if there is none."""

    def deepened(self) -> "Marginal":
        """The same law with as long a `reach` as it allows, so that a far tail can be cut out."""
        return self

    def quick_values(self, scores: Floats) -> Floats:
        """The same, well enough for a surrogate and fast enough for millions of points."""
        return self.values(scores)

    def summary_of_atoms(self) -> list[float]:
        """Two sums that move with any atom or probability, which a few draws might not show."""
        return []

    def is_same(self, other: "Marginal") -> bool:
        """Whether the two give the same input at every score."""
        scores = np.linspace(-REACH, REACH, 145)
        return self is other or (
            (self.codes or None) == (other.codes or None)
            and self.summary_of_atoms() == other.summary_of_atoms()
            and np.array_equal(self.values(scores), other.values(scores))
        )

    def scores(self, values: Floats) -> Floats:
        """The inverse of `values`, by bisection. An atom maps to the middle of its probability."""
        edges = []
        for is_below in (np.less, np.less_equal):
            edge = np.zeros(len(values))
            for halving in range(1, 36):
                step = REACH / 2**halving
                edge += np.where(is_below(self.quick_values(edge), values), step, -step)
            edges.append(edge)
        side = np.where(edges[0] > 0, -1, 1)
        return side * special.ndtri(special.ndtr(side * np.array(edges)).mean(axis=0))

    def __repr__(self) -> str:
        return f"<marginal {self.text}>"


class Normal(Marginal):
    """A normal law, which needs no table."""

    reach = np.inf

    def __init__(self, mean: float, deviation: float) -> None:
        self.mean, self.deviation = mean, deviation
        self.text = f"norm(loc={mean:.6g}, scale={deviation:.6g})"

    def values(self, scores: Floats) -> Floats:
        return self.mean + self.deviation * scores

    def score_range(self, values: Floats) -> tuple[Floats, Floats]:
        scores = (values - self.mean) / self.deviation
        return scores, scores

    def log_density(self, values: Floats) -> Floats:
        return stats.norm.logpdf(values, self.mean, self.deviation)

    def moments(self) -> tuple[float, float]:
        return self.mean, self.deviation


class Atoms(Marginal):
    """Finitely many ascending values, with their probabilities up to a factor."""

    is_discrete = True
    reach = np.inf

    def __init__(
        self, atoms: Floats, masses: Floats, text: str, codes: tuple[str, ...] | None
    ) -> None:
        self.atoms, self.edges = atoms, scores_between(masses)[1:-1]
        self.masses, self.text, self.codes = masses / masses.sum(), text, codes

    def values(self, scores: Floats) -> Floats:
        return self.atoms[np.searchsorted(self.edges, scores)]

    def score_range(self, values: Floats) -> tuple[Floats, Floats]:
        edges = np.concatenate([[-np.inf], self.edges, [np.inf]])
        below, through = self._counts(values)
        return edges[below], edges[through]

    def log_density(self, values: Floats) -> Floats:
        below, through = self._counts(values)
        with np.errstate(divide="ignore"):
            return np.log(np.where(below < through, self.masses[through - 1], 0.0))

    def moments(self) -> tuple[float, float]:
        return moments_of(self.atoms, self.masses)

    def summary_of_atoms(self) -> list[float]:
        return [float(np.abs(self.atoms).sum()), float(special.ndtr(self.edges).sum())]

    def is_same(self, other: Marginal) -> bool:
        return (
            isinstance(other, Atoms)
            and (self.codes or None) == (other.codes or None)
            and np.array_equal(self.atoms, other.atoms)
            and np.array_equal(self.masses, other.masses)
        )

    def _counts(self, values: Floats) -> tuple[Integers, Integers]:
        """How many atoms lie below each value, and how many up to it."""
        return np.searchsorted(self.atoms, values), np.searchsorted(self.atoms, values, "right")


class Constant(Atoms):
    """One value. It takes no normal, and has no place in a copula."""

    def __init__(self, value: float, is_whole: bool) -> None:
        text = f"constant {int(value) if is_whole else value!r}"
        super().__init__(np.array([value]), np.ones(1), text, () if is_whole else None)

    def scores(self, values: Floats) -> Floats:
        return np.zeros(len(values))


class Counts(Marginal):
    """A discrete SciPy law on whole steps."""

    is_discrete = True

    def __init__(self, law: SciPyLaw, *, deep: bool = False) -> None:
        if law.has_distant_median():
            raise TableError(f"SciPy would have to add up more than {MOST_STEPS:,} probabilities")
        self.law, self.text, self.median = law, str(law), float(law.lower(0.5))
        if self.median % 1:
            law = law.without_loc()
        else:
            self.codes = ()
        self._on_whole_numbers, self._whole_median = law.law, float(law.lower(0.5))
        self.reach, negligible = (FARTHEST, 1e-305) if deep else (REACH, 1e-25)
        self.edges, self.steps = tabulate_masses(
            law.law.pmf, self._whole_median, law.low, law.high, negligible
        )

    def values(self, scores: Floats) -> Floats:
        scores = scores.clip(-self.reach, self.reach)
        return self.median + np.ceil(np.interp(scores, self.edges, self.steps))

    def score_range(self, values: Floats) -> tuple[Floats, Floats]:
        steps = self._steps_to(values)
        below = np.interp(np.ceil(steps) - 1, self.steps, self.edges, -np.inf, np.inf)
        return below, np.interp(np.floor(steps), self.steps, self.edges, -np.inf, np.inf)

    def log_density(self, values: Floats) -> Floats:
        steps = self._steps_to(values)
        logs = self._on_whole_numbers.logpmf(self._whole_median + np.round(steps))
        return np.where(steps == np.round(steps), logs, -np.inf)

    def moments(self) -> tuple[float, float]:
        return self.law.moments()

    def deepened(self) -> Marginal:
        return Counts(self.law, deep=True)

    def summary_of_atoms(self) -> list[float]:
        return [self.median, float(special.ndtr(-np.abs(self.edges)).sum())]

    def _steps_to(self, values: Floats) -> Floats:
        """Steps from the median, which are whole at an atom even if a fractional loc rounds."""
        steps = values - self.median
        return np.where(np.isclose(steps, np.round(steps), 0, 1e-9), np.round(steps), steps)


class Continuous(Marginal):
    """A law whose values are slow enough to be worth a table."""

    @cached_property
    def _grid_values(self) -> Floats:
        steps = int(REACH * _STEPS_PER_UNIT)
        return self.values(np.arange(-steps, steps + 2) / _STEPS_PER_UNIT)

    def quick_values(self, scores: Floats) -> Floats:
        position = (scores.clip(-REACH, REACH) + REACH) * _STEPS_PER_UNIT
        cell = position.astype(np.intp)
        left = self._grid_values[cell]
        return left + (position - cell) * (self._grid_values[cell + 1] - left)


class _SciPyDensity(Continuous):
    def __init__(self, law: SciPyLaw) -> None:
        self.law, self.text = law, str(law)

    def log_density(self, values: Floats) -> Floats:
        # A value can round to an end of the support, where the density may be 0 or infinite.
        low, high = float(self.law.low), float(self.law.high)
        inner = values.clip(np.nextafter(low, high), np.nextafter(high, low))
        return np.where((values < low) | (values > high), -np.inf, self.law.law.logpdf(inner))

    def moments(self) -> tuple[float, float]:
        if self.law.knows_moments:
            return self.law.moments()
        scores = np.linspace(-REACH, REACH, 361)
        return moments_of(self.values(scores), special.softmax(-(scores**2) / 2))


class Direct(_SciPyDensity):
    """A continuous law through SciPy's own quantiles, up to the score where they hold."""

    def __init__(self, law: SciPyLaw, reach: float) -> None:
        super().__init__(law)
        self.reach = reach

    def values(self, scores: Floats) -> Floats:
        return self.law.quantiles(scores.clip(-self.reach, self.reach))

    def score_range(self, values: Floats) -> tuple[Floats, Floats]:
        scores = self.law.scores(values)
        return scores, scores

    def deepened(self) -> Marginal:
        direct = Direct(self.law, self.law.checked_reach(FARTHEST))
        if direct.reach < _DEEP_REACH:
            with suppress(TableError):
                return Integrated(self.law, deep=True)
        return direct


class Integrated(_SciPyDensity):
    """A continuous law through a table of its integrated density."""

    def __init__(self, law: SciPyLaw, *, deep: bool = False) -> None:
        super().__init__(law)
        self.reach, floor = (_DEEP_REACH, -250.0) if deep else (REACH, -60.0)
        probes = np.array([-0.7, 0.0, 0.7])
        lower, median, upper = expected = law.quantiles(probes)
        self.axis = Axis(law.low, law.high, median, (upper - lower) / 2)
        # SciPy's stable density goes wrong some 10,000 widths out, where it is a power law.
        trusted = 9.5 if getattr(law.family, "name", "") == "levy_stable" else 100.0
        self.edges, self.positions = tabulate_density(law.law.logpdf, self.axis, trusted, floor)
        if not np.abs(self.values(probes) - expected).max() < 1e-4 * (upper - lower):
            raise TableError("its density and its quantiles disagree")

    def values(self, scores: Floats) -> Floats:
        scores = scores.clip(-self.reach, self.reach)
        return self.axis.values(np.interp(scores, self.edges, self.positions))

    def score_range(self, values: Floats) -> tuple[Floats, Floats]:
        scores = np.interp(self.axis.positions(values), self.positions, self.edges, -np.inf, np.inf)
        return scores, scores

    def deepened(self) -> Marginal:
        with suppress(TableError):
            return Integrated(self.law, deep=True)
        return self


def moments_of(values: Floats, masses: Floats) -> tuple[float, float]:
    """The mean and standard deviation of values with these probabilities."""
    # From one of the values, so that equal values have no spread at all.
    centre = values[masses.argmax()]
    mean = centre + masses @ (values - centre)
    with np.errstate(over="ignore", invalid="ignore"):
        return float(mean), float(np.sqrt(masses @ (values - mean) ** 2))
