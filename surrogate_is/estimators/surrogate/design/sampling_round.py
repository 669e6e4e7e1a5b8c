"""A sampling round: importance sampling with known weights, which corrects the control variate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from surrogate_is import tuning
from surrogate_is.estimators.surrogate.design.base import Design, Pools
from surrogate_is.estimators.surrogate.design.cells import CELLS, Cells
from surrogate_is.estimators.surrogate.design.defensive_mixture import defensive_shares
from surrogate_is.samples.control_variate import ControlVariate
from surrogate_is.store.rounds import Batch
from surrogate_is.utils.checks import Floats, Integers


@dataclass(frozen=True, eq=False)
class SamplingRound:
    """`n` runs from the frame, of which other outputs have `taken` some points for this round.

    Its arrays are by the frame's points.
    """

    design: Design
    pools: Pools
    n: int
    taken: Floats

    def draw(self, rng: np.random.Generator) -> tuple[Batch, float]:
        """The batch, and how many crude runs each of its runs is expected to be worth.

        Run i has the weight m_i / pi_i (Horvitz and Thompson, 1952). Those taken come first.
        """
        design, frame, probabilities = self.design, self.pools.frame, self.inclusion_probabilities
        certain = np.flatnonzero(self._is_open & (probabilities == 1))
        # Lined up by prediction, the draw is as even as one that is stratified by it.
        order = frame.order[probabilities[frame.order] < 1]
        drawn = order[systematic_sample(probabilities[order], self.n - len(certain), rng)]
        certain = np.append(design.places_of(self.taken), certain)
        chosen = np.append(certain, drawn)
        quantiles = design.errors.quantiles(frame.latents.ravel()[chosen], self._deviations[chosen])
        batch = Batch(
            "sampling",
            frame.flat_points[chosen].astype(float),
            frame.masses[chosen] / probabilities[chosen],
            strata=np.append(
                np.zeros(len(certain), int), bool(len(certain)) + in_pairs(len(drawn))
            ),
            precision=self.n,
            notes=self.notes(),
            control_variate=self.control_variate(quantiles),
        )
        return batch, float(np.exp(-np.log(self.n * self._variances_left()).mean()))

    @cached_property
    def inclusion_probabilities(self) -> Floats:
        """pi: Neyman's allocation, mixed with the defensive shares. A closed point has 1."""
        design, (frame, _, allocation), is_open = self.design, self.pools, self._is_open
        neyman = allocation.allocate(self._variances, frame.masses, self.n)[0][is_open]
        defensive = defensive_shares(design, frame, allocation)[is_open]
        shares = neyman + tuning.DEFENSIVE_SHARE * (defensive / defensive.sum() - neyman)
        probabilities = np.ones(len(is_open))
        probabilities[is_open] = capped_probabilities(shares, self.n)
        return probabilities

    def control_variate(self, quantiles: Floats) -> ControlVariate:
        """For runs with these predictive quantiles, on the simulator's own scale."""
        cells = Cells(self.design, self.pools.reference, CELLS)
        control = cells.control_variate(quantiles)
        if self.design.is_exhaustive:
            control = cells.with_anticipated_variances(control, self._factors(), self._deviations)
        return control.times(self.design.selection.surrogate.sign)

    def notes(self) -> dict[str, list[list[float]]]:
        """The predictions that stand in the control variate for points whose runs have failed."""
        design, pool = self.design, self.pools.reference
        points = pool.flat_points
        failed = np.flatnonzero(~design.is_open(points, points[:0]) & (pool.masses > 0))
        sign, latents = design.selection.surrogate.sign, pool.latents.ravel()
        losses = sign * design.errors.losses(latents[failed])
        stand_ins = dict(zip(points[failed, 0].astype(int).tolist(), losses.tolist(), strict=True))
        return {"stand_ins": [list(pair) for pair in stand_ins.items()]} if stand_ins else {}

    @cached_property
    def _is_open(self) -> np.ndarray:
        return self.design.is_open(self.pools.frame.flat_points, self.taken)

    @cached_property
    def _deviations(self) -> Floats:
        frame = self.pools.frame
        return self.design.errors.deviations(frame.flat_points, frame.latents.ravel())

    @cached_property
    def _variances(self) -> Floats:
        frame, deviations = self.pools.frame, self._deviations
        if not self.design.is_exhaustive:
            deviations = np.hypot(deviations, tuning.POOL_BLUR * frame.slopes)
        return self.pools.allocation.variances(frame.latents.ravel(), deviations) * self._is_open

    def _factors(self) -> Floats:
        """The variance that an error of 1 at each point adds to a mean: m^2 (1 / pi - 1)."""
        return self.pools.reference.masses**2 * (1 / self.inclusion_probabilities - 1)

    def _variances_left(self) -> Floats:
        """What the round is expected to leave in each influence function."""
        frame, reference, allocation = self.pools
        if self.design.is_exhaustive:
            # Nothing is known more finely than to a fraction of a row.
            return self._variances @ self._factors() + (frame.masses @ frame.masses) ** 2
        of_runs = self._variances @ (frame.masses**2 / self.inclusion_probabilities)
        return of_runs + allocation.variances_of(reference) + allocation.least_variances / CELLS


def capped_probabilities(shares: Floats, total: int) -> Floats:
    """In proportion to `shares`, and adding up to `total`. One that would pass 1 is 1."""
    if total >= len(shares):
        return np.ones(len(shares))
    shares = shares.clip(min=special.ndtr(-8) * shares.max())
    rising, capped = np.sort(shares), np.arange(total)
    factors = (total - capped) / np.cumsum(rising)[::-1][capped]
    # The factor of the first point, from the largest down, that need not be capped.
    return (shares * factors[np.argmax(rising[::-1][capped] * factors < 1)]).clip(max=1.0)


def systematic_sample(probabilities: Floats, n: int, rng: np.random.Generator) -> Integers:
    """`n` distinct places, with these probabilities, from one random start (Madow, 1949)."""
    return np.searchsorted(np.cumsum(probabilities)[:-1], np.arange(n) + rng.random())


def in_pairs(n: int) -> Integers:
    """Strata of neighbours, which overstate the variance by the little that they differ."""
    return np.minimum(np.arange(n) // 2, max(n // 2 - 1, 0))
