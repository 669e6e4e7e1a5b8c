"""SciPy's distributions, frozen or new-style, behind one small interface."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import special, stats

from surrogate_is.utils.checks import Floats

# Where SciPy has no formula for a discrete law, each probability costs it a step per value.
MOST_STEPS = 2**22


class SciPyLaw:
    """The few methods needed here, under one set of names for frozen and new-style laws."""

    def __init__(self, law: Any) -> None:
        self.law = law
        self.family = getattr(law, "dist", law)
        self.lower = law.ppf if hasattr(law, "ppf") else law.icdf
        self.upper = law.isf if hasattr(law, "isf") else law.iccdf
        self.low, self.high = law.support()

    def __str__(self) -> str:
        if not hasattr(self.law, "args"):
            return " ".join(str(self.law).split())
        if hasattr(self.family, "xk"):
            return f"discrete on {len(self.family.xk):,} values"
        listed = ", ".join(f"{key}={value:.6g}" for key, value in self.parameters.items())
        return f"{self.family.name}({listed})"

    @property
    def parameters(self) -> dict[str, float]:
        """The single numbers that a frozen law was given, by name."""
        names = [*shapes_of(self.family), "loc", "scale"]
        given = dict(zip(names, self.law.args, strict=False)) | self.law.kwds
        return {
            name: float(given[name]) for name in names if name in given and not np.ndim(given[name])
        }

    @property
    def is_discrete(self) -> bool:
        # SciPy does not export the base class of its new-style discrete laws.
        bases = [base.__name__ for base in type(self.family).__mro__]
        return "rv_discrete" in bases or "DiscreteDistribution" in bases

    @property
    def inverts_numerically(self) -> bool:
        """Whether SciPy finds each quantile by a root search, which takes milliseconds."""
        return self._inherits("_ppf")

    @property
    def knows_moments(self) -> bool:
        """Whether a continuous law has formulas for them. SciPy's integrals can take seconds."""
        if not isinstance(self.family, stats.rv_continuous):
            return hasattr(self.law, "standard_deviation") or hasattr(self.law, "std")
        return not (self._inherits("_stats") and self._inherits("_munp"))

    def without_loc(self) -> "SciPyLaw":
        """A discrete law on whole numbers. A fractional loc would round steps off the support."""
        shapes = self.law.args[: self.family.numargs]
        return SciPyLaw(self.family(*shapes, **self.law.kwds | {"loc": 0}))

    def has_distant_median(self) -> bool:
        """Whether SciPy would count its way to a discrete law's median for minutes or for ever."""
        if getattr(self.family, "name", "") == "hypergeom":
            return bool(self.high - self.low > MOST_STEPS)
        if not self._inherits("_cdf", stats.rv_discrete):
            return False
        law = self.without_loc().law
        counts = (MOST_STEPS >> shift for shift in (16, 8, 0))
        return all(law.pmf(law.support()[0] + np.arange(count)).sum() < 0.5 for count in counts)

    def quantiles(self, scores: Floats) -> Floats:
        # Phi(8.5) rounds to 1, so each half is taken from its own tail.
        values, upper = np.empty(scores.shape), scores > 0
        if upper.any():
            values[upper] = self.upper(special.ndtr(-scores[upper]))
        if not upper.all():
            values[~upper] = self.lower(special.ndtr(scores[~upper]))
        return values

    def scores(self, values: Floats) -> Floats:
        """The inverse of `quantiles`, for a continuous law."""
        below = self.law.cdf(values)
        above = (self.law.sf if hasattr(self.law, "sf") else self.law.ccdf)(values)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation. Either may be infinite, or NaN if there is none."""
        deviation = self.law.std if hasattr(self.law, "std") else self.law.standard_deviation
        with quietly():
            return float(self.law.mean()), float(deviation())

    def sound_reach(self, limit: float) -> float:
        """The score up to which SciPy's quantiles are finite and keep moving outwards."""
        scores = np.arange(0, limit + 0.25, 0.5)
        sound = np.ones(len(scores) - 1, dtype=bool)
        for side, end in ((-1, self.low), (1, self.high)):
            values = self.quantiles(side * scores)
            at_the_end = np.abs(values[1:] - end) <= 1e-9 * np.abs(values[0] - end)
            moving = side * np.diff(values) > 0
            sound &= np.isfinite(values[1:]) & (moving | (at_the_end & np.isfinite(end)))
        return float(scores[np.argmin(np.append(sound, False))])

    def checked_reach(self, limit: float) -> float:
        """The same, as far as the distribution function also bears the quantiles out."""
        scores = np.arange(0, self.sound_reach(limit) + 0.25, 0.5)
        sound = np.ones(len(scores), dtype=bool)
        for side, end in ((-1, self.low), (1, self.high)):
            values = self.quantiles(side * scores)
            # Next to an end of the support, floats are too few to give a score back.
            at_the_end = np.isfinite(end) & (np.abs(values - end) <= 1e-9 * abs(values[0] - end))
            sound &= at_the_end | (np.abs(self.scores(values) - side * scores) < 1e-5)
        return float(scores[max(int(np.argmin(np.append(sound, False))) - 1, 0)])

    def _inherits(self, method: str, base: type = stats.rv_continuous) -> bool:
        """Whether the family has no formula of its own for this, but SciPy's generic code."""
        return getattr(type(self.family), method, None) is getattr(base, method)


def shapes_of(family: Any) -> list[str]:
    """The names of a family's parameters, other than loc and scale."""
    return (family.shapes or "").replace(",", " ").split()


@contextmanager
def quietly() -> Iterator[None]:
    """Probing a law far out makes SciPy warn of the very failures that are being looked for."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield
