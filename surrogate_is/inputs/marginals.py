"""One input's law, as an increasing function of a standard normal score."""

import reprlib
import warnings
from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from surrogate_is.checks import Floats, check_array
from surrogate_is.inputs.tabulation import (
    Axis,
    TableError,
    scores_between,
    tabulate_density,
    tabulate_masses,
)

REACH = 9.0
"""Scores are followed this far, to a tail probability of 1e-19."""

_STEPS_PER_UNIT = 128
# What SciPy raises for parameters that are valid, but absurdly large or small.
_SCIPY_FAILURES = (ArithmeticError, MemoryError, RuntimeError, TypeError, ValueError)
# Where SciPy has no formula for a discrete law, each probability costs it a step per value.
_MOST_STEPS = 2**22


class Marginal(ABC):
    """The quantile function of one input, taken at the probability of a normal score."""

    @abstractmethod
    def values(self, scores: Floats) -> Floats:
        """The input at each normal score."""

    def quick_values(self, scores: Floats) -> Floats:
        """The same, well enough for a surrogate and fast enough for millions of points."""
        return self.values(scores)

    def summary_of_atoms(self) -> list[float]:
        """Two sums that move with any atom or probability, which a few draws might not show."""
        return []

    def scores(self, values: Floats) -> Floats:
        """The inverse of `values`, by bisection. An atom maps to the middle of its probability."""
        edges = []
        for is_below in (np.less, np.less_equal):
            edge = np.zeros(len(values))
            for halving in range(1, 36):
                edge += np.where(is_below(self.quick_values(edge), values), 1, -1) * (
                    REACH / 2**halving
                )
            edges.append(edge)
        side = np.where(edges[0] > 0, -1, 1)
        return side * special.ndtri(special.ndtr(side * np.array(edges)).mean(axis=0))


class Normal(Marginal):
    """A normal law, which needs no table."""

    def __init__(self, mean: float, deviation: float) -> None:
        self.mean, self.deviation = mean, deviation

    def values(self, scores: Floats) -> Floats:
        return self.mean + self.deviation * scores


class Atoms(Marginal):
    """Finitely many ascending values, with their probabilities."""

    def __init__(self, atoms: Floats, masses: Floats) -> None:
        self.atoms, self.edges = atoms, scores_between(masses)[1:-1]

    def values(self, scores: Floats) -> Floats:
        return self.atoms[np.searchsorted(self.edges, scores)]

    def summary_of_atoms(self) -> list[float]:
        return [float(np.abs(self.atoms).sum()), float(special.ndtr(self.edges).sum())]


class _SciPyLaw:
    """The few methods needed here, under one set of names for frozen and new-style laws."""

    def __init__(self, law: Any) -> None:
        self.law = law
        self.family = getattr(law, "dist", law)
        self.lower = law.ppf if hasattr(law, "ppf") else law.icdf
        self.upper = law.isf if hasattr(law, "isf") else law.iccdf
        self.low, self.high = law.support()

    @property
    def is_discrete(self) -> bool:
        # SciPy does not export the base class of its new-style discrete laws.
        bases = [base.__name__ for base in type(self.family).__mro__]
        return "rv_discrete" in bases or "DiscreteDistribution" in bases

    @property
    def inverts_numerically(self) -> bool:
        """Whether SciPy finds each quantile by a root search, which takes milliseconds."""
        return getattr(type(self.family), "_ppf", None) is stats.rv_continuous._ppf

    def without_loc(self) -> "_SciPyLaw":
        """A discrete law on whole numbers. A fractional loc would round steps off the support."""
        shapes = self.law.args[: self.family.numargs]
        return _SciPyLaw(self.family(*shapes, **self.law.kwds | {"loc": 0}))

    def has_distant_median(self) -> bool:
        """Whether SciPy would count its way to a discrete law's median for minutes or for ever."""
        if getattr(self.family, "name", "") == "hypergeom":
            return bool(self.high - self.low > _MOST_STEPS)
        if getattr(type(self.family), "_cdf", None) is not stats.rv_discrete._cdf:
            return False
        law = self.without_loc().law
        counts = (_MOST_STEPS >> shift for shift in (16, 8, 0))
        return all(law.pmf(law.support()[0] + np.arange(count)).sum() < 0.5 for count in counts)

    def quantiles(self, scores: Floats) -> Floats:
        # Phi(8.5) rounds to 1, so each half is taken from its own tail.
        values, upper = np.empty(scores.shape), scores > 0
        if upper.any():
            values[upper] = self.upper(special.ndtr(-scores[upper]))
        if not upper.all():
            values[~upper] = self.lower(special.ndtr(scores[~upper]))
        return values

    def sound_reach(self) -> float:
        """The score up to which SciPy's quantiles are finite and keep moving outwards."""
        scores = np.arange(0, REACH + 0.25, 0.5)
        sound = np.ones(len(scores) - 1, dtype=bool)
        for side, end in ((-1, self.low), (1, self.high)):
            values = self.quantiles(side * scores)
            at_the_end = np.abs(values[1:] - end) <= 1e-9 * np.abs(values[0] - end)
            moving = side * np.diff(values) > 0
            sound &= np.isfinite(values[1:]) & (moving | (at_the_end & np.isfinite(end)))
        return float(scores[np.argmin(np.append(sound, False))])


