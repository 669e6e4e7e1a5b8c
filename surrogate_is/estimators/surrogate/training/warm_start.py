"""Runs that were made before the study: a pair of arrays, a result, or another study's store."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from surrogate_is.engine.combining import every_run
from surrogate_is.inputs import Inputs
from surrogate_is.inputs.ratios import recoded
from surrogate_is.results.result import Result
from surrogate_is.samples.sample import Sample
from surrogate_is.store.rounds import Round
from surrogate_is.store.stored import read_rounds
from surrogate_is.utils.checks import Floats, check_array, nearest
from surrogate_is.utils.codes import without_text
from surrogate_is.utils.labels import aligned, columns_by_name
from surrogate_is.utils.totals import column_of


@dataclass(frozen=True, eq=False)
class EarlierRuns:
    """Inputs, in the order of the study's, with the losses and named outputs that they gave."""

    inputs: Floats
    losses: Floats
    lines: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def checked(cls, pivots: Any, inputs: Inputs, own_store: Any) -> "EarlierRuns":
        """From what `fit` was given."""
        if isinstance(pivots, EarlierRuns):
            return pivots
        if isinstance(pivots, Result):
            return cls._of_sample(pivots.sample, inputs)
        if isinstance(pivots, str | os.PathLike):
            path = Path(pivots)
            if not path.is_file():
                raise FileNotFoundError(f"pivots names the store {path}, which does not exist.")
            own = Path(own_store) if isinstance(own_store, str | os.PathLike) else None
            if own and own.exists() and path.samefile(own):
                raise ValueError("pivots is this study's own store. Give the study a new store.")
            return cls.of_rounds(read_rounds(path), inputs)
        if not isinstance(pivots, tuple | list) or len(pivots) != 2:
            raise TypeError(
                "pivots must be a pair (X, y), a Result or the path of a store, got "
                f"{type(pivots).__name__}."
            )
        X, y = pivots
        y = check_array("pivots' y", aligned("pivots' y", y, "pivots' X", X), ndim=1)
        X = without_text("pivots' X", X, inputs.names, inputs.codes)
        X = check_array("pivots' X", columns_by_name("pivots' X", X, inputs.names), ndim=2)
        if len(X) != len(y):
            raise ValueError(
                f"pivots' X has shape {X.shape}, but y has {len(y)} losses. Give one row per loss."
            )
        return cls(X, y)

    @classmethod
    def of_rounds(cls, rounds: Sequence[Round], inputs: Inputs) -> "EarlierRuns":
        if not any(round_.is_done.any() for round_ in rounds):
            raise ValueError("The store in pivots has no finished run. Run that study first.")
        return cls._of_sample(every_run(rounds), inputs)

    def of(self, output: str | None) -> "EarlierRuns | None":
        """With that output as their loss, if they have it."""
        try:
            at = None if output is None else column_of(output, tuple(self.lines))
        except ValueError:
            return None
        losses = self.losses if at is None else list(self.lines.values())[at]
        if not (kept := np.isfinite(losses)).any():
            return None
        lines = {name: line[kept] for name, line in self.lines.items() if at is None}
        return EarlierRuns(self.inputs[kept], losses[kept], lines)

    @classmethod
    def _of_sample(cls, sample: Sample, inputs: Inputs) -> "EarlierRuns":
        for name in inputs.names:
            if name not in sample.names:
                raise ValueError(
                    f"The runs in pivots have no input {name!r}, so they cannot train a surrogate "
                    f"of these inputs. {nearest(name, sample.names)}"
                )
        values = recoded(sample.inputs, sample.codes, inputs, sample.names)
        has_output = np.isfinite([sample.losses, *sample.lines.values()]).any(axis=0)
        kept = has_output & np.isfinite(values).all(axis=1)
        if not kept.any():
            raise ValueError(
                "No run in pivots has a loss, and only categories that these inputs have."
            )
        lines = {name: line[kept] for name, line in sample.lines.items()}
        return cls(values[kept], sample.losses[kept], lines)
