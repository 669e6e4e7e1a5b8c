"""Markov chains for a normal law times exp(potential), on emcee."""

import math
from collections.abc import Callable
from typing import Any

import emcee
import numpy as np

from surrogate_is.utils.checks import Floats

# Near the best rate for a random walk, whether the dimension is high or low.
_TARGET_ACCEPTANCE = 0.35


class CrankNicolsonMove(emcee.moves.MHMove):
    """The preconditioned Crank-Nicolson proposal, sqrt(1 - b^2) u + b z (Cotter et al., 2013).

    It leaves the standard normal law unchanged, so only the potential enters the acceptance
    ratio, and the step need not shrink as the dimension grows.
    """

    def __init__(self, step: float, rng: np.random.Generator) -> None:
        super().__init__(self._propose)
        self.step, self.rng = step, rng

    def _propose(self, coords: Floats, _random: Any) -> tuple[Floats, Floats]:
        noise = self.rng.standard_normal(coords.shape, dtype=np.float32)
        return math.sqrt(1 - self.step**2) * coords + self.step * noise, np.zeros(len(coords))


class _Sampler(emcee.EnsembleSampler):
    def compute_log_prob(self, coords: Floats) -> tuple[Floats, None]:
        # emcee's own version looks for blobs walker by walker, which takes longer than a surrogate.
        return self.log_prob_fn(coords), None


def run_chains(
    potential: Callable[[Floats], Floats],
    starts: Floats,
    rng: np.random.Generator,
    *,
    step: float,
    burn_in: int,
    draws: int,
    thin: int,
) -> tuple[Floats, float]:
    """Return draws of shape (walkers, draws, dimension), and the acceptance rate.

    The step is tuned during the burn-in only, so the draws come from a fixed, valid kernel.
    """
    walkers, dimension = starts.shape
    move = CrankNicolsonMove(step, rng)
    sampler = _Sampler(walkers, dimension, potential, moves=move, vectorize=True)
    # emcee ignores integer seeds, and takes a generator's state only through its own State.
    seed = np.random.RandomState(int(rng.integers(2**32))).get_state()
    states = sampler.sample(
        emcee.State(starts.astype(float), random_state=seed),
        iterations=burn_in + draws * thin,
        store=False,
        skip_initial_state_check=True,
    )
    kept, rates = np.empty((walkers, draws, dimension), np.float32), []
    previous = starts[:, 0]
    for index, state in enumerate(states, start=1 - burn_in):
        rate, previous = np.mean(state.coords[:, 0] != previous), state.coords[:, 0].copy()
        if index <= 0:
            move.step = min(move.step * math.exp(1.5 * (rate - _TARGET_ACCEPTANCE)), 1.0)
            continue
        rates.append(rate)
        if index % thin == 0:
            kept[:, index // thin - 1] = state.coords
    return kept, float(np.mean(rates))
