"""A candidate fitted to runs."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from surrogate_is.inputs import Inputs
from surrogate_is.surrogates.candidates import Candidate
from surrogate_is.surrogates.transforms import Features, InputTransform, OutcomeTransform
from surrogate_is.utils.checks import Floats, check_array
from surrogate_is.utils.codes import without_text
from surrogate_is.utils.labels import columns_by_name

_ROWS_PER_CALL = 16_384


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """A candidate, with the way in which it sees the inputs and the loss."""

    candidate: Candidate
    view: InputTransform
    target: OutcomeTransform

    @property
    def name(self) -> str:
        return f"{self.candidate.name} ({self.target.kind} from {self.view.name})"

    def fit(self, X: Floats, y: Floats, emphasis: Floats, rng: np.random.Generator) -> Any:
        """Fit a copy of the regressor, seeding whatever in it would use the global state."""
        regressor = clone(self.candidate.regressor)
        unseeded = [
            name
            for name, value in regressor.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        ]
        regressor.set_params(**{name: int(rng.integers(2**31)) for name in unseeded})
        rows = rng.permutation(len(y))[: self.candidate.most_runs]
        step = f"{regressor.steps[-1][0]}__" if isinstance(regressor, Pipeline) else ""
        options = {f"{step}sample_weight": emphasis[rows]} if self.candidate.weighted else {}
        # Held-out runs judge the fit, so a regressor's own complaints add nothing.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return regressor.fit(X[rows], y[rows], **options)


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """The fitted stand-in for the simulator.

    Attributes
    ----------
    name : str
    regressors : list
        The fitted scikit-learn regressors, whose predictions are averaged.
    """

    spec: ModelSpec
    regressors: list[Any]
    inputs: Inputs
    sign: int
    lens: Callable[[Floats], Features] | None = None
    """What it sees of points, if they are not those of its own inputs."""

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def cost(self) -> float:
        """Nominal microseconds per prediction, features included."""
        per_input = 0.03 if self.spec.view.kind == "values" else 0.005
        hints = sum(one.hint.cost for one in self.spec.view.hints)
        return self.spec.candidate.cost + hints + per_input * len(self.inputs.names)

    def predict(self, X: ArrayLike) -> Floats:
        """The predicted output of the simulator at inputs `X` of shape (n, d)."""
        names = self.inputs.names
        coded = without_text("X", X, names, self.inputs.codes)
        values = check_array("X", columns_by_name("X", coded, names), ndim=2)
        return self.predict_from(Features.at_values(self.inputs, values))

    def predict_from(self, features: Features) -> Floats:
        """The same from features."""
        return self.sign * self.spec.target.inverse(consensus(self._targets(features)))

    def predict_points(self, points: Floats) -> Floats:
        """The same at standard normal points of shape (n, inputs.dimension)."""
        return self.sign * self.spec.target.inverse(self.latent(points))

    def latent(self, points: Floats) -> Floats:
        """Predictions on the target's scale, on which larger is worse."""
        return consensus(self.opinions(points))

    def opinions(self, points: Floats) -> Floats:
        """Each regressor's own severity, of shape (regressors, n)."""
        return np.hstack([self._targets(self.seen(block)) for block in in_blocks(points)])

    def features(self, points: Floats) -> Floats:
        """What the regressors see of these points."""
        return self.spec.view(self.seen(points))

    def seen(self, points: Floats) -> Features:
        return self.lens(points) if self.lens else Features.at_points(self.inputs, points)

    def __repr__(self) -> str:
        return f"<Surrogate: {self.name}>"

    def _targets(self, features: Features) -> Floats:
        X = self.spec.view(features)
        return np.array([predict_with(regressor, X) for regressor in self.regressors])


def in_blocks(points: np.ndarray) -> list[np.ndarray]:
    """A few rows at a time, so that their features take little memory."""
    return np.array_split(points, -(-len(points) // _ROWS_PER_CALL))


def consensus(opinions: Floats) -> Floats:
    """The mean less the highest and lowest, so that one fit in a poor optimum does no harm."""
    if len(opinions) < 4:
        return opinions.mean(axis=0)
    return np.sort(opinions, axis=0)[1:-1].mean(axis=0)


def predict_with(regressor: Any, X: Floats) -> Floats:
    """Finite predictions. Where a regressor overflows or gives up, assume a large loss."""
    with np.errstate(all="ignore"):
        predicted = np.asarray(regressor.predict(X), dtype=float).reshape(len(X))
    return np.nan_to_num(predicted, nan=1e30).clip(-1e30, 1e30)