class Counts(Marginal):
    """A discrete SciPy law on whole steps."""

    def __init__(self, law: _SciPyLaw) -> None:
        if law.has_distant_median():
            raise TableError(f"SciPy would have to add up more than {_MOST_STEPS:,} probabilities")
        self.median = float(law.lower(0.5))
        if self.median % 1:
            law = law.without_loc()
        whole = float(law.lower(0.5))
        self.edges, self.steps = tabulate_masses(law.law.pmf, whole, law.low, law.high)

    def values(self, scores: Floats) -> Floats:
        return self.median + np.ceil(np.interp(scores.clip(-REACH, REACH), self.edges, self.steps))

    def summary_of_atoms(self) -> list[float]:
        return [self.median, float(special.ndtr(-np.abs(self.edges)).sum())]


class _Continuous(Marginal):
    @cached_property
    def _grid_values(self) -> Floats:
        steps = int(REACH * _STEPS_PER_UNIT)
        return self.values(np.arange(-steps, steps + 2) / _STEPS_PER_UNIT)

    def quick_values(self, scores: Floats) -> Floats:
        position = (scores.clip(-REACH, REACH) + REACH) * _STEPS_PER_UNIT
        cell = position.astype(np.intp)
        left = self._grid_values[cell]
        return left + (position - cell) * (self._grid_values[cell + 1] - left)


class Direct(_Continuous):
    """A continuous law through SciPy's own quantiles, up to the score where they hold."""

    def __init__(self, law: _SciPyLaw, reach: float) -> None:
        self.law, self.reach = law, reach

    def values(self, scores: Floats) -> Floats:
        return self.law.quantiles(scores.clip(-self.reach, self.reach))


class Integrated(_Continuous):
    """A continuous law through a table of its integrated density."""

    def __init__(self, law: _SciPyLaw) -> None:
        probes = np.array([-0.7, 0.0, 0.7])
        lower, median, upper = expected = law.quantiles(probes)
        self.axis = Axis(law.low, law.high, median, (upper - lower) / 2)
        # SciPy's stable density goes wrong some 10,000 widths out, where it is a power law.
        trusted = 9.5 if getattr(law.family, "name", "") == "levy_stable" else 100.0
        self.edges, self.positions = tabulate_density(law.law.logpdf, self.axis, trusted)
        if not np.abs(self.values(probes) - expected).max() < 1e-4 * (upper - lower):
            raise TableError("its density and its quantiles disagree")

    def values(self, scores: Floats) -> Floats:
        return self.axis.values(np.interp(scores.clip(-REACH, REACH), self.edges, self.positions))


def as_marginal(name: str, given: Any) -> Marginal:
    """Return the marginal of a SciPy distribution or of an array of observed values."""
    label = f"marginals[{name!r}]"
    if isinstance(given, stats.rv_continuous | stats.rv_discrete):
        if given.numargs:
            raise TypeError(
                f"{label} is stats.{given.name} without its parameters. Write "
                f"stats.{given.name}({given.shapes})."
            )
        given = given()
    if isinstance(given, type) or not (hasattr(given, "ppf") or hasattr(given, "icdf")):
        if isinstance(given, str) or np.ndim(given) == 0:
            raise TypeError(
                f"{label} must be a SciPy distribution of one variable, such as stats.norm(0, 1), "
                f"or an array of observed values, got {reprlib.repr(given)}."
            )
        atoms, counts = np.unique(check_array(label, given, ndim=1), return_counts=True)
        return Atoms(atoms, counts.astype(float))
    # Probing a law far out makes SciPy warn of the very failures that are being looked for.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            law = _SciPyLaw(given)
            if not np.ndim(law.low) and law.low <= law.high:
                return _from_scipy(law)
        except (TableError, *_SCIPY_FAILURES) as error:
            cause = error if isinstance(error, TableError) else f"SciPy fails with {error!r}"
            raise ValueError(
                f"{label} cannot be followed into its tails: {cause}. Check its parameters, "
                f"{_parameters(given)}, or use Inputs.from_transform."
            ) from None
    raise ValueError(
        f"{label} has the parameters {_parameters(given)}, which do not make one valid "
        "distribution. Give single finite numbers, with a positive scale."
    )


def _from_scipy(law: _SciPyLaw) -> Marginal:
    if hasattr(law.family, "xk"):
        return Atoms(law.family.xk + float(law.low - law.family.xk[0]), law.family.pk)
    if law.is_discrete:
        return Counts(law)
    if isinstance(law.family, type(stats.norm) | stats.Normal):
        deviation = law.law.std if hasattr(law.law, "std") else law.law.standard_deviation
        normal = Normal(float(law.law.mean()), float(deviation()))
        if not np.isfinite(normal.values(np.array([-REACH, REACH]))).all():
            raise TableError("its variance or its values overflow")
        return normal
    if law.inverts_numerically or law.sound_reach() < REACH:
        with suppress(TableError):
            return Integrated(law)
    reach = law.sound_reach()
    if reach < 6:
        raise TableError(f"its quantiles fail {reach:g} standard deviations out")
    return Direct(law, reach)


def _parameters(law: Any) -> str:
    if not hasattr(law, "args"):
        return str(law)
    listed = [*map(str, law.args), *(f"{key}={value}" for key, value in law.kwds.items())]
    return f"({', '.join(listed)})"
