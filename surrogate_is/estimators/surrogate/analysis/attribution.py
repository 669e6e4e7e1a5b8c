"""A surrogate's guess at the inputs and lines behind each loss, for the audits to correct."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrogate_is.attribution.correction import Guesses
from surrogate_is.attribution.input_features import InputFeatures
from surrogate_is.engine.driver import one_thread
from surrogate_is.engine.population import open_rows
from surrogate_is.estimators.surrogate.analysis.cells import (
    Points,
    blocks,
    draw_points,
    merge,
    thin_rows,
)
from surrogate_is.estimators.surrogate.analysis.lines import LineSurrogates
from surrogate_is.estimators.surrogate.analysis.refit import Refit
from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.estimators.surrogate.notes import Notes
from surrogate_is.inputs.table import ScenarioTable, points_at, rows_at
from surrogate_is.proposals.normals import ScaledNormal, normal_score
from surrogate_is.proposals.tilting import resample
from surrogate_is.samples.columns import AuditedColumns, Valued
from surrogate_is.store.ledger import Round
from surrogate_is.surrogates.error_model import ErrorModel
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.checks import Floats

_PURPOSE = 7
# Nominal microseconds for all pools and for each column of a point, and the limits of a pool.
_POOL_COST, _COLUMN_COST = 1.5e6, 0.03
_POOL_SIZES = (2**14, 2**18)
# The size of a surrogate's errors is averaged in so many stretches of a pool, at so many points.
_STRETCHES, _POINTS_PER_STRETCH = 64, 32


def guess(refit: Refit, features: InputFeatures, n_lines: int) -> Guesses | None:
    """What surrogates say of the traits and the lines, or None if there was no audit."""
    with one_thread():
        if not (audits := refit.audits()):
            return None
        task, rng = refit.task, refit.rng(_PURPOSE)
        before = [one for one in refit.rounds if one.index < audits[0][0].index]
        lines = LineSurrogates.learn(task, before, n_lines, rng)
        guesser = _Guesser(refit, features, lines, rng)
        total = sum(audit.batch.precision for audit, _ in audits)
        found = [guesser.beside(*pair, pair[0].batch.precision / total) for pair in audits]
        return Guesses(found, np.append(np.zeros(len(features)), lines.loadings), guesser.usual())


@dataclass(frozen=True, eq=False)
class _Guesser:
    """The columns are the traits, and then the lines less their loadings."""

    refit: Refit
    features: InputFeatures
    lines: LineSurrogates
    rng: np.random.Generator

    def beside(self, audit: Round, selection: Selection, share: float) -> AuditedColumns:
        """The guess of a surrogate that has not seen this audit."""
        inputs, batch = self.refit.task.inputs, audit.batch
        width = len(self.features) + len(self.lines.loadings)
        cost = selection.surrogate.cost + self.lines.cost + _COLUMN_COST * width
        size = int(np.clip(share * _POOL_COST / cost, *_POOL_SIZES))
        is_drawn = batch.weights > 0
        if isinstance(inputs, ScenarioTable):
            earlier = [one for one in self.refit.rounds if one.index < audit.index]
            picks = [(one, np.ones(len(one.losses), bool)) for one in earlier] + [(audit, is_drawn)]
            valued = np.vstack([one.batch.points[rows] for one, rows in picks])
            known = self._valued(picks, inputs.masses[rows_at(valued)])
            rows, errors = open_rows(inputs, [valued]), ErrorModel.of(selection)
            latents = selection.surrogate.latent(points_at(rows))
            pool = thin_rows(rows, latents, inputs.masses[rows], size, self.rng)
            chances = batch.row_masses / np.where(is_drawn, batch.weights, 1.0)
        else:
            design = self._design(audit, selection)
            pool, errors = draw_points(design, size, self.rng), design.errors
            known = Valued(np.empty(0), np.empty(0), np.empty((0, width)))
            chances = np.zeros(len(is_drawn))
        is_drawn = is_drawn & (chances < 1)
        quantiles = _quantiles(errors, pool, self.rng)
        return AuditedColumns(
            share,
            merge(pool, quantiles, self._guessed, self.rng),
            known,
            self._valued([(audit, is_drawn)], batch.weights[is_drawn]),
            chances[is_drawn],
            quantiles(selection.surrogate.latent(batch.points))[is_drawn],
            self._guessed(batch.points)[is_drawn],
        )

    def usual(self) -> Floats | None:
        """The traits' means over a table."""
        if not isinstance(table := self.refit.task.inputs, ScenarioTable):
            return None
        parts = blocks(len(table.masses), len(self.features))
        return np.sum(
            [table.masses[one] @ self.features(table.values[one]) for one in parts], axis=0
        )

    def _design(self, audit: Round, selection: Selection) -> Design:
        task, notes = self.refit.task, Notes.of_last([audit])
        deepest = min(
            one.tail_probability(notes.distribution if notes else None)
            for one in task.upper_measures
        )
        scaled_normal = ScaledNormal.reaching(task.inputs.dimension, normal_score(deepest))
        return Design.build(selection, task.upper_measures, scaled_normal, self.rng)

    def _guessed(self, points: Floats) -> Floats:
        values = self.refit.task.inputs._values(points.astype(float))
        return self._columns(values, self.lines.predict(points))

    def _columns(self, inputs: Floats, lines: Floats) -> Floats:
        return np.hstack([self.features(inputs), self.lines.less_loadings(lines)])

    def _valued(self, picks: Sequence[tuple[Round, np.ndarray]], masses: Floats) -> Valued:
        """Some rows of some rounds. A failed run has the loss and lines of the worst one."""
        outputs = np.vstack([self._outputs(one)[rows] for one, rows in picks])
        outputs[np.isnan(outputs[:, 0])] = self._worst
        inputs = np.vstack([one.runs.inputs[rows] for one, rows in picks])
        return Valued(masses, outputs[:, 0], self._columns(inputs, outputs[:, 1:]))

    def _outputs(self, one: Round) -> Floats:
        """Each run's loss and then its lines, with larger ones the worse."""
        shape = len(one.losses), len(self.lines.loadings)
        lines = np.full(shape, np.nan) if one.lines is None or not shape[1] else one.lines
        return self.refit.task.sign * np.column_stack([one.losses, lines])

    @cached_property
    def _worst(self) -> Floats:
        """Among the runs that count."""
        counted = [
            self._outputs(one)[(one.batch.weights > 0) | bool(one.batch.row_masses.size)]
            for one in self.refit.rounds
        ]
        return (outputs := np.vstack(counted))[np.nanargmax(outputs[:, 0])]


def _quantiles(
    errors: ErrorModel, pool: Points, rng: np.random.Generator
) -> Callable[[Floats], Floats]:
    """The law of a loss given its prediction alone, so that it is the same for cells and runs."""
    order, shares = np.argsort(pool.latents), pool.shares
    stretches = np.array_split(order, min(_STRETCHES, len(order)))
    rows = np.array([one[resample(shares[one], _POINTS_PER_STRETCH, rng)] for one in stretches])
    deviations = errors.deviations(pool.points[rows.ravel()], pool.latents[rows.ravel()])
    knots, sizes = np.median(pool.latents[rows], axis=1), deviations.reshape(rows.shape).mean(1)
    return lambda latents: errors.quantiles(latents, np.interp(latents, knots, sizes))
