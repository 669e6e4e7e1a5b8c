"""Cross-fitting: every run trains the surrogates, and every random run still checks them.

The random runs are dealt into as many folds as a pool has groups. Each fold's surrogate learns from
all other runs, and predicts that fold and one group (Chernozhukov and others, 2018).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.estimators.surrogate.design.cells import CELLS, Cells
from surrogate_is.proposals.pool import GROUPS, Pool
from surrogate_is.samples.smearing import Predictions, Residuals, Smearing
from surrogate_is.surrogates.features import Features
from surrogate_is.surrogates.model import FittedModel, Surrogate
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.arrays import by_blocks
from surrogate_is.utils.checks import Floats, Integers


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The winner of `selection`, fitted once for each fold of n random runs.

    Attributes
    ----------
    models : list of FittedModel
    held_out, residuals, deviations : ndarray of shape (n,)
        On the latent scale: each run's prediction, its loss less that, and the posterior's deviation.
    """

    selection: Selection
    models: list[FittedModel]
    held_out: Floats
    residuals: Floats
    deviations: Floats

    @classmethod
    def of(
        cls,
        selection: Selection,
        runs: Integers,
        features: Features,
        losses: Floats,
        rng: np.random.Generator,
    ) -> "CrossFit":
        """`runs` says where the random ones stand among the study's. Larger `losses` are worse."""
        spec, data = selection.surrogate.spec, selection.data
        # A sampling round is lined up by prediction, so dealing it out gives like folds.
        folds, models, held_out = np.arange(len(runs)) % GROUPS, [], np.empty(len(runs))
        for fold in range(GROUPS):
            rows = np.flatnonzero(~np.isin(data.runs, runs[folds == fold]))
            models.append(model := spec.fit(data, rows, rng))
            X = model.inputs(features)[folds == fold]
            held_out[folds == fold] = by_blocks(lambda x, m=model: m.latents(x, spec.outcome), X)
        # How far below the outlier bound a loss lies is nothing to the tail.
        bound = spec.outcome(np.array(data.scale.outlier_bound))
        residuals = spec.outcome(losses).clip(min=bound) - held_out.clip(min=bound)
        posterior = selection.posterior
        deviations = by_blocks(posterior.deviation, spec.inputs(features))
        left_out = posterior.held_out_deviations_
        _, own, known = np.intersect1d(runs, data.runs[: len(left_out)], return_indices=True)
        deviations[own] = left_out[known]
        return cls(selection, models, held_out, residuals, deviations)

    def predictors(self, surrogate: Surrogate) -> list[Callable[[Floats], Floats]]:
        """For each group, from points to latents. `surrogate` says what a point means."""
        return [replace(surrogate, models=[model]).latents for model in self.models]

    def smearing(
        self,
        design: Design,
        pool: Pool,
        weights: Floats,
        rounds: Integers,
        rng: np.random.Generator,
    ) -> Smearing:
        """Of a pool that has those latents, under whose law the runs have these weights."""
        cells = Cells(design, pool, CELLS)
        latents, scores = cells.means(cells.latents), cells.means(pool.ranks[cells.places])
        posterior, surrogate = self.selection.posterior, design.selection.surrogate
        deviations = cells.by_prediction(
            lambda points, _: posterior.deviation(surrogate.transformed(points)), rng
        )
        at_runs = np.interp(self.held_out, latents[::-1], scores[::-1])
        predictions, kept = Predictions(self.held_out, at_runs, self.deviations), weights > 0
        predictions = Predictions(*(column[kept] for column in predictions))
        residuals = Residuals(predictions, self.residuals[kept], weights[kept], rounds[kept])
        by_cell = Predictions(latents, scores, deviations(latents))
        return Smearing.of(by_cell, cells.masses_by_group, residuals, design.errors.losses)
