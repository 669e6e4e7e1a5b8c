"""A study's rounds as they bear on one of the simulator's outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from surrogate_is.measures.base import Output
from surrogate_is.results.summing import column_of
from surrogate_is.samples.sample import NOT_DRAWN
from surrogate_is.store.ledger import Batch, Round
from surrogate_is.utils.checks import Floats

# In crude runs, what a run of an audit is worth for any loss: this share follows the inputs' law.
_UNAIMED_WORTH = 0.05


def rounds_of(rounds: Sequence[Round], output: Output, total: Output) -> Sequence[Round]:
    """The same runs, with that output as their loss, and the design that was made for it."""
    if output == total:
        return rounds
    return [
        Round(one.index, _part(one.batch, output), one.runs, _losses(one, output), one.failures)
        for one in rounds
    ]


def joined(points: Floats, parts: Mapping[Output, Batch], total: Output) -> Batch:
    """One batch from those of the outputs, each of which has a row for every point."""
    others = {_key(output): part for output, part in parts.items() if output != total}
    if total in parts:
        return replace(parts[total], parts=others)
    drawn = [part for part in parts.values() if part.precision]
    return replace(unguided(drawn[-1]) if drawn else Batch.training(points), parts=others)


def placed(part: Batch, points: Floats, end: int) -> Batch:
    """`part`, whose rows end at `end` among `points`. To it, the others' runs only teach."""

    def padded(rows: np.ndarray, filler: float) -> np.ndarray:
        margins = [(end - len(rows), len(points) - end), *[(0, 0)] * (rows.ndim - 1)]
        return np.pad(rows, margins, constant_values=filler)

    control_variate = part.control_variate and replace(
        part.control_variate, quantiles=padded(part.control_variate.quantiles, np.nan)
    )
    return replace(
        part,
        points=points,
        weights=padded(part.weights, 0),
        strata=padded(part.strata, NOT_DRAWN),
        pool_shifts=padded(part.pool_shifts, 0),
        control_variate=control_variate,
    )


def unguided(batch: Batch) -> Batch:
    """The batch for an output that it was not aimed at: its weights hold, and nothing else."""
    if batch.control_variate is None and not batch.slips.size:
        return replace(batch, notes={}, parts={})
    worth = _UNAIMED_WORTH * np.count_nonzero(batch.weights)
    return replace(
        batch, precision=worth, notes={}, slips=np.empty((0, 0)), control_variate=None, parts={}
    )


def was_aimed_at(rounds: Sequence[Round]) -> bool:
    """Whether a surrogate of this loss was behind these rounds, if one was behind any."""
    return any(one.batch.notes for one in rounds) or not any(
        one.batch.pool_shifts.size for one in rounds
    )


def _key(output: Output) -> str:
    """Stores depend on it."""
    return f"{output.tail} {output.name}"


def _part(batch: Batch, output: Output) -> Batch:
    return batch.parts.get(_key(output)) or unguided(batch)


def _losses(one: Round, output: Output) -> Floats:
    if output.name is None or np.isnan(one.losses).all():
        return one.losses
    at = column_of(output.name, one.line_names)
    if at is None or one.lines is None:
        return one.losses
    return np.where(np.isnan(one.losses), np.nan, one.lines[:, at])
