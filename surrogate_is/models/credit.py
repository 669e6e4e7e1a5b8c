"""Default losses of a loan portfolio under a factor copula."""

import os
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, stats

from surrogate_is.inputs import Inputs
from surrogate_is.models.credit_twist import TwoStepTwist
from surrogate_is.simulators import FunctionSimulator
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats, Integers, check_array, check_positive
from surrogate_is.utils.labels import aligned, column_labels, row_labels, square_by_name


class CreditPortfolio:
    """Obligors that default when their common factors and their own noise pass a barrier.

    Obligor k defaults if (a_k Z + b_k e_k) / S > w_k. The factors Z and the shock S are the
    model's inputs, and the obligors' own normals e_k are noise inside the simulator. b_k gives the
    numerator a variance of 1, and w_k gives the default its probability.

    pandas objects are matched by their labels: obligors by the index, and factors by the columns
    of `loadings`.

    Parameters
    ----------
    exposures : array-like of shape (m,)
        What each obligor's default can cost.
    default_probabilities : array-like of shape (m,)
    loadings : array-like of shape (m, r)
        The rows a_k. The factors can explain only a part of an obligor's variance.
    correlation : array-like of shape (r, r), optional
        The correlation of the factors. By default they are independent.
    df : float, optional
        Use a t copula: S is the root of a chi-squared variable over its `df` degrees of freedom,
        and a small S hits all obligors at once. By default S is 1, which is the Gaussian copula.
    random_recovery : bool, default=False
        If true, a default costs a uniform fraction of the exposure. If false, it costs all of it.

    Attributes
    ----------
    inputs : Inputs
        `factor1` to `factor<r>`, and `shock` under a t copula.
    simulator : FunctionSimulator
    mean : float
        The exact mean loss.
    max_loss : float

    Examples
    --------
    >>> portfolio = CreditPortfolio([100, 50], [0.01, 0.02], [[0.5], [0.3]], df=4)
    >>> portfolio.inputs.names, portfolio.mean
    (('factor1', 'shock'), 2.0)
    """

    def __init__(
        self,
        exposures: ArrayLike,
        default_probabilities: ArrayLike,
        loadings: ArrayLike,
        *,
        correlation: ArrayLike | None = None,
        df: float | None = None,
        random_recovery: bool = False,
    ) -> None:
        correlation = square_by_name("correlation", correlation, column_labels(loadings))
        default_probabilities = aligned(
            "default_probabilities", default_probabilities, "exposures", exposures
        )
        if row_labels(exposures) is None:
            loadings = aligned("loadings", loadings, "default_probabilities", default_probabilities)
        loadings = aligned("loadings", loadings, "exposures", exposures)
        self.exposures = check_array("exposures", exposures, ndim=1)
        self.default_probabilities = check_array("default_probabilities", default_probabilities, 1)
        self.loadings = check_array("loadings", loadings, ndim=2)
        self.df = None if df is None else check_positive("df", df)
        self.random_recovery = bool(random_recovery)
        self._check_obligors()
        self.correlation = self._check_correlation(correlation)
        self.inputs = self._make_inputs()
        if (used := self.inputs._copula.correlation) is not None:
            # A rounded matrix may have been moved, and the barriers must match the factors' law.
            self.correlation = used.matrix[: len(self.correlation), : len(self.correlation)]

        explained = ((self.loadings @ self.correlation) * self.loadings).sum(axis=1)
        if explained.max() >= 1:
            raise ValueError(
                f"loadings[{explained.argmax()}] gives the factors a variance of "
                f"{explained.max():g}, but an obligor's whole variance is 1. Scale that row down."
            )
        law = stats.norm() if self.df is None else stats.t(self.df)
        own_deviations = np.sqrt(1 - explained)
        self._barriers = law.isf(self.default_probabilities) / own_deviations
        self._slopes = self.loadings.T / own_deviations
        self.max_loss = float(self.exposures.sum())
        self.mean = float(self.exposures @ self.default_probabilities) / (1 + self.random_recovery)

    @classmethod
    def benchmark(cls, loadings: ArrayLike | str | os.PathLike[str] | None = None) -> Self:
        """The 1,000 obligors and 10 factors of Li, Kaplan and Nakayama.

        Parameters
        ----------
        loadings : array-like of shape (1000, r) or path, optional
            A path is read as a table of numbers with spaces between them. By default the loadings
            are drawn as in the paper, uniform up to 1 / sqrt(10), from a fixed seed.
        """
        size, factors = 1000, 10
        if loadings is None:
            loadings = np.random.default_rng(0).uniform(0, factors**-0.5, (size, factors))
        elif isinstance(loadings, str | os.PathLike):
            loadings = np.loadtxt(loadings, ndmin=2)
        k = np.arange(1, size + 1)
        exposures = 2 * np.ceil(5 * k / size) ** 2
        probabilities = 0.01 * (1 + np.sin(16 * np.pi * k / size))
        return cls(exposures, probabilities, loadings, random_recovery=True)

    @classmethod
    def sectors(cls) -> Self:
        """2,000 obligors in 14 correlated sectors, of the shape that Egloff and Leippold describe.

        They do not publish their portfolio, so this one is drawn from a fixed seed. As in theirs,
        the exposures add up to 1, and two principal components carry 75% and 9% of the factors'
        variance.
        """
        size, sectors = 2000, 14
        rng = np.random.default_rng(0)
        exposures = rng.lognormal(0, 1, size)
        probabilities = np.exp(rng.uniform(np.log(0.001), np.log(0.05), size))
        loadings = np.eye(sectors)[np.arange(size) % sectors] * rng.uniform(0.4, 0.7, (size, 1))
        # One component moves all sectors, and another sets one half of them against the other.
        halves = np.repeat([1.0, -1.0], sectors // 2)
        rest = (1 - 0.75 - 0.09) / (sectors - 2)
        correlation = (0.75 - rest) + (0.09 - rest) * np.outer(halves, halves)
        np.fill_diagonal(correlation, 1.0)
        return cls(exposures / exposures.sum(), probabilities, loadings, correlation=correlation)

    @property
    def simulator(self) -> FunctionSimulator:
        """The loss given the inputs, with the obligors' own noise drawn from each run's seed."""
        return FunctionSimulator(self._loss, stochastic=True)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Independent losses, for `ExponentialTwisting`."""
        return self._twist().draw(size, rng)

    def draw_twisted(
        self, twisted: NDArray[np.bool_], threshold: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Losses and log likelihood ratios under the two-step twist, for `ExponentialTwisting`."""
        return self._twist().draw_twisted(twisted, threshold, rng)

    def __repr__(self) -> str:
        size, factors = self.loadings.shape
        copula = "Gaussian" if self.df is None else f"t({self.df:g})"
        return f"<CreditPortfolio of {size:,} obligors, {factors} factors, {copula} copula>"

    def _twist(self) -> TwoStepTwist:
        return TwoStepTwist(self.inputs, self._distances, self.exposures, self.random_recovery)

    def _distances(self, x: Floats) -> Floats:
        """How large each obligor's own normal must be for a default, for each row of inputs."""
        if self.df is None:
            return self._barriers - x @ self._slopes
        # A shock that rounds to zero would turn an infinite barrier into NaN.
        return x[..., -1:].clip(min=TINY) * self._barriers - x[..., :-1] @ self._slopes

    def _loss(self, x: Floats, seed: Integers) -> Floats:
        losses = np.empty(len(x))
        for run, (row, run_seed) in enumerate(zip(x, seed.tolist(), strict=True)):
            rng = np.random.default_rng(run_seed)
            costs = self.exposures[rng.standard_normal(len(self.exposures)) > self._distances(row)]
            losses[run] = costs @ rng.random(len(costs)) if self.random_recovery else costs.sum()
        return losses

    def _make_inputs(self) -> Inputs:
        names = [f"factor{j + 1}" for j in range(self.loadings.shape[1])]
        factors = dict.fromkeys(names, stats.norm())
        if self.df is None:
            return Inputs(factors, self.correlation)
        shock = stats.chi(self.df, scale=self.df**-0.5)
        return Inputs(factors | {"shock": shock}, linalg.block_diag(self.correlation, 1.0))

    def _check_obligors(self) -> None:
        exposures, probabilities = self.exposures, self.default_probabilities
        if not len(exposures) == len(probabilities) == len(self.loadings):
            raise ValueError(
                f"Got {len(exposures)} exposures, {len(probabilities)} default_probabilities and "
                f"{len(self.loadings)} rows of loadings. Give one of each per obligor."
            )
        if exposures.min() < 0 or not exposures.any():
            raise ValueError(
                f"exposures[{exposures.argmin()}] is {exposures.min():g}. Give what each default "
                "can cost: no amount below 0, and at least one above."
            )
        if (wrong := (probabilities < 0) | (probabilities > 1)).any():
            raise ValueError(
                f"default_probabilities[{wrong.argmax()}] is {probabilities[wrong][0]:g}, but must "
                "lie from 0 to 1. For 2%, write 0.02."
            )

    def _check_correlation(self, correlation: ArrayLike | None) -> Floats:
        factors = self.loadings.shape[1]
        if correlation is None:
            return np.eye(factors)
        matrix = check_array("correlation", correlation, ndim=2)
        if matrix.shape != (factors, factors):
            raise ValueError(
                f"correlation has shape {matrix.shape}, but loadings has {factors} columns. Give "
                "it one row and one column per factor."
            )
        return matrix
