"""Stores of formats 1 and 2, read as today's. No other module knows how those differed.

Their rows are never rewritten. A store is marked with today's format when a run is added to it.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from surrogate_is.provenance.fingerprint import digest, digest_of_path, fingerprint
from surrogate_is.provenance.manifest import (
    DATA_FILE,
    Manifest,
    differences,
    is_code_digest,
    root_of,
)
from surrogate_is.samples.sample import NOT_DRAWN
from surrogate_is.simulators.base import Simulator
from surrogate_is.simulators.command.arguments import is_program
from surrogate_is.simulators.command.simulator import CommandSimulator
from surrogate_is.simulators.function import FunctionSimulator

_OF_FUNCTIONS = ("function.", "output.")
_POOL_LEFT_OUT = (
    "Most of these runs were stored in format 1. Their intervals are worked out anew, without the "
    "error of the pool that they were drawn from. So where the surrogate was nearly exact, they "
    "may be too narrow. Extend the study to have that error counted."
)


def upgraded(header: dict[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    """A batch's header did not state its kind. One that was drawn from a pool had `pool_shifts`."""
    if not (shifts := arrays["pool_shifts"]).size:
        return header | {"kind": "training" if (arrays["strata"] == NOT_DRAWN).all() else "plain"}
    # They were zeros in format 2. In format 1 they held the pool's error.
    notes = header["notes"] | ({"warning": _POOL_LEFT_OUT} if shifts.any() else {})
    return header | {"kind": "sampling", "notes": notes}


def simulator_changes(
    facts: Mapping[str, Any], simulator: Simulator, manifest: Manifest
) -> tuple[list[str], list[str]]:
    """For format 1: the parts that have changed, and those that it did not record."""
    then = _digests_of_format_1(simulator)
    unseen = [part for part in manifest.digests if part not in then]
    unrecorded = {part for part in unseen if part.startswith(DATA_FILE)}
    unrecorded |= {root_of(part) for part in unseen if part.startswith(_OF_FUNCTIONS)}
    changed = differences(facts["simulator"], then, volatile_parts(facts, simulator))
    return changed, sorted(unrecorded)


def volatile_parts(facts: Mapping[str, Any], simulator: Simulator) -> list[str]:
    """Format 1 took code and files for volatile too, if they were edited during a study."""
    marked = [part for part in facts.get("volatile", []) if part.startswith(_OF_FUNCTIONS)]
    now = _digests_of_format_1(simulator) if marked else {}
    return [part for part in marked if not is_code_digest(now.get(part, ""))]


def _digests_of_format_1(simulator: Simulator) -> dict[str, str]:
    """What it would have stored of this simulator. It knew only functions and commands."""
    if isinstance(simulator, FunctionSimulator):
        return fingerprint("function", simulator.function)
    if not isinstance(simulator, CommandSimulator):
        return {}

    def word(position: int, argument: str) -> str:
        path = Path(argument)
        if position == 0 and path.name.startswith("python"):
            return "python"
        return digest_of_path(path) if is_program(position, path) else argument

    parts = {"command": digest([word(*pair) for pair in enumerate(simulator.command)])}
    parts |= {f"template {name}": digest(form.text) for name, form in simulator._texts.items()}
    parts |= {f"file {name}": digest_of_path(path) for name, path in simulator.files.items()}
    parts |= {} if simulator.stdin is None else {"stdin": digest(simulator.stdin)}
    return parts | fingerprint("output", simulator._output_options())
