"""A batch as the JSON header and the NumPy arrays that a store keeps of it."""

import io
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate_is.samples.control_variate import ControlVariate
from surrogate_is.simulators.runs import Runs
from surrogate_is.store.ledger import Batch

# A batch's fields, by the names of their arrays in the file.
_BATCH_ARRAYS = {name: name for name in ("weights", "strata", "pool_shifts", "row_masses")}
_BATCH_ARRAYS["prospects"] = "slips"
_GUESS_ARRAYS = {
    "guess_values": "values",
    "guess_masses": "masses",
    "guess_prospects": "quantiles",
    "guess_doubts": "exceedance_variances",
    "guess_stakes": "variance_factors",
    "guess_deviations": "deviations",
}


def packed(batch: Batch, runs: Runs) -> tuple[str, bytes]:
    header = {"names": runs.names, "codes": runs.codes, **_header(batch)}
    header["parts"] = {key: _header(part) for key, part in batch.parts.items()}
    arrays = {"points": batch.points, **_arrays(batch, "")}
    for number, part in enumerate(batch.parts.values()):
        arrays |= _arrays(part, f"part{number}_")
    arrays |= {name: getattr(runs, name) for name in ("run_id", "inputs", "seed")}
    arrays |= {} if runs.ids is None else {"ids": runs.ids}
    blob = io.BytesIO()
    np.savez(blob, **arrays)
    return json.dumps(header), blob.getvalue()


def unpacked(text: str, blob: bytes) -> tuple[Batch, Runs]:
    header, arrays = json.loads(text), dict(np.load(io.BytesIO(blob), allow_pickle=False))
    parts = {
        key: _batch(part, arrays, f"part{number}_")
        for number, (key, part) in enumerate(header.get("parts", {}).items())
    }
    runs = Runs(
        arrays["run_id"],
        arrays["inputs"],
        arrays["seed"],
        tuple(header["names"]),
        arrays.get("ids"),
        {name: tuple(one) for name, one in header.get("codes", {}).items()},
    )
    return replace(_batch(header, arrays, ""), parts=parts), runs


def _header(batch: Batch) -> dict[str, Any]:
    return {"precision": batch.precision, "notes": batch.notes}


def _arrays(batch: Batch, prefix: str) -> dict[str, Any]:
    arrays = {name: getattr(batch, field) for name, field in _BATCH_ARRAYS.items()}
    if batch.control_variate is not None:
        arrays |= {
            name: getattr(batch.control_variate, field) for name, field in _GUESS_ARRAYS.items()
        }
    return {prefix + name: array for name, array in arrays.items()}


def _batch(header: Mapping[str, Any], arrays: Mapping[str, Any], prefix: str) -> Batch:
    def fields(names: Mapping[str, str]) -> dict[str, Any]:
        return {to: arrays[prefix + name] for name, to in names.items() if prefix + name in arrays}

    control_variate = fields(_GUESS_ARRAYS)
    return Batch(
        arrays["points"],
        **fields(_BATCH_ARRAYS),
        precision=header["precision"],
        notes=header["notes"],
        control_variate=ControlVariate(**control_variate) if control_variate else None,
    )
