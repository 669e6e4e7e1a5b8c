"""A study's audits under another law: a new first guess, which the same runs correct."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogate_is.engine.reweighting import Reweighting
from surrogate_is.estimators.surrogate.analysis.refit import Refit
from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.estimators.surrogate.design.pools import draw_pools
from surrogate_is.estimators.surrogate.design.sampling_round import guess_cells
from surrogate_is.estimators.surrogate.design.table import RowDesign
from surrogate_is.estimators.surrogate.design.table_round import RowAudit
from surrogate_is.inputs.table import ScenarioTable, rows_at
from surrogate_is.proposals.normals import ScaledNormal, normal_score
from surrogate_is.samples.control_variate import ControlVariate
from surrogate_is.samples.sample import NOT_DRAWN
from surrogate_is.store.ledger import Batch, Round
from surrogate_is.surrogates.selection import Selection
from surrogate_is.surrogates.transforms import Features
from surrogate_is.utils.checks import Floats

# The number of the random stream that what-ifs draw from.
_PURPOSE = 1


def reguessed(refit: Refit, reweighting: Reweighting, effort: float, sampler: str) -> list[Round]:
    """Every round, with weights for the new law. The audits that count have a guess at it."""
    selections = {one.index: selection for one, selection in refit.audits()}
    rng, rounds = refit.rng(_PURPOSE), []
    for at, one in enumerate(refit.rounds):
        batch = reweighting.applied(one).batch
        if (selection := selections.get(one.index)) and reweighting.shares_rows:
            before = refit.rounds[:at]
            batch = _of_rows(refit, before, one.batch, batch, selection, reweighting, rng)
        elif selection:
            control_variate = _of_law(refit, one, selection, reweighting, effort, sampler, rng)
            batch = replace(batch, control_variate=control_variate)
        elif batch.pool_shifts.size:
            batch = replace(Batch.training(batch.points), row_masses=batch.row_masses)
        rounds.append(replace(one, batch=batch))
    return rounds


def _of_law(
    refit: Refit,
    audit: Round,
    selection: Selection,
    reweighting: Reweighting,
    effort: float,
    sampler: str,
    rng: np.random.Generator,
) -> ControlVariate:
    """Pool and runs are seen through the inputs' values, so that one function predicts both."""
    old, new, measures = reweighting.old, reweighting.new, refit.task.upper_measures

    def of_values(values: Floats) -> Features:
        return Features.at_values(old, values)

    def of_points(points: Floats) -> Features:
        return of_values(reweighting.as_old(Features.at_points(new, points).values))

    at_points, at_values = (
        replace(selection, surrogate=replace(selection.surrogate, lens=lens))
        for lens in (of_points, of_values)
    )
    score = normal_score(min(one.tail_probability() for one in measures))
    design = Design.build(at_points, measures, ScaledNormal.reaching(new.dimension, score), rng)
    pool = draw_pools(design, len(audit.losses), effort, sampler, rng).large
    errors, values = replace(design.errors, selection=at_values), audit.runs.inputs
    latents = at_values.surrogate.latent(values)
    quantiles = errors.quantiles(latents, errors.deviations(values, latents))
    quantiles[audit.batch.strata == NOT_DRAWN] = np.nan
    return ControlVariate(*guess_cells(pool, errors), quantiles).times(refit.task.sign)


def _of_rows(
    refit: Refit,
    before: Sequence[Round],
    drawn: Batch,
    reweighted: Batch,
    selection: Selection,
    reweighting: Reweighting,
    rng: np.random.Generator,
) -> Batch:
    """The chances of the rows that were not drawn are found again, to say what is in doubt."""
    old, new, task = reweighting.old, reweighting.new, refit.task
    assert isinstance(old, ScenarioTable) and isinstance(new, ScenarioTable)
    design = RowDesign.of_table(old, selection, task.upper_measures, before, rng)
    is_drawn = drawn.strata != NOT_DRAWN
    audit = RowAudit(design, int(is_drawn.sum()), drawn.points[:0])
    rows = rows_at(design.every_row.flat_points)
    control_variate = audit.control_variate(
        new.masses[rows], np.searchsorted(rows, rows_at(drawn.points))
    )
    control_variate.quantiles[~is_drawn] = np.nan
    return replace(reweighted, control_variate=control_variate, notes=audit.notes())
