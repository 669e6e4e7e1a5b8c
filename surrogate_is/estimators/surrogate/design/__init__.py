"""From a surrogate to the next runs."""

from collections.abc import Sequence

import numpy as np

from surrogate_is.engine.plan import Task
from surrogate_is.engine.population import FinitePopulation
from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.estimators.surrogate.design.table import TableDesign
from surrogate_is.estimators.surrogate.design.tilted import TiltedDesign
from surrogate_is.store.rounds import Round
from surrogate_is.surrogates.selection import Selection


def design_for(
    task: Task,
    selection: Selection,
    rounds: Sequence[Round],
    score: float,
    sampler: str,
    rng: np.random.Generator,
    is_rough: bool = False,
) -> Design:
    """The design after `rounds`, for measures whose deepest level has this normal score."""
    if isinstance(population := task.population, FinitePopulation):
        return TableDesign.build(population, selection, task.upper_measures, rounds, rng)
    return TiltedDesign.build(
        population, selection, task.upper_measures, score, sampler, rng, is_rough
    )
