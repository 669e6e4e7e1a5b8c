"""The plan for a budget that covers every combination of discrete inputs: run each once."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from surrogate_is.engine.plan import Plan, Task
from surrogate_is.inputs.combinations import combinations
from surrogate_is.samples.sample import Sample
from surrogate_is.store.rounds import Batch, Round

# In a batch's notes. Stores depend on it.
_KEY = "census"


class CensusPlan(Plan):
    """It takes the place of any method, since none could improve on an exact answer."""

    def __init__(self, task: Task, batch: Batch) -> None:
        super().__init__(task)
        self.batch = batch

    @classmethod
    def of(
        cls, task: Task, rounds: Sequence[Round], budget: int, is_deterministic: bool
    ) -> "CensusPlan | None":
        """A study that has begun goes on as it began, with or without its simulator."""
        if rounds:
            return cls(task, rounds[0].batch) if is_census(rounds) else None
        if not is_deterministic or (listed := combinations(task.inputs, budget)) is None:
            return None
        return cls(task, Batch.independent(*listed, precision=len(listed[0]), notes={_KEY: True}))

    @property
    def size(self) -> float:
        return len(self.batch.points)

    def propose(self, rounds: Sequence[Round], budget: int, rng: np.random.Generator) -> Batch:
        return self.batch

    def batch_sizes(self, spent: int, rounds_done: int, budget: int) -> list[int]:
        return [len(self.batch.points)]

    def sample(self, rounds: Sequence[Round]) -> Sample:
        sample = super().sample(rounds)
        return replace(sample, inclusion_probabilities=np.ones(len(sample)), stages=())

    def warnings(self, rounds: Sequence[Round]) -> Iterable[str]:
        """A loss that never varied is constant."""
        return ()


def is_census(rounds: Sequence[Round]) -> bool:
    """Whether they are those of a `CensusPlan`."""
    return bool(rounds and rounds[0].batch.notes.get(_KEY))
