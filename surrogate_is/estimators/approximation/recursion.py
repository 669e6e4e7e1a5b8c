"""The Robbins-Monro recursions for one measure, in a fixed number of floats."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from surrogate_is.utils.checks import Floats

# Steps are counted in effective runs beyond the quantile. The first step is one over these.
_WARMUP_INERTIA, _INERTIA = 5.0, 15.0
# Averaging needs steps that fall as a power between 1/2 and 1.
STEP_POWER = 0.75
# A running mean weighs its past as this many runs, so that a small batch cannot upset it.
MEMORY = 20.0
# The scale's memory also grows by one for every so many runs beyond the quantile, so it settles.
_RUNS_PER_MEMORY = 10
# No step moves the quantile by more than this many scales.
_LONGEST_MOVE = 3.0
# The window, in scales, shrinks as the power -1/5 of the runs, as a density's bandwidth does.
_WIDEST_WINDOW, _WINDOW_FACTOR, _WINDOW_POWER = 0.75, 1.5, -0.2


@dataclass
class Totals:
    """Sums over the runs after the warm-up.

    Every run has a weight in them that was fixed before its loss was seen. Quantiles are counted
    from `origin`, and the integrand (the measure's function of a loss, `height` in these stored
    names) from `height_origin`.
    """

    origin: float = 0.0
    height_origin: float = 0.0
    unit: float = 1.0
    weight: float = 0.0
    quantile: float = 0.0
    quantile_squared: float = 0.0
    height: float = 0.0
    height_by_quantile: float = 0.0
    beyond: float = 0.0
    beyond_squared: float = 0.0
    near: float = 0.0
    near_squared: float = 0.0
    exposure: float = 0.0
    """The excesses, each capped at the window. `near` is the mass of those within it."""
    runs_beyond: int = 0
    expectation: float = 0.0
    deviations: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    """The second, third and fourth powers of the errors in `expectation`, in units of `unit`."""


@dataclass
class Recursion:
    """The state of the recursions for a quantile and for an expectation beyond it.

    Attributes
    ----------
    quantile : float
        The current iterate.
    scale : float
        The mean excess of an exponential tail that starts as the loss's does beyond it. It gives
        the steps the units of the loss.
    tail : float
        The tail probability that it is heading for.
    typical_ratio : float
        The likelihood ratio of the runs beyond it: 1 without importance sampling.
    nearest : float or None
        The latest loss that fell near it. A repeat shows an atom, and sets `has_atoms`. From then
        on it is the nearest loss seen at or below the `average`.
    """

    quantile: float
    scale: float
    tail: float = 0.5
    typical_ratio: float = 1.0
    nearest: float | None = None
    has_atoms: bool = False
    totals: Totals = field(default_factory=Totals)

    @classmethod
    def from_pilot(cls, losses: Floats) -> "Recursion":
        """Start at the median of plain runs. The scale is zero if they all agree."""
        median = float(np.quantile(losses, 0.5, method="lower"))
        excess = losses[losses > median] - median
        scale = np.median(excess) / math.log(2) if len(excess) else np.ptp(losses)
        return cls(median, float(scale))

    @property
    def window(self) -> float:
        """How near the iterate a loss must be to count towards the tail's slope there."""
        bandwidth = _WINDOW_FACTOR * (1 + self.totals.weight) ** _WINDOW_POWER
        return self.scale * min(_WIDEST_WINDOW, bandwidth)

    @property
    def average(self) -> float:
        """The Ruppert-Polyak average of the iterates, (20)."""
        return self.totals.origin + self.totals.quantile / self.totals.weight

    def move_level(self, tail: float) -> None:
        """Head for another tail probability, with half the jump that an exponential tail needs.

        Falling short is soon mended, but after an overshoot there are no runs to learn from.
        """
        self.quantile += 0.5 * self.scale * math.log(self.tail / tail)
        self.tail = tail

    def step(self, losses: Floats, ratios: Floats) -> None:
        """One step of the quantile, for `losses` and likelihood `ratios` of shape (n,).

        A single run gives the step of (5) and (6) under importance sampling: the quantile falls by
        gamma * (1 - ratio * [loss > quantile] / tail), with gamma in units of `scale`.
        """
        beyond = losses > self.quantile
        expected = len(losses) * self.tail / self.typical_ratio
        # While nothing is averaged, following the level matters more than low noise.
        inertia = _INERTIA if self.totals.weight else _WARMUP_INERTIA
        gamma = expected / (expected + inertia * (1 + self.totals.weight / inertia) ** STEP_POWER)
        move = gamma * (ratios[beyond].sum() / len(losses) / self.tail - 1)
        excess, ratios = losses[beyond] - self.quantile, ratios[beyond]
        self.quantile += self.scale * min(float(move), _LONGEST_MOVE)
        if (mass := float(ratios.sum())) > 0:
            rate = len(ratios) / (len(ratios) + MEMORY + self.totals.runs_beyond / _RUNS_PER_MEMORY)
            # An exponential is fitted to the excesses censored at one scale. In a heavy tail their
            # whole mean would make the steps overshoot.
            exposure = float(ratios @ (excess / self.scale).clip(max=1.0)) / mass
            uncensored = float(ratios @ (excess < self.scale)) / mass
            past = (1 - rate) * -math.expm1(-1)
            self.scale *= (past + rate * exposure) / (past + rate * uncensored)
            self.typical_ratio += rate * (float(ratios @ ratios) / mass - self.typical_ratio)

    def record(self, losses: Floats, ratios: Floats, integrand: Callable[[Floats], Floats]) -> None:
        """Add runs to the averages, before the step that they cause.

        `losses` and `ratios` have shape (n,). At the iterate q, a run's term in the expectation is
        Psi(q) + ratio * (Psi(loss) - Psi(q)) [loss > q] / tail. For Psi(x) = x that is v of (3),
        and the terms are averaged as in (11).
        """
        totals, beyond = self.totals, losses > self.quantile
        psi = integrand(np.append(self.quantile, losses[beyond]))
        if not totals.weight:
            totals.origin, totals.height_origin = self.quantile, float(psi[0])
            totals.unit = self.scale
        self._look_for_atoms(losses[np.abs(losses - self.quantile) <= self.window])
        # In these units the total weight is the effective number of runs beyond the quantile.
        each = self.tail / self.typical_ratio
        masses, weight = ratios / self.typical_ratio, each * len(losses)
        # The slope is taken on the far side only, where the likelihood ratios are tame.
        excess = losses[beyond] - self.quantile
        near = masses[beyond][excess < self.window]
        offset, rise = self.quantile - totals.origin, float(psi[0]) - totals.height_origin
        totals.weight += weight
        totals.quantile += weight * offset
        totals.quantile_squared += weight * offset**2
        totals.height += weight * rise
        totals.height_by_quantile += weight * rise * offset
        totals.beyond += float(masses[beyond].sum())
        totals.beyond_squared += float(((masses * beyond - each) ** 2).sum())
        totals.near += float(near.sum())
        totals.near_squared += float(near @ near)
        totals.exposure += float(masses[beyond] @ excess.clip(max=self.window))
        totals.runs_beyond += int(beyond.sum())
        if self.has_atoms and self.nearest is not None:
            seen = np.append(losses, self.nearest)
            if len(below := seen[seen <= self.average]):
                self.nearest = float(below.max())

        terms = np.full(len(losses), each * rise)
        terms[beyond] += masses[beyond] * (psi[1:] - psi[0])
        totals.expectation += float(terms.sum())
        errors = (terms - each * totals.expectation / totals.weight) / totals.unit
        squares = errors**2
        powers = (squares.sum(), squares @ errors, squares @ squares)
        totals.deviations = np.add(totals.deviations, powers).tolist()

    def _look_for_atoms(self, near: Floats) -> None:
        if len(near) and not self.has_atoms:
            self.has_atoms = bool(len(np.unique(near)) < len(near) or (near == self.nearest).any())
            self.nearest = float(near[-1])
