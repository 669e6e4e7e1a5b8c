"""A method of estimation, seen as a plan: it proposes batches and summarises their losses."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from surrogate_is.engine.combining import combine
from surrogate_is.engine.outputs import rounds_of
from surrogate_is.engine.reweighting import Reweighting
from surrogate_is.inputs import Inputs
from surrogate_is.measures.base import Measure, Output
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
    output: str | None = None

    @property
    def total(self) -> Output:
        """What a measure is of, unless it says otherwise."""
        return Output(self.output, self.tail)

    def by_output(self) -> dict[Output, "Task"]:
        """A task of plain measures for each output that any measure is of."""
        measures: dict[Output, list[Measure]] = {}
        for plain, output in (one.split(self.tail) for one in self.measures):
            measures.setdefault(output, []).append(plain)
        return {
            output: replace(self, measures=tuple(own), tail=output.tail, output=output.name)
            for output, own in measures.items()
        }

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

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def propose(self, rounds: Sequence[Round], budget: int, rng: np.random.Generator) -> Batch:
        """The next batch after the finished `rounds`, within `budget` calls in all."""

    def batch_sizes(self, spent: int, rounds_done: int, budget: int) -> list[int] | None:
        """The batches that are still to come, if they can be told beforehand."""
        return None

    def next_stop(self, spent: int, budget: int) -> int:
        """The budget to plan for next, in a study that ends as soon as it is precise enough."""
        return budget

    def summarise(self, rounds: Sequence[Round]) -> Result:
        """The result of the finished `rounds`."""
        outputs = dict.fromkeys([self.task.total, *self.task.by_output()])
        samples = {output: self.sample_of(rounds, output) for output in outputs}
        return result_of(self.task, samples, calls_in(rounds), self.warnings(rounds))

    def annotate(self, result: Result, rounds: Sequence[Round], entropy: int) -> None:  # noqa: B027
        """Give a result whatever more this method can offer to later questions."""

    def reweighted(
        self, rounds: Sequence[Round], reweighting: Reweighting, entropy: int
    ) -> dict[Output, Sample]:
        """The samples of `summarise`, under another law of the inputs."""
        outputs = dict.fromkeys([self.task.total, *self.task.by_output()])
        return {one: reweighting.applied_to(self.sample_of(rounds, one)) for one in outputs}

    def guesses(self, rng: np.random.Generator) -> dict[Measure, float]:
        """What the method expects before any run of its own, if it has any way to tell."""
        return {}

    def sample_of(self, rounds: Sequence[Round], output: Output) -> Sample:
        """The weighted runs, with one output as their loss."""
        return self.sample(rounds_of(rounds, output, self.task.total))

    def sample(self, rounds: Sequence[Round]) -> Sample:
        """The weighted runs of the finished `rounds`."""
        return combine(rounds)

    def warnings(self, rounds: Sequence[Round]) -> Iterable[str]:
        """Warnings about the run as a whole."""
        return warnings_about_constancy(rounds)


def warnings_about_constancy(rounds: Sequence[Round]) -> Iterable[str]:
    """Warn if the loss never varied."""
    first = float(rounds[0].losses[0])
    if len(rounds[0].losses) > 1 and all((one.losses == first).all() for one in rounds):
        yield (
            f"Every run gave the same loss, {first:g}. If the loss is not constant, check that "
            "the simulator uses its inputs, or raise the budget to find the rarer outcomes."
        )


def result_of(
    task: Task, samples: dict[Output, Sample], n_calls: int, warnings: Iterable[str]
) -> Result:
    """From a sample of the total, and one of each output that a measure is of."""
    estimates = [
        estimate_from(one, samples[one.split(task.tail)[1]], task.confidence, task.tail)
        for one in task.measures
    ]
    return Result(
        estimates,
        samples[task.total],
        n_calls=n_calls,
        confidence=task.confidence,
        tail=task.tail,
        warnings=warnings,
        samples=samples,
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
