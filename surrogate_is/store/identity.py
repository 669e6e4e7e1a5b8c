"""Whether a store belongs to the study that is about to use it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from surrogate_is.errors import StoreError
from surrogate_is.inputs import Inputs
from surrogate_is.simulators.base import Simulator
from surrogate_is.simulators.fingerprint import same_part
from surrogate_is.store.ledger import Round

_ROWS_CHECKED = 500


@dataclass(frozen=True, eq=False)
class Identity:
    """What must stay the same for stored runs to be reused.

    Attributes
    ----------
    method : dict
        Digests of the estimator and of the options that its stored batches depend on.
    seed : int or None
        None adopts the store's.
    accept_changes : bool
        The user vouches that changes to the simulator leave the stored losses right.
    """

    method: dict[str, str]
    inputs: Inputs
    simulator: Simulator | None
    seed: int | None
    accept_changes: bool

    def facts(self) -> dict[str, Any]:
        """What a store records of the study."""
        facts = {"method": self.method, "atoms": self.inputs._summary_of_atoms()}
        return facts | ({"simulator": self.simulator.identity()} if self.simulator else {})

    def check(self, path: Path, facts: dict[str, Any], rounds: list[Round]) -> None:
        """Raise a StoreError that names what has changed since the runs were stored."""
        fresh = "To start afresh, give another store path, or move this store away."
        changed = differences(facts["method"], self.method, [])
        changed += ["seed"] * (self.seed is not None and self.seed != facts["entropy"])
        changed += self._changed_inputs(facts["atoms"], rounds)
        if changed:
            raise StoreError(
                f"The store {path} belongs to a study that has changed since: {_listed(changed)}. "
                f"Its runs were chosen and weighted for the old one. To go on, undo that. {fresh}"
            )
        has_losses = "line_names" in facts
        if self.simulator is None or self.accept_changes or not has_losses:
            return
        now = self.simulator.identity()
        if changed := differences(facts.get("simulator", now), now, facts.get("volatile", [])):
            raise StoreError(
                f"The simulator has changed since the runs in {path} were made: {_listed(changed)}."
                f" Their losses may be stale. {fresh} If the change leaves them right, go on with "
                "fit(..., accept_changes=True) or surrogate-is run --accept-changes."
            )

    def _changed_inputs(self, atoms: dict[str, list[float]], rounds: list[Round]) -> list[str]:
        """Inputs count by what they give at the stored points, however they are written."""
        inputs, ends = self.inputs, [rounds[0], rounds[-1]]
        if (ends[0].runs.names, ends[0].batch.points.shape[1]) != (inputs.names, inputs.dimension):
            return ["the inputs' names, order or copula"]
        stored = np.vstack([one.runs.inputs[:_ROWS_CHECKED] for one in ends])
        now = inputs.transform(np.vstack([one.batch.points[:_ROWS_CHECKED] for one in ends]))
        # Another SciPy may move a quantile a little.
        slack = 1e-6 * (stored.std(axis=0) + np.abs(stored - np.median(stored, axis=0)))
        moved = (np.abs(now - stored) > slack + 1e-13 * np.abs(stored)).any(axis=0)
        summary = inputs._summary_of_atoms()
        return [
            f"the law of the input {name!r}"
            for name, has_moved in zip(inputs.names, moved, strict=True)
            if has_moved or not np.allclose(atoms.get(name, 0), summary.get(name, 0), 1e-9, 0)
        ]


def differences(stored: dict[str, str], now: dict[str, str], ignored: list[str]) -> list[str]:
    """The parts whose digests differ, other than those at or under an `ignored` path."""
    return [
        part
        for part in sorted(stored | now)
        if not same_part(stored.get(part), now.get(part))
        and not any(part == path or part.startswith(f"{path}.") for path in ignored)
    ]


def _listed(parts: list[str]) -> str:
    return ", ".join(parts[:5]) + (f" and {len(parts) - 5} more" if len(parts) > 5 else "")
