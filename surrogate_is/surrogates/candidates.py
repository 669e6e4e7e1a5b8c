"""The regressors that compete to be the surrogate."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from surrogate_is.surrogates.kernel import AdaptiveKernelRidge
from surrogate_is.surrogates.network import Network
from surrogate_is.surrogates.spline import AdditiveSpline

_MOST_TERMS = 350
_MOST_NETWORK_WEIGHTS = 330


@dataclass(frozen=True)
class Candidate:
    """An unfitted regressor, and how to treat it.

    Attributes
    ----------
    cost : float
        Nominal microseconds per prediction. It sizes the pool; a timing would do so too, but
        would make results depend on the machine.
    bagged : bool
        Predict with the mean of the folds' models. Refitting could land in a worse optimum than
        the ones that were scored.
    most_runs : int
        Fit to no more runs than this.
    """

    name: str
    regressor: Any
    cost: float
    bagged: bool = False
    most_runs: int = 4000


def quick_candidates(n: int, d: int) -> Iterator[Candidate]:
    """Models that fit n runs of d inputs in milliseconds, so they can try every view."""
    alphas = np.geomspace(1e-8, 1e4, 13)
    yield Candidate("linear", RidgeCV(alphas=alphas), 0.002 * d)
    for degree, runs_per_term in ((2, 1.0), (4, 3.0)):
        terms = math.comb(d + degree, d)
        if terms <= min(n / runs_per_term, _MOST_TERMS):
            model = make_pipeline(PolynomialFeatures(degree), RidgeCV(alphas=alphas))
            yield Candidate(f"polynomial {degree}", model, 0.05 + 0.004 * terms)
    if (knots := min(min(n // 2, _MOST_TERMS) // d - 1, 24)) >= 1:
        yield Candidate("spline", AdditiveSpline(knots), 0.02 * d)


def flexible_candidates(n: int, d: int) -> Iterator[Candidate]:
    """Models that take longer to fit."""
    weights = min(_MOST_NETWORK_WEIGHTS, max(n, 120))
    second = 6 if d < 30 else 2
    if (first := min((weights - d) // (d + second + 2), 20)) >= 1:
        yield Candidate("network", Network(first, second), 0.5, bagged=True, most_runs=2500)
    yield Candidate("kernel", AdaptiveKernelRidge(), 0.006 * min(n, 1200), most_runs=1200)
    if d <= 100:
        trees = HistGradientBoostingRegressor(
            max_iter=40,
            learning_rate=0.25,
            max_leaf_nodes=8,
            min_samples_leaf=3,
            early_stopping=False,
        )
        yield Candidate("trees", trees, 2.0)


def own_candidates(surrogates: Any) -> list[Candidate]:
    """Check the user's regressors: one, a list, or a dict by name."""
    if isinstance(surrogates, Mapping):
        named = [(str(name), regressor) for name, regressor in surrogates.items()]
    else:
        listed = surrogates if isinstance(surrogates, list | tuple) else [surrogates]
        named = [(" ".join(repr(regressor).split()), regressor) for regressor in listed]
    if not named:
        raise ValueError("surrogates is empty. Give a regressor, or None for the built-in ones.")
    for _, regressor in named:
        needed = ("fit", "predict", "get_params")
        if isinstance(regressor, type) or not all(hasattr(regressor, name) for name in needed):
            raise TypeError(
                f"surrogates must be scikit-learn regressors such as Ridge(), got {regressor!r}."
            )
    return [Candidate(name, clone(regressor), 4.0) for name, regressor in named]
