"""What runs are drawn from: a law, or the rows of a table. Methods need not know which."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

from surrogate_is.engine.combining import combine, every_run
from surrogate_is.inputs.base import BaseInputs
from surrogate_is.inputs.table import ScenarioTable, points_at, rows_at
from surrogate_is.proposals.normals import ScaledNormal
from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.samples.finite_population import FinitePopulationSample
from surrogate_is.samples.sample import NOT_DRAWN, Sample
from surrogate_is.store.rounds import Batch, Round
from surrogate_is.utils.arrays import TINY, blocks, by_blocks
from surrogate_is.utils.checks import Floats, Integers

# What rounding leaves of a table's probability once every row is valued.
_NOTHING_LEFT = 1e-12
# Enough for a tail probability of 0.001 to a few percent, and no more values than memory holds.
_CHEAP_POINTS, _MOST_VALUES = 2**17, 2 * 10**7


@dataclass(frozen=True, eq=False)
class Population:
    """An infinite one, of which every run is a new point."""

    inputs: BaseInputs

    @staticmethod
    def of(inputs: BaseInputs) -> "Population":
        return FinitePopulation(inputs) if isinstance(inputs, ScenarioTable) else Population(inputs)

    @property
    def size(self) -> float:
        """The number of outcomes that have any probability."""
        return math.inf

    def masses_at(self, points: Floats) -> Floats:
        """The probability of each point by itself. Empty where no point has any."""
        return np.empty(0)

    def random_batch(self, n: int, used: Sequence[Floats], rng: np.random.Generator) -> Batch:
        """`n` crude draws. A table gives none of the `used` points again."""
        points = rng.standard_normal((n, self.inputs.dimension))
        return Batch.independent(points, np.full(n, 1 / n), precision=n)

    def spread_batch(
        self,
        n: int,
        used: Sequence[Floats],
        rng: np.random.Generator,
        far_share: float,
        score: float,
        suspicion: Floats | None = None,
    ) -> Batch:
        """`n` runs, of which `far_share` come from a scaled normal that reaches this normal score.

        `suspicion` ranks a table's rows, and half as many runs again go to those that it fears.
        """
        scaled_normal = ScaledNormal.reaching(self.inputs.dimension, score)
        points, weights = scaled_normal.draw_blend(n, far_share, rng)
        return Batch.independent(points, weights, precision=n)

    def sample(self, rounds: Sequence[Round]) -> Sample:
        """The weighted runs of these rounds."""
        return combine(rounds)

    def cheap_sample(self, function: Callable[[Floats], Floats], score: float) -> Sample:
        """A large one of a cheap function of points, which reaches this normal score."""
        inputs = self.inputs
        n = min(_CHEAP_POINTS, _MOST_VALUES // max(inputs.dimension, len(inputs.names)))
        scaled_normal = ScaledNormal.reaching(inputs.dimension, score)
        points, weights = scaled_normal.draw_blend(n, 0.5, np.random.default_rng(0))
        values = by_blocks(function, points)
        return Sample.independent(np.where(np.isfinite(values), values, np.nan), weights)

    def exact_means(self, columns: Callable[[Floats], Floats], width: int) -> Floats | None:
        """Those of so many columns of the inputs' values, if every outcome can be listed."""
        return None


