"""The figures that a proxy would give by itself, to be shown beside the corrected ones."""

import math
from dataclasses import replace

import numpy as np

from surrogate_is.engine.plan import Task
from surrogate_is.inputs.table import ScenarioTable
from surrogate_is.measures.base import Measure, OfOutput
from surrogate_is.proposals.normals import ScaledNormal, normal_score
from surrogate_is.results.evaluation import estimate_from
from surrogate_is.samples.sample import Sample
from surrogate_is.surrogates.low_fidelity import Proxy
from surrogate_is.surrogates.model import in_blocks
from surrogate_is.surrogates.transforms import Features

# Enough for a tail probability of 0.001 to a few percent, and no more values than memory holds.
_POINTS = 2**17
_MOST_VALUES = 2 * 10**7


def own_figures(proxy: Proxy, task: Task) -> dict[Measure, float]:
    """Exact for a table. Otherwise from a large sample, and NaN past that sample's reach."""
    measures = [one for one in task.measures if not isinstance(one, OfOutput)]
    if not measures:
        return {}
    inputs = task.inputs
    if isinstance(inputs, ScenarioTable):
        assert proxy.by_row is not None
        masses = inputs.masses[inputs.masses > 0]
        sample = Sample.independent(proxy.by_row[inputs.masses > 0], masses)
        sample = replace(sample, inclusion_probabilities=np.ones(len(masses)), row_masses=masses)
    else:
        score = normal_score(min(one.tail_probability() for one in measures))
        n = min(_POINTS, _MOST_VALUES // max(inputs.dimension, len(inputs.names)))
        scaled_normal = ScaledNormal.reaching(inputs.dimension, score)
        points, weights = scaled_normal.draw_blend(n, 0.5, np.random.default_rng(0))
        blocks = [proxy(Features.at_points(inputs, block)) for block in in_blocks(points)]
        losses = np.concatenate(blocks)
        sample = Sample.independent(np.where(np.isfinite(losses), losses, np.nan), weights)
    figures = {}
    for measure in measures:
        try:
            one = estimate_from(measure, sample, task.confidence, task.tail)
        except ValueError:  # A measure's own function need not be defined at the proxy's values.
            figures[measure] = math.nan
        else:
            figures[measure] = one.value if math.isfinite(one.high - one.low) else math.nan
    return figures
