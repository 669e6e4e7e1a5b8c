"""Checked draws from a model that can twist itself."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from surrogate_is.samples.sample import Sample
from surrogate_is.utils.checks import Floats, check_array

# Squares of likelihood ratios must stay finite.
_LARGEST_LOG_RATIO = 300.0
# By Markov's inequality at most a third of true ratios exceed 3 under the twist. If over 80% of ten
# or more do, their logarithms have the wrong sign.
_LARGE_RATIO, _MOST_LARGE, _FEWEST_CHECKED = 3, 0.8, 10


class Twistable(Protocol):
    """What `ExponentialTwisting` needs of a model. A `max_loss` attribute is optional."""

    def draw(self, size: int, rng: np.random.Generator) -> ArrayLike:
        """`size` independent losses from the model's own law."""

    def draw_twisted(
        self, twisted: NDArray[np.bool_], threshold: float, rng: np.random.Generator
    ) -> tuple[ArrayLike, ArrayLike]:
        """One loss and one log likelihood ratio for each entry of `twisted`.

        Where `twisted` is true, draw from a law under which losses near `threshold` are common.
        Elsewhere draw from the model's own law. Either way, the ratio is the model's own density
        over the twisted one, at the draw.
        """


@dataclass(frozen=True, eq=False)
class Draws:
    """Losses with their likelihood ratios, and whether each was drawn under the twist."""

    losses: Floats
    ratios: Floats
    twisted: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.losses)

    def __add__(self, later: "Draws") -> "Draws":
        return Draws(
            np.append(self.losses, later.losses),
            np.append(self.ratios, later.ratios),
            np.append(self.twisted, later.twisted),
        )

    def take(self, rows: Any) -> "Draws":
        """The draws that an index array or mask selects."""
        return Draws(self.losses[rows], self.ratios[rows], self.twisted[rows])

    def sample(self, share: float | None = None) -> Sample:
        """The draws, weighted as a mixture of the two laws.

        A draw with the ratio L has the weight L / (share + (1 - share) L) / n, which is (24). With
        `share`, each draw was twisted with that probability. Without, the two counts were fixed.
        """
        fixed = share is None
        share = float(self.twisted.mean()) if share is None else share
        weights = self.ratios / (share + (1 - share) * self.ratios) / len(self)
        strata = self.twisted.astype(int) * (fixed and share < 1)
        return Sample(np.empty((len(self), 0)), self.losses, weights, strata)


def draw_plain(model: Twistable, size: int, rng: np.random.Generator) -> Draws:
    """Draws from the model's own law, with no twist in view."""
    losses = _check_output("draw's losses", model.draw(size, rng), size)
    return Draws(losses, np.ones(size), np.zeros(size, dtype=bool))


def draw_twisted(
    model: Twistable, twisted: NDArray[np.bool_], threshold: float, rng: np.random.Generator
) -> Draws:
    """Draws under the twist towards `threshold` where `twisted`, and plain ones elsewhere."""
    returned = model.draw_twisted(twisted.copy(), threshold, rng)
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            f"draw_twisted returned {type(returned).__name__}. Make it return the pair "
            "(losses, log likelihood ratios)."
        )
    losses = _check_output("draw_twisted's losses", returned[0], len(twisted))
    log_ratios = _check_output("draw_twisted's log ratios", returned[1], len(twisted))
    own = log_ratios[twisted]
    if len(own) >= _FEWEST_CHECKED and np.mean(own > math.log(_LARGE_RATIO)) > _MOST_LARGE:
        raise ValueError(
            f"draw_twisted's log ratios are typically {np.median(own):.3g} on twisted draws, "
            "which no true ratios can be. Return log(own density / twisted density), and not its "
            "negative."
        )
    return Draws(losses, np.exp(log_ratios.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)), twisted)


def _check_output(name: str, returned: ArrayLike, size: int) -> Floats:
    array = check_array(name, returned, ndim=1)
    if len(array) != size:
        raise ValueError(f"{name} have {len(array)} entries for {size} runs. Return one per run.")
    return array
