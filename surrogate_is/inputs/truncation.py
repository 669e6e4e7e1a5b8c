"""Any law, cut off in its own units.

The cuts are turned into normal scores, where a window however far out keeps all of its digits.
"""

from functools import cached_property

import numpy as np
from scipy import special

from surrogate_is.inputs.marginals import (
    FARTHEST,
    LEAST_REACH,
    Atoms,
    Continuous,
    Marginal,
    moments_of,
)
from surrogate_is.inputs.rectangles import Interval
from surrogate_is.inputs.scipy_law import quietly
from surrogate_is.utils.checks import Floats

# In normal scores: narrower than any window of use, and far wider than their rounding.
_NARROWEST = 1e-9


def truncated(label: str, law: Marginal, low: float, high: float) -> Marginal:
    """`law`, given that it lies between `low` and `high`, both included."""
    cuts = f"cut to [{low:.10g}, {high:.10g}]"
    if law.codes:
        raise ValueError(f"{label} has categories, which have no order to cut them by.")
    with quietly():
        cut = _cut_atoms(law, low, high) if isinstance(law, Atoms) else _cut(law, low, high)
    if cut is None:
        first, last = law.values(special.ndtri([0.001, 0.999]))
        raise ValueError(
            f"{label} is {cuts}, where {law.text} has no probability, or too little to follow: "
            f"99.8% of it lies between {first:.6g} and {last:.6g}. Give low and high in the "
            "input's own units."
        )
    cut.text, cut.codes, cut.doubts = f"{law.text} {cuts}", law.codes, law.doubts
    return cut


class Truncated(Continuous):
    """A law between two cuts. A discrete one stays on its atoms."""

    def __init__(self, whole: Marginal, low: float, high: float) -> None:
        self.whole, self.low, self.high, self.is_discrete = whole, low, high, whole.is_discrete
        below, through = whole.score_range(np.array([low, high]))
        self.first = below[0] if np.isfinite(low) else low
        self.last = through[1] if np.isfinite(high) else high
        self.log_mass = float(_log_mass(self.first, self.last))
        # The whole law's reach, counted in this law's own scores, unless a cut comes first.
        ends = self._own_scores(np.array([-whole.reach, whole.reach]))
        self.reach = float(min(-ends[0], ends[1], FARTHEST))

    def values(self, scores: Floats) -> Floats:
        inside, outside = special.log_ndtr(scores), special.log_ndtr(-scores)
        below = np.logaddexp(special.log_ndtr(self.first), self.log_mass + inside)
        above = np.logaddexp(special.log_ndtr(-self.last), self.log_mass + outside)
        wider = np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))
        # The scores of the cuts themselves belong to the atoms next door.
        wider = wider.clip(self.first + _NARROWEST * self.is_discrete, self.last)
        return self.whole.values(wider).clip(self.low, self.high)

    def quick_values(self, scores: Floats) -> Floats:
        return self.values(scores) if self.is_discrete else super().quick_values(scores)

    def score_range(self, values: Floats) -> tuple[Floats, Floats]:
        below, through = map(self._own_scores, self.whole.score_range(values))
        return below, through

    def log_density(self, values: Floats) -> Floats:
        is_inside = (self.low <= values) & (values <= self.high)
        return np.where(is_inside, self.whole.log_density(values) - self.log_mass, -np.inf)

    def moments(self) -> tuple[float, float]:
        return self._moments

    def summary_of_atoms(self) -> list[float]:
        whole = self.whole.summary_of_atoms()
        return [whole[0], whole[1] + self.log_mass] if whole else []

    @cached_property
    def _moments(self) -> tuple[float, float]:
        # A smooth law needs few scores, and a discrete one many, to place its steps.
        scores = np.linspace(-self.reach, self.reach, 2**20 if self.is_discrete else 2**11)
        with quietly():
            mean, deviation = moments_of(self.values(scores), special.softmax(-(scores**2) / 2))
            whole_mean, whole_deviation = self.whole.moments()
            if not np.isfinite(whole_mean):
                mean += sum(self._heavy_ends(1))
            if not np.isfinite(whole_deviation) and self._heavy_ends(2):
                deviation = np.inf
        return mean, deviation

    def _heavy_ends(self, power: int) -> list[float]:
        """The uncut ends towards which ever farther values add as much to this moment."""
        scores, ends = np.array([0, LEAST_REACH / 2, LEAST_REACH]), []
        for end in filter(np.isinf, (self.low, self.high)):
            values = self.values(np.sign(end) * scores)
            near, far = power * np.log(np.abs(values[1:] - values[0])) - scores[1:] ** 2 / 2
            ends += [end] * bool(far > near)
        return ends

    def _own_scores(self, wider: Floats) -> Floats:
        wider = wider.clip(self.first, self.last)
        below, above = _log_mass(self.first, wider), _log_mass(wider, self.last)
        scores = special.ndtri_exp(np.minimum(below, above) - self.log_mass)
        return np.where(below < above, scores, -scores)


def _cut(law: Marginal, low: float, high: float) -> Truncated | None:
    cut = Truncated(law.deepened(), low, high)
    return cut if cut.last - cut.first > _NARROWEST and cut.reach >= LEAST_REACH else None


def _cut_atoms(law: Atoms, low: float, high: float) -> Atoms | None:
    kept = (low <= law.atoms) & (law.atoms <= high) & (law.masses > 0)
    if not kept.any():
        return None
    cut = Atoms(law.atoms[kept], law.masses[kept], law.text, law.codes)
    cut.observations = law.observations and round(law.observations * law.masses[kept].sum())
    return cut


def _log_mass(low: Floats | float, high: Floats | float) -> Floats:
    return Interval(np.asarray(low), np.asarray(high)).log_mass
