"""An audit of a scenario table: distinct rows with known chances, which correct the guess."""

import numpy as np
from scipy import special

from surrogate_is.checks import Floats, Integers
from surrogate_is.estimators.surrogate.audit import DEFENCE, cell_means, in_pairs
from surrogate_is.estimators.surrogate.defence import defensive_shares
from surrogate_is.estimators.surrogate.rows import RowDesign, cells_by_rank, widened_ratios
from surrogate_is.inputs.table import rows_at
from surrogate_is.proposals.normals import normal_score
from surrogate_is.samples.guess import PROSPECT_CHANCES, FirstGuess
from surrogate_is.store.ledger import Batch
from surrogate_is.surrogates.model import in_blocks

# The guess holds each row down to this rank. Below it, a cell is far finer than the table's error.
_RANKS_IN_FULL = 2000


def audit_rows(
    design: RowDesign, n: int, taken: Floats, rng: np.random.Generator
) -> tuple[Batch, float]:
    """As `choose_audit`. The rows that other outputs have `taken` come first, and for certain."""
    pool, errors, forecast = design.every_row, design.errors, design.forecast
    rows, severities, masses = rows_at(pool.flat_points), pool.severities[0], pool.masses
    deviations = errors.deviations(pool.flat_points, severities)
    blocks = in_blocks(np.arange(len(rows)))

    def prospects(at: Integers) -> Floats:
        return errors.prospects(severities[at], deviations[at])

    is_open = design.may_run(pool.flat_points, taken)
    variances = np.hstack([forecast.variances(prospects(at)) for at in blocks]) * is_open
    ratios = widened_ratios(design.table, normal_score(min(forecast.depths)))[rows]
    defence = defensive_shares(pool, forecast, ratios) * is_open
    shares = (1 - DEFENCE) * forecast.allocate(variances, masses, n)[0] * is_open
    chances = np.ones(len(rows))
    chances[is_open] = capped_chances((shares + DEFENCE * defence / defence.sum())[is_open], n)

    certain = np.append(
        np.searchsorted(rows, rows_at(taken)), np.flatnonzero(is_open & (chances == 1))
    )
    # One random start and equal steps, along the predictions, take no row twice.
    order = pool.order[chances[pool.order] < 1]
    steps = np.arange(n + len(taken) - len(certain)) + rng.random()
    drawn = order[np.searchsorted(np.cumsum(chances[order])[:-1], steps)] if len(order) else order
    chosen = np.append(certain, drawn)

    guessed = np.where(np.isnan(design.losses), errors.losses(severities), design.losses)
    ranked = np.argsort(-guessed)
    starts = cells_by_rank(len(rows), _RANKS_IN_FULL)
    cells = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows)))
    values = cell_means(guessed[ranked], masses[ranked], cells)
    stakes = masses**2 * (1 / chances - 1)
    doubts = np.sum([_doubts(values, prospects(at), stakes[at]) for at in blocks], axis=0)
    guess = FirstGuess(
        values, np.add.reduceat(masses[ranked], starts)[None], prospects(chosen), doubts
    )
    sign = design.selection.surrogate.sign
    failed = np.flatnonzero(np.isnan(design.losses) & ~design.is_open[rows])
    batch = Batch(
        pool.flat_points[chosen],
        masses[chosen] / chances[chosen],
        strata=np.append(np.zeros(len(certain), int), bool(len(certain)) + in_pairs(len(drawn))),
        pool_shifts=np.zeros((len(chosen), 1)),
        precision=n,
        notes={"stand_ins": [[int(rows[at]), float(sign * guessed[at])] for at in failed]},
        guess=guess.times(sign),
    )
    # No aim is known more finely than to a fraction of a row.
    left = variances @ stakes + (masses @ masses) ** 2
    return batch, float(np.exp(-np.log(n * left).mean()))


def capped_chances(shares: Floats, n: int) -> Floats:
    """Chances in proportion to `shares` that add up to `n`. One that would pass 1 is 1."""
    if n >= len(shares):
        return np.ones(len(shares))
    shares = shares.clip(min=special.ndtr(-8) * shares.max())
    largest = np.sort(shares)
    rests = np.cumsum(largest)[::-1][:n]
    factors = (n - np.arange(n)) / rests
    # The factor of the first row, from the largest down, that need not be capped.
    return (shares * factors[np.argmax(largest[::-1][:n] * factors < 1)]).clip(max=1.0)


def _doubts(values: Floats, prospects: Floats, stakes: Floats) -> Floats:
    """At each of the falling `values`, the variance that these rows leave in the mass above it."""
    below = np.cumsum(PROSPECT_CHANCES[:-1])
    steps = np.diff(below * (1 - below), prepend=0, append=0)
    places = np.searchsorted(values[::-1], prospects)
    rises = np.bincount(places.ravel(), np.outer(stakes, steps).ravel(), len(values) + 1)
    # Summed from the top, the body's large stakes leave no rounding in the tail.
    return (-np.cumsum(rises[:0:-1])).clip(min=0)
