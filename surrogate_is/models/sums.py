"""A sum of independent terms, for which the error of every twisting method is known exactly."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, optimize, stats

from surrogate_is.estimators.twisting.allocation import optimal_weights
from surrogate_is.inputs import Inputs
from surrogate_is.models.base import Model, check_between
from surrogate_is.utils.checks import Floats, check_count, check_probability

_NODES = 8001


class IndependentSum(Model):
    """The sum of `count` independent terms of one law, as in Li, Kaplan and Nakayama.

    Parameters
    ----------
    term : frozen SciPy distribution
        `stats.norm`, or `stats.expon`, `stats.erlang` or `stats.gamma` starting at 0.
    count : int

    Attributes
    ----------
    law : frozen SciPy distribution
        The exact law of the sum.

    Examples
    --------
    >>> from scipy import stats
    >>> float(IndependentSum(stats.expon(), 8).law.mean())
    8.0
    """

    def __init__(self, term: Any, count: int) -> None:
        self.term = term
        self.count = check_count("count", count, 1, 2000)
        family = getattr(getattr(term, "dist", None), "name", None)
        self._is_normal = family == "norm"
        is_gamma = family in ("expon", "erlang", "gamma") and term.support()[0] == 0
        if not ((self._is_normal or is_gamma) and 0 < term.var() < math.inf):
            raise ValueError(
                f"term must be stats.norm(...), or stats.expon(), stats.erlang(...) or "
                f"stats.gamma(...) with loc=0, got {family or term!r}. For other laws, give the "
                "sum to SurrogateIS as a function."
            )
        self._mean, self._variance = self.count * term.mean(), self.count * term.var()
        self.law = self._law_with_mean(self._mean)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Independent losses, for `ExponentialTwisting`."""
        return self.law.rvs(size, random_state=rng)

    def draw_twisted(
        self, twisted: NDArray[np.bool_], threshold: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Losses and log likelihood ratios under the twist whose mean is `threshold`."""
        mean = max(threshold, self._mean)
        law = self._law_with_mean(np.where(twisted, mean, self._mean))
        losses = law.rvs(len(twisted), random_state=rng)
        return losses, self._log_ratio(losses, mean)

    def relative_errors(self, tail_probability: float, share: float = 0.5) -> dict[str, float]:
        """Each method's exact error for economic capital, at the level 1 - `tail_probability`.

        The error is the asymptotic standard deviation over the capital, for a single run: divide
        it by the root of the number of runs. The twist is the paper's, whose entropy is
        -log(tail_probability), and `share` of the runs are twisted where a method mixes.

        Returns
        -------
        dict
            By the `method` of `ExponentialTwisting`. "double" has weights of one half, and
            "double, optimal" the best ones.
        """
        tail = check_between("tail_probability", tail_probability, 1e-100, 0.25)
        share = check_probability("share", share)
        quantile, twisted_mean = float(self.law.isf(tail)), self._mean_at_entropy(-math.log(tail))
        plain, twisted, mixed = (self._covariance(tail, twisted_mean, s) for s in (0.0, 1.0, share))

        def double(weights: Floats) -> float:
            rest = 1 - weights
            return float(weights @ twisted @ weights / share + rest @ plain @ rest / (1 - share))

        variances = {
            "plain": plain.sum(),
            "importance": twisted.sum(),
            "measure-specific": double(np.array([1.0, 0.0])),
            "defensive": mixed.sum(),
            "double": double(np.array([0.5, 0.5])),
            "double, optimal": double(optimal_weights(twisted / share, plain / (1 - share))),
        }
        capital = quantile - float(self._mean)
        return {method: math.sqrt(variance) / capital for method, variance in variances.items()}

    def __repr__(self) -> str:
        return f"<IndependentSum of {self.count:,} {self.term.dist.name} terms>"

    def _make_inputs(self) -> Inputs:
        return Inputs([self.term] * self.count)

    def _loss(self, x: Floats) -> Floats:
        return x.sum(axis=1)

    def _law_with_mean(self, mean: float | Floats) -> Any:
        """The sum's law under a twist, which moves a normal's mean and a gamma's scale."""
        if self._is_normal:
            return stats.norm(mean, math.sqrt(self._variance))
        shape = self._mean**2 / self._variance
        return stats.gamma(shape, scale=mean / shape)

    def _log_ratio(self, losses: Floats, mean: float) -> Floats:
        if self._is_normal:
            return (mean - self._mean) * ((mean + self._mean) / 2 - losses) / self._variance
        shape = self._mean**2 / self._variance
        return shape * (math.log(mean / self._mean) - losses * (1 / self._mean - 1 / mean))

    def _mean_at_entropy(self, entropy: float) -> float:
        def excess(mean: float) -> float:
            # The log ratio is linear in the loss, so its twisted mean is its value at the mean.
            return -float(self._log_ratio(np.array(mean), mean)) - entropy

        reach = math.sqrt(self._variance)
        while excess(self._mean + reach) < 0:
            reach *= 2
        return optimize.brentq(excess, self._mean, self._mean + reach, xtol=1e-12 * reach)

    def _covariance(self, tail: float, twisted_mean: float, share: float) -> Floats:
        """Of one run's errors in the quantile and in minus the mean, if `share` are twisted."""
        law, quantile, deviation = self.law, self.law.isf(tail), math.sqrt(self._variance)
        # The sparsity is one over the density at the quantile.
        log_sparsity = -law.logpdf(quantile)
        slope = tail * math.exp(log_sparsity)

        def moment(power: int, start: float, end: float, log_factor: float) -> float:
            y = np.linspace(start, end, _NODES)[1:]
            log_ratios = self._log_ratio(y, twisted_mean)
            with np.errstate(divide="ignore"):
                mixture = np.logaddexp(np.log(share) - log_ratios, np.log1p(-share))
            integrand = y**power * np.exp(law.logpdf(y) - mixture + log_factor)
            # The node at `start` is extrapolated, because a gamma density can be infinite at 0.
            edge = 3 * integrand[0] - 3 * integrand[1] + integrand[2]
            return float(integrate.simpson(np.append(edge, integrand), dx=y[1] - y[0]))

        bottom = max(law.support()[0], 2 * self._mean - twisted_mean - 12 * deviation)
        top = quantile + 50 * slope
        square = moment(2, bottom, quantile, 0.0) + moment(2, quantile, top, 0.0)
        cross = slope * self._mean - moment(1, quantile, top, log_sparsity)
        steps = moment(0, quantile, top, 2 * log_sparsity)
        return np.array([[steps - slope**2, cross], [cross, square - self._mean**2]])
