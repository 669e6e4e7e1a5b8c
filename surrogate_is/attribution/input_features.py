"""The functions of the inputs whose means in the tail explain it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from surrogate_is.attribution.nominal import MASSES, Nominal
from surrogate_is.samples.sample import Sample
from surrogate_is.utils.checks import Floats


@dataclass(frozen=True, eq=False)
class InputFeatures:
    """Columns side by side: the inputs, their normal scores, the squares, and category flags.

    Attributes
    ----------
    categories : dict
        By the place of an input that is a category, the labels of its numbers 0, 1, ...
    """

    nominal: Nominal
    names: tuple[str, ...]
    categories: dict[int, tuple[str, ...]]
    is_constant: np.ndarray

    @classmethod
    def of(cls, nominal: Nominal, sample: Sample) -> "InputFeatures":
        names, codes = sample.names, sample.codes
        categories = {at: codes[name] for at, name in enumerate(names) if codes.get(name)}
        # A run may have met a value that is too rare for the table of quantiles.
        varies = (np.ptp(nominal.quantiles, axis=0) > 0) | (np.ptp(sample.inputs, axis=0) > 0)
        return cls(nominal, names, categories, ~varies)

    def __call__(self, inputs: Floats) -> Floats:
        scores = self.nominal.scores(inputs)
        flags = [inputs[:, [at]] == np.arange(len(names)) for at, names in self.categories.items()]
        return np.hstack([inputs, scores, scores**2, *flags])

    def __len__(self) -> int:
        return 3 * len(self.names) + sum(map(len, self.categories.values()))

    @property
    def values(self) -> slice:
        return slice(len(self.names))

    @property
    def scores(self) -> slice:
        return slice(len(self.names), 2 * len(self.names))

    @property
    def squares(self) -> slice:
        return slice(2 * len(self.names), 3 * len(self.names))

    @property
    def flags(self) -> dict[int, slice]:
        ends = accumulate(map(len, self.categories.values()), initial=3 * len(self.names))
        return {at: slice(*pair) for at, pair in zip(self.categories, pairwise(ends), strict=True)}

    @cached_property
    def nominal_means(self) -> Floats:
        """Each column's mean under the inputs' own law."""
        means = MASSES @ self(self.nominal.quantiles)
        means[self.values] = self.nominal.means
        for at, probabilities in self.nominal.probabilities.items():
            means[self.flags[at]] = probabilities
        return means

    def typical(self, means: Floats, stretch: float) -> Floats:
        """The inputs at `stretch` times their mean scores, and the commonest of each category."""
        values = self.nominal.values(stretch * means[self.scores])
        for at, flags in self.flags.items():
            values[at] = means[flags].argmax()
        return values

    def stated(self, values: Floats) -> dict[str, float | str]:
        """One row of inputs by name, with each category as its label."""
        return {
            name: self.categories[at][int(value)] if at in self.categories else value
            for at, (name, value) in enumerate(zip(self.names, values.tolist(), strict=True))
        }
