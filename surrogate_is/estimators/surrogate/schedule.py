"""When each round of a budget ends."""

import math
from dataclasses import dataclass
from itertools import pairwise

from surrogate_is.estimators.surrogate.training.learner import LEAST_TRAINING_RUNS

# The pivots take a sixth of the budget: at least enough to cross-validate, and no more than a
# plane needs, since later runs are placed better.
_PIVOT_SHARE = 1 / 6
_LEAST_PIVOTS = 12
_ENOUGH_PIVOTS = 100
_PIVOTS_PER_INPUT = 4
# The last round is the audit that the estimate rests on.
_AUDIT_SHARE = 0.35
# While runs are few, each round adds this factor to them. From `MANY_RUNS` on they double,
# as a contest then costs more and one run teaches less.
_GROWTH = 1.2
MANY_RUNS = 200
# A round is worth its wait only with this many runs, and this share of the budget.
_LEAST_ROUND = 3
_LEAST_SHARE = 1 / 40
# Past this size, waiting for another round costs little beside the runs.
_LARGEST_ROUND = 10_000
# A study that may stop early is first audited at no fewer runs than this.
_FIRST_STOP = 100


@dataclass(frozen=True)
class Schedule:
    """The sizes of the batches, which depend on no loss and so can be told beforehand.

    Attributes
    ----------
    n_given : int
        The runs that the user brought.
    most_rounds : int or None
    largest_round : int
        What memory allows, unless `most_rounds` asks for more.
    """

    dimension: int
    n_given: int
    most_rounds: int | None
    largest_round: int

    def pivots(self, budget: int) -> int:
        """How many runs the first surrogate should have."""
        enough = max(_ENOUGH_PIVOTS, _PIVOTS_PER_INPUT * self.dimension)
        return min(max(round(_PIVOT_SHARE * budget), _LEAST_PIVOTS), enough)

    def sizes(self, budget: int, spent: int = 0, rounds_done: int = 0) -> list[int]:
        """The batches that are still to come."""
        ends = [end for end in self._ends(budget) if spent + _LEAST_ROUND <= end < budget]
        if self.most_rounds is not None:
            ends = ends[max(len(ends) - (self.most_rounds - rounds_done - 1), 0) :]
        ends = [spent, *ends, budget] if spent < budget else [spent]
        return [later - earlier for earlier, later in pairwise(ends)]

    def next_stop(self, spent: int, budget: int) -> int:
        """For a study that may stop early: the next of ..., a quarter, half and all of `budget`.

        The pivots are those of the whole budget, since `fit` makes them before that is known.
        """
        stop, least = budget, max(_FIRST_STOP, 2 * self.pivots(budget), spent + 1)
        while spent and self.most_rounds is None and stop // 2 >= least:
            stop //= 2
        return stop

    def _ends(self, budget: int) -> list[int]:
        # The user's runs may be of another model, which a short first round shows.
        first = max(self.pivots(budget) - self.n_given, min(_LEAST_PIVOTS, budget // 2))
        ends, known = [budget], (1 - _AUDIT_SHARE) * budget
        least = max(_LEAST_ROUND, min(_LEAST_SHARE * budget, _ENOUGH_PIVOTS))
        while known >= first + least:
            ends.append(round(known))
            known = min(known / _GROWTH, max(known / 2, MANY_RUNS), known - least)
        ends = sorted({*ends, first} if first >= LEAST_TRAINING_RUNS else {budget})
        if self.most_rounds is None:
            return [
                start + (end - start) * part // parts
                for start, end in pairwise([0, *ends])
                for parts in [math.ceil((end - start) / min(self.largest_round, _LARGEST_ROUND))]
                for part in range(1, parts + 1)
            ]
        count = min(self.most_rounds, len(ends))
        return [ends[math.ceil(len(ends) * k / count) - 1] for k in range(1, count + 1)]
