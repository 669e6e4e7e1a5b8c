"""A method of estimation, seen as a plan: it proposes batches and summarises their losses."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from surrogate_is.checks import Floats
from surrogate_is.inputs import Inputs
from surrogate_is.measures.base import Measure
from surrogate_is.results.evaluation import estimate_from
from surrogate_is.results.result import Result
from surrogate_is.samples.sample import Sample
from surrogate_is.store.ledger import Batch, Round


@dataclass(frozen=True)
class Task:
    """What is to be estimated, of which inputs."""

    measures: tuple[Measure, ...]
    inputs: Inputs
    confidence: float
    tail: str

    @property
    def sign(self) -> int:
        """Multiplying the simulator's output by this makes larger values worse."""
        return 1 if self.tail == "upper" else -1

    @property
    def upper_measures(self) -> tuple[Measure, ...]:
        """The measures, as they apply to the output times `sign`."""
        return self.measures if self.sign == 1 else tuple(m.mirrored()[0] for m in self.measures)


class Plan(ABC):
    """Decides where the simulator runs, and never runs it.

    Both methods depend on their arguments alone. That is what lets a study stop anywhere, go on
    in another process, and end with the same result.
    """

    forgetful: ClassVar[bool] = False
    """Whether the last round is all that the plan needs, so that memory stays constant."""
    interpolates: ClassVar[bool] = False
    """As in `Sample`. The methods that come from a paper keep to its quantile."""

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def propose(self, rounds: Sequence[Round], budget: int, rng: np.random.Generator) -> Batch:
        """The next batch after the finished `rounds`, within `budget` calls in all."""

    def summarise(self, rounds: Sequence[Round]) -> Result:
        """The result of the finished `rounds`."""
        sample, task = replace(combine(rounds), interpolates=self.interpolates), self.task
        return Result(
            [estimate_from(m, sample, task.confidence, task.tail) for m in task.measures],
            sample,
            n_calls=calls_in(rounds),
            confidence=task.confidence,
            tail=task.tail,
            warnings=self.doubts(rounds),
        )

    def doubts(self, rounds: Sequence[Round]) -> Iterable[str]:
        """Warnings about the run as a whole."""
        first = float(rounds[0].losses[0])
        if all((one.losses == first).all() for one in rounds):
            yield (
                f"Every run gave the same loss, {first:g}. If the loss is not constant, check that "
                "the simulator uses its inputs, or raise the budget to find the rarer outcomes."
            )


def calls_in(rounds: Sequence[Round]) -> int:
    """The number of simulator calls up to the end of `rounds`."""
    return rounds[-1].end if rounds else 0


def next_size(spent: int, budget: int, first: int) -> int:
    """The size of the next batch, where batches end at ..., a quarter, half and all of `budget`.

    No batch is much smaller than `first` or than half of what came before it. Doubling lets a
    run with `rtol` stop early, and keeps the number of batches small.
    """
    end = budget
    while end // 2 >= max(1.4 * spent, first):
        end //= 2
    return end - spent


def combine(rounds: Sequence[Round]) -> Sample:
    """One sample from several rounds, each weighted by the precision that it was given."""
    used = [one for one in rounds if one.batch.precision > 0]
    batches = [one.batch for one in used]
    total = sum(batch.precision for batch in batches)
    groups = max(batch.pool_shifts.shape[1] for batch in batches)
    weights, strata, shifts, n_strata = [], [], [], 0
    for batch in batches:
        share = batch.precision / total
        weights.append(share * batch.weights)
        strata.append(n_strata + batch.strata)
        # The rounds' pools are independent, so their groups can be matched in any order.
        missing = groups - batch.pool_shifts.shape[1]
        shifts.append(share * np.pad(batch.pool_shifts, ((0, 0), (0, missing))))
        n_strata += int(batch.strata.max()) + 1
    rows = np.cumsum([len(one.losses) for one in used])
    shares = np.cumsum([batch.precision for batch in batches]) / total
    return Sample(
        np.vstack([one.runs.inputs for one in used]),
        np.concatenate([one.losses for one in used]),
        np.concatenate(weights),
        np.concatenate(strata),
        np.vstack(shifts),
        names=used[0].runs.names,
        points=np.vstack([batch.points for batch in batches]),
        lines=_lines(used),
        prospects=_prospects(batches),
        stages=tuple(zip([one.end for one in used], rows.tolist(), shares.tolist(), strict=True)),
    )


def _prospects(batches: Sequence[Batch]) -> Floats:
    """Runs that no surrogate chose get a row of equal values, which is no prospect of a slip."""
    width = max(batch.prospects.shape[1] for batch in batches)
    return np.vstack(
        [
            batch.prospects if batch.prospects.size else np.zeros((len(batch.weights), width))
            for batch in batches
        ]
    )


def _lines(rounds: Sequence[Round]) -> dict[str, Floats]:
    names = max((one.line_names for one in rounds), key=len)
    tables = [
        np.full((len(one.losses), len(names)), np.nan) if one.lines is None else one.lines
        for one in rounds
    ]
    return dict(zip(names, np.vstack(tables).T, strict=True))
