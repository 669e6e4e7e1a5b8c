"""A study's rounds as they bear on one of the simulator's outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from surrogate_is.measures.base import Output
from surrogate_is.samples.sample import NOT_DRAWN
from surrogate_is.simulators.outputs import Outputs
from surrogate_is.store.rounds import Batch, Round
from surrogate_is.utils.checks import Floats

# In crude runs, what a run of a sampling round is worth for any loss: this share of them follows
# the inputs' own law.
_UNAIMED_WORTH = 0.05


def rounds_of(rounds: Sequence[Round], output: Output, total: Output) -> Sequence[Round]:
    """The same runs, with that output as their only one, and the design that was made for it."""
    if output == total:
        return rounds
    return [
        replace(
            round_,
            batch=round_.batch.parts.get(_key(output)) or unaimed(round_.batch),
            outputs=Outputs(round_.losses_of(*output)[:, None]),
            collapse_tail=None,
            is_collapse=None,
        )
        for round_ in rounds
    ]


def joined(points: Floats, parts: Mapping[Output, Batch], total: Output) -> Batch:
    """One batch from those of the outputs, each of which has a row for every point."""
    others = {_key(output): part for output, part in parts.items() if output != total}
    if total in parts:
        return replace(parts[total], parts=others)
    drawn = [part for part in parts.values() if part.precision]
    return replace(unaimed(drawn[-1]) if drawn else Batch.training(points), parts=others)


def placed(part: Batch, points: Floats, end: int) -> Batch:
    """`part`, whose rows end at `end` among `points`. To it, the others are training runs."""

    def padded(rows: np.ndarray, filler: float) -> np.ndarray:
        margins = [(end - len(rows), len(points) - end), *[(0, 0)] * (rows.ndim - 1)]
        return np.pad(rows, margins, constant_values=filler)

    control = part.control_variate
    return replace(
        part,
        points=points,
        weights=padded(part.weights, 0),
        strata=padded(part.strata, NOT_DRAWN),
        control_variate=control and replace(control, quantiles=padded(control.quantiles, np.nan)),
    )


def unaimed(batch: Batch) -> Batch:
    """The batch for an output that it was not aimed at: its weights hold, and nothing else."""
    batch = replace(batch, notes={}, parts={}, control_variate=None)
    if batch.kind != "sampling":
        return batch
    return replace(batch, precision=_UNAIMED_WORTH * np.count_nonzero(batch.weights))


def was_aimed_at(rounds: Sequence[Round]) -> bool:
    """Whether a surrogate of this loss was behind these rounds, if one was behind any."""
    batches = [round_.batch for round_ in rounds]
    return any(batch.notes for batch in batches) or all(b.kind != "sampling" for b in batches)


def _key(output: Output) -> str:
    """Stores depend on it."""
    return f"{output.tail} {output.name}"
