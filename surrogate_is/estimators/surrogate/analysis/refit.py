"""What a finished study offers to later questions about one output."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrogate_is.engine.plan import Task
from surrogate_is.estimators.surrogate.training.learner import Learner
from surrogate_is.store.ledger import Round
from surrogate_is.surrogates.selection import Selection

# An audit with less of the weight than this is not worth the second that its surrogate takes.
_LEAST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Refit:
    """The rounds as they bear on the output. Nothing is learnt until it is asked for."""

    learner: Learner
    rounds: Sequence[Round]
    entropy: int

    @property
    def task(self) -> Task:
        return self.learner.task

    def rng(self, purpose: int) -> np.random.Generator:
        """Random numbers that no round drew. Purpose 0 is taken."""
        return np.random.default_rng([self.entropy, 2, purpose])

    def audits(self) -> list[tuple[Round, Selection]]:
        """The audits that hold most of the weight, each with a surrogate that never saw it."""
        return self._audits

    @cached_property
    def _audits(self) -> list[tuple[Round, Selection]]:
        least = _LEAST_SHARE * sum(one.batch.precision for one in self.rounds)
        return [
            (one, self.learner.learn(self.rounds[:at], False, self.rng(0)))
            for at, one in enumerate(self.rounds)
            if one.batch.pool_shifts.size and one.batch.precision >= least
        ]
