"""Kernel smoothing of weighted runs along one axis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from surrogate_is.utils.arrays import by_blocks
from surrogate_is.utils.checks import Floats, Integers

Curve = Callable[[Floats], Floats]

# Curves are worked out at this many knots, which lie much closer together than a bandwidth.
_KNOTS = 160
# Of the kernel, in hand at once.
_MOST_VALUES = 2**21
# Multiples of this fill the unit interval most evenly.
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Kernel:
    """A normal kernel over n runs at `places`. Past the outermost, each curve stays as it is."""

    places: Floats
    bandwidth: float
    weights: Floats

    @cached_property
    def counts(self) -> Curve:
        """About how many runs lie near."""
        return self._curve(lambda knots: np.exp(self._logs(knots)).sum(axis=1))

    @cached_property
    def totals(self) -> Curve:
        """Their weight."""
        return self._curve(lambda knots: np.exp(self._logs(knots)) @ self.weights)

    @property
    def leverages(self) -> Floats:
        """Each run's share in the local mean at its own place."""
        return self.weights / np.maximum(self.totals(self.places), self.weights)

    def local_mean(self, values: Floats) -> Curve:
        """Nadaraya and Watson's regression."""
        return self._curve(lambda knots: self._shares(knots) @ values)

    def local_line(self, values: Floats, penalty: float) -> Curve:
        """Local linear regression, with a ridge penalty on the slope in units of runs."""

        def at(knots: Floats) -> Floats:
            shares = self._shares(knots)
            centres = shares @ self.places
            gaps = self.places - centres[:, None]
            slopes = (shares * gaps) @ values / (shares * (gaps**2 + penalty * shares)).sum(axis=1)
            return shares @ values + slopes * (knots - centres)

        return self._curve(at)

    def systematic_samples(self, places: Floats, order: Integers, size: int) -> Integers:
        """For each of m places, runs drawn in this order by their shares, of shape (m, size)."""
        nearest = np.searchsorted((self._knots[1:] + self._knots[:-1]) / 2, places)
        starts = np.arange(1, len(places) + 1) * _GOLDEN % 1
        targets = (np.arange(size) + starts[:, None]) / size
        drawn = np.empty(targets.shape, np.int32)
        for knot in np.unique(nearest):
            edges = np.cumsum(self._shares(self._knots[[knot]])[0, order])[:-1]
            drawn[nearest == knot] = order[np.searchsorted(edges, targets[nearest == knot])]
        return drawn

    @cached_property
    def _knots(self) -> Floats:
        return np.linspace(self.places.min(), self.places.max(), _KNOTS)

    def _logs(self, knots: Floats) -> Floats:
        return -(((knots[:, None] - self.places) / self.bandwidth) ** 2) / 2

    def _shares(self, knots: Floats) -> Floats:
        return special.softmax(self._logs(knots) + np.log(self.weights), axis=1)

    def _curve(self, at: Curve) -> Curve:
        heights = by_blocks(at, self._knots, size=_MOST_VALUES // len(self.places))
        return lambda places: np.interp(places, self._knots, heights)
