"""What a batch records of the surrogate behind it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np
from scipy import special

from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.store.ledger import Round

_STEP = 0.25
# The normal scores at which a law is noted. Stores depend on them.
_SCORES = np.arange(-3, 6.6, _STEP)


@dataclass(frozen=True)
class Notes:
    """The facts that later rounds and warnings need.

    Attributes
    ----------
    surrogate : str
    skill : float
    guided : bool
        Whether the surrogate had the skill to choose the runs.
    learnt_from : int
        The runs that it had seen.
    quantiles : list of float
        Of the law that it expected, if it had skill. Larger is worse.
    """

    surrogate: str
    skill: float
    guided: bool
    learnt_from: int
    quantiles: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, design: Design, learnt_from: int) -> "Notes":
        selection = design.selection
        tails = special.ndtr(-_SCORES) if selection.is_skilled else []
        quantiles = [design.allocation.distribution.quantile(tail) for tail in tails]
        name = selection.surrogate.name
        return cls(name, selection.skill, selection.is_skilled, learnt_from, quantiles)

    @classmethod
    def of_last(cls, rounds: Sequence[Round]) -> "Notes | None":
        """None if there are no rounds, or if the last was of pivots."""
        stored = rounds[-1].batch.notes if rounds else {}
        known = {one.name: stored[one.name] for one in fields(cls) if one.name in stored}
        return cls(**known) if known else None

    @property
    def distribution(self) -> WeightedDistribution | None:
        if not self.quantiles:
            return None
        above = special.ndtr(-_SCORES - _STEP / 2)
        return WeightedDistribution(np.array(self.quantiles), -np.diff(above, prepend=1.0))
