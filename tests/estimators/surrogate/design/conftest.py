import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import surrogate_is as sis
from surrogate_is.engine.plan import Task
from surrogate_is.estimators.surrogate.design import design_for
from surrogate_is.surrogates.candidates import own_candidates
from surrogate_is.surrogates.features import Features
from surrogate_is.surrogates.model import TrainingData
from surrogate_is.surrogates.scale import Scale
from surrogate_is.surrogates.search import select
from tests.support.training import normals


@pytest.fixture(scope="package")
def design_of():
    """The design for P(x1 + noise > 2), after a plane has seen 400 runs of a law or a table."""

    def build(noise, rows=None, sampler="auto"):
        rng = np.random.default_rng(0)
        inputs = sis.Inputs.from_scenarios(rng.standard_normal((rows, 2))) if rows else normals(2)
        x = rng.standard_normal((400, 2))
        losses = x[:, 0] + noise * rng.standard_normal(400)
        data = TrainingData(Features.at_values(inputs, x), losses, 1, Scale(losses))
        selection = select(data, own_candidates(LinearRegression()), 5, rng)
        task = Task((sis.TailProbability(2.0),), inputs, 0.95, "upper")
        return design_for(task, selection, [], 2.0, sampler, rng)

    return build
