"""Rows of a scenario table, drawn without replacement, and the sample that they make."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from surrogate_is.engine.combining import combine, every_run
from surrogate_is.inputs.table import ScenarioTable, points_at, rows_at
from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.samples.finite_population import FinitePopulationSample
from surrogate_is.samples.sample import NOT_DRAWN, Sample
from surrogate_is.store.ledger import Batch, Round
from surrogate_is.utils.checks import Floats, Integers

# What rounding leaves of a table's probability once every row is valued.
_NOTHING_LEFT = 1e-12


def open_rows(table: ScenarioTable, valued: Sequence[Floats]) -> Integers:
    """The rows that have some probability, and are not among the `valued` points."""
    is_open = table.masses > 0
    for points in valued:
        is_open[rows_at(points)] = False
    return np.flatnonzero(is_open)


def draw_distinct(sizes: Floats, n: int, rng: np.random.Generator) -> Integers:
    """`n` places, each drawn from those that are left, in proportion to its size."""
    waits = np.log(rng.standard_exponential(len(sizes))) - np.log(sizes.clip(min=1e-300))
    first = np.argpartition(waits, n)[:n] if n < len(sizes) else np.arange(len(sizes))
    return first[np.argsort(waits[first])]


def plain_batch(
    table: ScenarioTable, rows: Integers, n: int, picked: Integers, rng: np.random.Generator
) -> Batch:
    """The `picked` rows, and `n` more of `rows`, drawn by their probabilities."""
    rows = rows[~np.isin(rows, picked)]
    drawn = rows[draw_distinct(table.masses[rows], n, rng)]
    points = points_at(np.append(picked, drawn))
    strata = np.repeat([NOT_DRAWN, 0], [len(picked), n])
    # The weights depend on all of the rounds, so `table_sample` finds them.
    batch = Batch(points, np.zeros(len(points)), strata, np.empty((len(points), 0)), n)
    return with_row_masses(batch, table)


def with_row_masses(batch: Batch, table: ScenarioTable) -> Batch:
    """A batch keeps its rows' probabilities, so that it can be read when the table is gone."""
    return replace(batch, row_masses=table.masses[rows_at(batch.points)])


def table_sample(rounds: Sequence[Round]) -> Sample:
    """Each valued row counts for itself, and those drawn at random for the other rows too."""
    audits = [one for one in rounds if one.batch.pool_shifts.size]
    plain = [one for one in rounds if not one.batch.pool_shifts.size]
    left = 1 - sum(one.batch.row_masses.sum() for one in rounds)
    if left <= _NOTHING_LEFT or _precision(audits) <= _precision(plain):
        return _plain_sample(rounds, left if left > _NOTHING_LEFT else 0.0)
    # Audits can be combined because each guess holds the rows that were valued before it. That
    # fails with no guess, or with a row whose loss was unknown at the time.
    audits = [one for one in audits if one.batch.control_variate] or audits[-1:]
    if any(one.batch.notes.get("stand_ins") for one in audits):
        audits = audits[-1:]
    rounds = [one if one in audits else _as_picked(one) for one in rounds]
    sample = combine(rounds)
    is_picked, drawn = sample.strata == NOT_DRAWN, np.hstack([r.batch.weights for r in rounds])
    inclusion_probabilities = np.where(
        drawn > 0, sample.row_masses / drawn.clip(min=1e-300), 1.0
    ).clip(max=1.0)
    weights = np.where(is_picked, sample.row_masses, sample.weights)
    strata = np.where(is_picked, sample.strata.max() + 1, sample.strata)
    sample = replace(
        sample,
        weights=weights,
        inclusion_probabilities=inclusion_probabilities,
        strata=strata,
        stages=(),
    )
    if not isinstance(sample, CorrectedSample):
        return sample
    # The guess has each such row at its own loss, unless that was unknown at the time.
    stand_ins = dict(audits[-1].batch.notes.get("stand_ins", []))
    pairs = zip(rows_at(sample.points).tolist(), sample.losses, strict=True)
    guessed = np.array([stand_ins.get(row, loss) for row, loss in pairs])
    quantiles = np.where(is_picked[:, None], guessed[:, None], sample.control_variate.quantiles)
    control_variate = replace(sample.control_variate, quantiles=quantiles)
    return FinitePopulationSample(
        **vars(replace(sample, control_variate=control_variate, design_weights=weights))
    )


def _precision(rounds: Sequence[Round]) -> float:
    return sum(one.batch.precision for one in rounds)


def _as_picked(one: Round) -> Round:
    batch = replace(Batch.training(one.batch.points), row_masses=one.batch.row_masses)
    return replace(one, batch=batch)


def _plain_sample(rounds: Sequence[Round], left: float) -> Sample:
    """Drawing in proportion to m until a time t takes a row with the chance 1 - exp(-m t).

    The time is the one at which the drawn rows stand for just the probability that is `left`.
    """
    is_drawn = np.concatenate(
        [(one.batch.strata != NOT_DRAWN) & (not one.batch.pool_shifts.size) for one in rounds]
    )
    sample = every_run(rounds)
    masses, inclusion_probabilities = sample.row_masses, np.ones(len(is_drawn))
    if left:
        drawn = masses[is_drawn & (masses > 0)]

        def excess(log_time: float) -> float:
            times = (drawn * np.exp(log_time)).clip(1e-300, 700)
            return float((drawn / np.expm1(times)).sum() - left)

        time = np.exp(optimize.brentq(excess, -60, 60, xtol=1e-13))
        inclusion_probabilities[is_drawn] = -np.expm1(-masses[is_drawn] * time).clip(max=-1e-300)
    strata = (inclusion_probabilities == 1).astype(int)
    return replace(
        sample,
        weights=masses / inclusion_probabilities,
        inclusion_probabilities=inclusion_probabilities,
        strata=strata,
    )