@dataclass(frozen=True, eq=False)
class FinitePopulation(Population):
    """A scenario table, whose rows are each valued once at most."""

    inputs: ScenarioTable

    @property
    def size(self) -> float:
        return self.inputs.n_possible

    def masses_at(self, points: Floats) -> Floats:
        return self.inputs.masses[rows_at(points)]

    def open_rows(self, used: Sequence[Floats]) -> Integers:
        """Those that have some probability, and are not among the `used` points."""
        is_open = self.inputs.masses > 0
        for points in used:
            is_open[rows_at(points)] = False
        return np.flatnonzero(is_open)

    def scaled_log_ratios(self, score: float) -> Floats:
        """The log of how much more often each row would occur under a scaled normal."""
        radii, dimension = self.inputs._radii
        return ScaledNormal.reaching(dimension, score).log_ratio(radii[:, None])

    def random_batch(self, n: int, used: Sequence[Floats], rng: np.random.Generator) -> Batch:
        return self._batch(self.open_rows(used), np.empty(0, int), n, rng)

    def spread_batch(
        self,
        n: int,
        used: Sequence[Floats],
        rng: np.random.Generator,
        far_share: float,
        score: float,
        suspicion: Floats | None = None,
    ) -> Batch:
        rows = self.open_rows(used)
        ratios = self.scaled_log_ratios(score)[rows]
        sizes = self.inputs.masses[rows] * np.exp(ratios - ratios.max())
        picked = rows[draw_distinct(sizes, min(round(n * far_share), n - 1), rng)]
        if suspicion is not None:
            rest, count = rows[~np.isin(rows, picked)], min(len(picked), n - len(picked)) // 2
            # Evenly over the logarithm of the rank, so over tail probabilities of every size.
            sizes = 1 / stats.rankdata(-suspicion[rest])
            picked = np.append(picked, rest[draw_distinct(sizes, count, rng)])
        return self._batch(rows[~np.isin(rows, picked)], picked, n - len(picked), rng)

    def sample(self, rounds: Sequence[Round]) -> Sample:
        """Each valued row counts for itself, and those drawn at random for the other rows too."""
        sampling = [round_ for round_ in rounds if round_.batch.kind == "sampling"]
        others = [round_ for round_ in rounds if round_.batch.kind != "sampling"]
        left = 1 - sum(round_.batch.row_masses.sum() for round_ in rounds)
        if left <= _NOTHING_LEFT or _precision(sampling) <= _precision(others):
            return _plain_sample(rounds, left if left > _NOTHING_LEFT else 0.0)
        # Rounds can be combined because each control variate holds the rows that were valued
        # before it. That fails without one, or with a row whose loss was unknown at the time.
        sampling = [round_ for round_ in sampling if round_.batch.control_variate] or sampling[-1:]
        if any(round_.batch.notes.get("stand_ins") for round_ in sampling):
            sampling = sampling[-1:]
        rounds = [round_ if round_ in sampling else round_.as_training() for round_ in rounds]
        sample, drawn = combine(rounds), np.hstack([round_.batch.weights for round_ in rounds])
        is_picked = sample.strata == NOT_DRAWN
        inclusion = np.where(drawn > 0, sample.row_masses / drawn.clip(min=TINY), 1.0)
        sample = replace(
            sample,
            weights=np.where(is_picked, sample.row_masses, sample.weights),
            strata=np.where(is_picked, sample.strata.max() + 1, sample.strata),
            inclusion_probabilities=inclusion.clip(max=1.0),
            stages=(),
        )
        if not isinstance(sample, CorrectedSample):
            return sample
        # The control variate has each picked row at its own loss, unless that was unknown.
        stand_ins = dict(sampling[-1].batch.notes.get("stand_ins", []))
        pairs = zip(rows_at(sample.points).tolist(), sample.losses, strict=True)
        predicted = np.array([[stand_ins.get(row, loss)] for row, loss in pairs])
        quantiles = np.where(is_picked[:, None], predicted, sample.control_variate.quantiles)
        control = replace(sample.control_variate, quantiles=quantiles)
        sample = replace(sample, control_variate=control, design_weights=sample.weights)
        return FinitePopulationSample(**vars(sample))

    def cheap_sample(self, function: Callable[[Floats], Floats], score: float) -> Sample:
        points = points_at(self.open_rows([]))
        masses = self.masses_at(points)
        sample = Sample.independent(by_blocks(function, points), masses)
        return replace(sample, inclusion_probabilities=np.ones(len(masses)), row_masses=masses)

    def exact_means(self, columns: Callable[[Floats], Floats], width: int) -> Floats:
        table = self.inputs
        parts = blocks(len(table.masses), _CHEAP_POINTS * 8 // width)
        return np.sum([table.masses[rows] @ columns(table.values[rows]) for rows in parts], axis=0)

    def _batch(self, rows: Integers, picked: Integers, n: int, rng: np.random.Generator) -> Batch:
        """The `picked` rows, and `n` of `rows`, drawn by their probabilities."""
        points = points_at(np.append(picked, rows[draw_distinct(self.inputs.masses[rows], n, rng)]))
        strata = np.repeat([NOT_DRAWN, 0], [len(picked), n])
        # The weights depend on all of the rounds, so `sample` finds them.
        return Batch("plain", points, np.zeros(len(points)), strata, n)


def draw_distinct(sizes: Floats, n: int, rng: np.random.Generator) -> Integers:
    """Successive sampling: `n` places, each drawn from those left, in proportion to its size."""
    waits = np.log(rng.standard_exponential(len(sizes))) - np.log(sizes.clip(min=TINY))
    first = np.argpartition(waits, n)[:n] if n < len(sizes) else np.arange(len(sizes))
    return first[np.argsort(waits[first])]


def _precision(rounds: Sequence[Round]) -> float:
    return sum(round_.batch.precision for round_ in rounds)


def _plain_sample(rounds: Sequence[Round], left: float) -> Sample:
    """Successive sampling until a time t includes a row of mass m with probability 1 - exp(-m t).

    The time is the one at which the drawn rows stand for just the probability that is `left`.
    """
    batches = [round_.batch for round_ in rounds]
    is_drawn = np.hstack([(b.strata != NOT_DRAWN) & (b.kind == "plain") for b in batches])
    sample = every_run(rounds)
    masses, inclusion = sample.row_masses, np.ones(len(is_drawn))
    if left:
        drawn = masses[is_drawn & (masses > 0)]

        def excess(log_time: float) -> float:
            times = (drawn * np.exp(log_time)).clip(TINY, -np.log(TINY))
            return float((drawn / np.expm1(times)).sum() - left)

        time = np.exp(optimize.brentq(excess, -60, 60, xtol=1e-13))
        inclusion[is_drawn] = -np.expm1(-masses[is_drawn] * time).clip(max=-TINY)
    strata = (inclusion == 1).astype(int)
    weights = masses / inclusion
    return replace(sample, weights=weights, inclusion_probabilities=inclusion, strata=strata)
