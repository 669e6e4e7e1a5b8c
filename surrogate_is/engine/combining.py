"""Several rounds as one sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogate_is.samples.control_variate import QUANTILE_SCORES, ControlVariate
from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.samples.sample import NOT_DRAWN, Sample
from surrogate_is.store.ledger import Batch, Round
from surrogate_is.utils.checks import Floats


def every_run(rounds: Sequence[Round]) -> Sample:
    """The runs as they are, with no weights."""
    runs, n = [one.runs for one in rounds], sum(len(one.losses) for one in rounds)
    return Sample(
        np.vstack([one.inputs for one in runs]),
        np.concatenate([one.losses for one in rounds]),
        np.zeros(n),
        np.full(n, NOT_DRAWN),
        np.empty((n, 0)),
        names=runs[0].names,
        points=np.vstack([one.batch.points for one in rounds]),
        lines=_lines(rounds),
        run_id=np.concatenate([one.run_id for one in runs]),
        seed=np.concatenate([one.seed for one in runs]),
        ids=None if runs[0].ids is None else np.concatenate([np.asarray(one.ids) for one in runs]),
        codes=runs[0].codes,
        row_masses=np.concatenate([one.batch.row_masses for one in rounds]),
    )


def combine(rounds: Sequence[Round]) -> Sample:
    """One sample from several rounds, each weighted by the precision that it was given."""
    used = [one for one in rounds if one.batch.precision > 0 or one.batch.is_training]
    batches = [one.batch for one in used]
    total = sum(batch.precision for batch in batches)
    groups = max(batch.pool_shifts.shape[1] for batch in batches)
    weights, strata, shifts, n_strata = [], [], [], 0
    for batch in batches:
        share = batch.precision / total
        weights.append(share * batch.weights)
        strata.append(np.where(batch.strata == NOT_DRAWN, NOT_DRAWN, n_strata + batch.strata))
        # The rounds' pools are independent, so their groups can be matched in any order.
        missing = groups - batch.pool_shifts.shape[1]
        shifts.append(share * np.pad(batch.pool_shifts, ((0, 0), (0, missing))))
        n_strata += int(batch.strata.max()) + 1
    rows = np.cumsum([len(one.losses) for one in used])
    shares = np.cumsum([batch.precision for batch in batches]) / total
    stages = zip([one.end for one in used], rows.tolist(), shares.tolist(), strict=True)
    sample = replace(
        every_run(used),
        weights=np.concatenate(weights),
        strata=np.concatenate(strata),
        pool_shifts=np.vstack(shifts),
        slips=_slips(batches),
        stages=tuple(
            stage for stage, batch in zip(stages, batches, strict=True) if batch.precision
        ),
    )
    return (
        _with_guesses(sample, batches)
        if any(batch.control_variate for batch in batches)
        else sample
    )


def _with_guesses(sample: Sample, batches: Sequence[Batch]) -> CorrectedSample:
    total = sum(batch.precision for batch in batches)
    quantiles = np.full((len(sample), len(QUANTILE_SCORES)), np.nan)
    guesses, cell_rows, start = [], [], 0
    for batch in batches:
        if control_variate := batch.control_variate:
            quantiles[start : start + len(batch.weights)] = control_variate.quantiles
            guesses.append(control_variate.weighted(batch.precision / total))
            cell_rows.append(np.full(len(control_variate.values), start))
        start += len(batch.weights)
    by_cell = {
        name: np.hstack([getattr(control_variate, name) for control_variate in guesses])
        for name in ControlVariate.__dataclass_fields__
        if name != "quantiles"
    }
    return CorrectedSample(
        **vars(sample),
        control_variate=ControlVariate(**by_cell, quantiles=quantiles),
        design_weights=sample.weights,
        cell_rows=np.concatenate(cell_rows),
    )


def _slips(batches: Sequence[Batch]) -> Floats:
    """Runs that have none get a row of equal values, which is no slip."""
    width = max(batch.slips.shape[1] for batch in batches)
    return np.vstack(
        [one.slips if one.slips.size else np.zeros((len(one.weights), width)) for one in batches]
    )


def _lines(rounds: Sequence[Round]) -> dict[str, Floats]:
    names = max((one.line_names for one in rounds), key=len)
    tables = [
        np.full((len(one.losses), len(names)), np.nan) if one.lines is None else one.lines
        for one in rounds
    ]
    return dict(zip(names, np.vstack(tables).T, strict=True))
