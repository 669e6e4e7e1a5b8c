"""The figures that a proxy would give by itself, to be shown beside the corrected ones."""

import math

from surrogate_is.engine.plan import Task
from surrogate_is.measures.base import Measure, OfOutput
from surrogate_is.proposals.normals import normal_score
from surrogate_is.results.evaluation import estimate_from
from surrogate_is.surrogates.features import Features
from surrogate_is.surrogates.low_fidelity import Proxy


def own_figures(proxy: Proxy, task: Task) -> dict[Measure, float]:
    """Exact for a table. Otherwise from a large sample, and NaN past that sample's reach."""
    measures = [measure for measure in task.measures if not isinstance(measure, OfOutput)]
    if not measures:
        return {}
    score = normal_score(min(measure.tail_probability() for measure in measures))
    sample = task.population.cheap_sample(
        lambda points: proxy(Features.at_points(task.inputs, points)), score
    )
    figures = {}
    for measure in measures:
        try:
            found = estimate_from(measure, sample, task.confidence, task.tail)
        except ValueError:  # A measure's own function need not be defined at the proxy's values.
            figures[measure] = math.nan
        else:
            figures[measure] = found.value if math.isfinite(found.high - found.low) else math.nan
    return figures
