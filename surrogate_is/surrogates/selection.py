"""What cross-validation has found: the winner, how well it does, and which others have a say."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from surrogate_is import tuning
from surrogate_is.surrogates.model import Surrogate, TrainingData, trimmed_mean
from surrogate_is.surrogates.posterior import Posterior, distance_posterior
from surrogate_is.utils.arrays import by_blocks
from surrogate_is.utils.checks import Floats


class LowerBound(NamedTuple):
    """Another model, less the most by which it has overstated a held-out loss."""

    surrogate: Surrogate
    margin: float


@dataclass(frozen=True, eq=False)
class Selection:
    """The winner of a cross-validation on `data`.

    Attributes
    ----------
    held_out : ndarray of shape (n,)
        Its held-out predictions, on its latent scale.
    results : dict of lists
        The leaderboard, as in `SurrogateIS.cv_results_`.
    noise_share : float
        The part of its squared error that more runs would not remove.
    convergence_rate : float
        The power of the runs by which that error has been falling.
    runners_up : list of Surrogate
        The candidates that the runs cannot tell from it.
    lower_bounds : tuple of LowerBound
        They guard against trusting a low-fidelity model too little, or too much.
    """

    surrogate: Surrogate
    data: TrainingData
    held_out: Floats
    results: dict[str, list[Any]]
    noise_share: float
    convergence_rate: float
    runners_up: list[Surrogate]
    lower_bounds: tuple[LowerBound, ...] = ()

    @property
    def losses(self) -> Floats:
        return self.data.losses

    @cached_property
    def latents(self) -> Floats:
        """The losses on the winner's latent scale."""
        return self.surrogate.spec.outcome(self.losses)

    @cached_property
    def X(self) -> Floats:
        """The runs as the winner sees them."""
        return self.surrogate.spec.inputs(self.data.features)

    @property
    def absolute_errors(self) -> Floats:
        """Of the held-out predictions, as losses."""
        return np.abs(self.surrogate.spec.outcome.inverse(self.held_out) - self.losses)

    @cached_property
    def posterior(self) -> Posterior:
        if self.surrogate.spec.candidate.has_posterior:
            return self.surrogate.regressors[0]
        return distance_posterior(self.X, self.noise_share)

    @cached_property
    def skill(self) -> float:
        return self.data.scale.skill(self.held_out, self.losses)

    @property
    def is_skilled(self) -> bool:
        """Whether the skill is more than the best of several useless candidates would show."""
        by_chance = tuning.SKILL_STANDARD_ERRORS / np.sqrt(len(self.losses))
        return bool(self.skill > np.clip(by_chance, *tuning.SKILL_LIMITS))

    def ensemble_latents(self, points: Floats) -> Floats:
        """By the winner and the runners-up together. Which of them won was luck."""
        winner = self.surrogate

        def of_block(block: Floats) -> Floats:
            features = winner.features(block)
            losses = [member.losses(features) for member in (winner, *self.runners_up)]
            return winner.spec.outcome(trimmed_mean(np.array(losses)))

        return by_blocks(of_block, points) if self.runners_up else winner.latents(points)
