"""What a contest has found: the winner, how well it does, and who else has a say."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_is.surrogates.model import Surrogate, consensus, in_blocks
from surrogate_is.surrogates.regressors.gaussian_process import GaussianProcess
from surrogate_is.surrogates.transforms import Features
from surrogate_is.utils.checks import Floats

# The best of many useless candidates shows a skill of up to this many standard errors. The limits
# ask neither the impossible of few runs, nor too little to be of use of many.
_SKILL_BY_CHANCE = 3.5
_SKILL_NEEDED = (0.1, 0.75)


@dataclass(frozen=True, eq=False)
class Opinion:
    """A surrogate, and the most by which it has overstated a held-out loss."""

    surrogate: Surrogate
    margin: float

    def least(self, features: Features) -> Floats:
        """What the losses are at least, in this opinion."""
        return self.surrogate.sign * self.surrogate.predict_from(features) - self.margin


@dataclass(frozen=True, eq=False)
class Selection:
    """The winner, its held-out predictions on its target's scale, and the leaderboard.

    `skill` is 1 for a perfect held-out ranking of the tail, and 0 for one no better than chance.
    `features` are the runs as the winner sees them. `noise_share` is the part of its squared
    error that more runs would not remove, and `pace` the power of the runs by which that error has
    been falling. Losses below `outlier_bound` are harmless outliers. `rivals` are those that the
    runs cannot tell from the winner. `second_opinions` guard against trusting the hints too little,
    or too much.
    """

    surrogate: Surrogate
    held_out: Floats
    losses: Floats
    skill: float
    results: dict[str, list[Any]]
    features: Floats
    noise_share: float
    pace: float
    outlier_bound: float
    rivals: list[Surrogate]
    second_opinions: tuple[Opinion, ...] = ()

    @property
    def targets(self) -> Floats:
        return self.surrogate.spec.target(self.losses)

    @property
    def misses(self) -> Floats:
        """The size of each held-out error, as a loss."""
        return np.abs(self.surrogate.spec.target.inverse(self.held_out) - self.losses)

    @property
    def process(self) -> GaussianProcess | None:
        """The winner, if it knows where it is unsure."""
        first = self.surrogate.regressors[0]
        return first if isinstance(first, GaussianProcess) else None

    @property
    def is_skilled(self) -> bool:
        """Whether the skill is more than the best of several useless candidates would show."""
        return bool(
            self.skill > np.clip(_SKILL_BY_CHANCE / np.sqrt(len(self.losses)), *_SKILL_NEEDED)
        )

    def joint_latent(self, points: Floats) -> Floats:
        """By the winner and its rivals together. Which of them won was luck."""
        winner = self.surrogate
        if not self.rivals:
            return winner.latent(points)
        blocks = [
            [one.predict_from(features) for one in (winner, *self.rivals)]
            for features in map(winner.seen, in_blocks(points))
        ]
        opinions = winner.sign * np.hstack(blocks)
        # A logarithmic target has no value for a loss far below those of the runs.
        least = np.minimum(opinions[0], self.losses.min())
        return winner.spec.target(np.maximum(consensus(opinions), least))
