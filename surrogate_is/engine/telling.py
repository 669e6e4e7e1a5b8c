"""Losses that were computed elsewhere, checked and entered in the ledger."""

from collections.abc import Callable
from typing import Any

import numpy as np

from surrogate_is.simulators.outcome import Failure, Outcome, labelled_outputs, outputs_of
from surrogate_is.store.ledger import Ledger
from surrogate_is.utils.checks import Floats, as_floats, check_array
from surrogate_is.utils.codes import as_text
from surrogate_is.utils.labels import aligned, is_count, row_labels, rows_by_label
from surrogate_is.utils.rounding import SINGLE_PRECISION, last_place, most_digits
from surrogate_is.utils.totals import disagreements, totals_among

LINE_PREFIX = "loss:"
# Fewer digits than this are likelier to be the whole of a count than a rounded number.
_FEWEST_DIGITS = 3
_NOT_WHOLE = (
    "Nothing was recorded. Check that the table is of this study, and that its rows were kept "
    "whole."
)


def record_told(ledger: Ledger, run_id: Any, loss: Any) -> int:
    """Record all of the losses or none, and return how many were new."""
    if loss is None:
        raise TypeError("loss is None. Give a number for each run, or NaN for one that failed.")
    ids = check_array("run_id", np.atleast_1d(as_floats("run_id", run_id)), ndim=1)
    places = [ledger.find(one) for one in ids.tolist()]
    told = _outcome(ledger, ids, _in_order_of(ledger, run_id, ids, loss))
    told = ledger.aligned(told)
    first_rows: dict[int, int] = {}
    for row, (round_, at) in enumerate(places):
        one, known = int(ids[row]), float(round_.losses[at])
        if one in told.failures and not ledger.tolerant:
            raise ValueError(
                f"The loss of {round_.runs.describe(at)} is not a finite number. Nothing was "
                "recorded. Repeat that run, or set on_failure='bound' to go on without it."
            )
        if np.isnan(known):
            known = float(told.losses[first_rows.setdefault(one, row)])
        # A spreadsheet keeps 15 digits.
        if not np.isclose(told.losses[row], known, rtol=1e-14, atol=0, equal_nan=True):
            raise ValueError(
                f"Run {one} already has the loss {known!r}, and {float(told.losses[row])!r} "
                "conflicts with it. Nothing was recorded."
            )
    rows = list(first_rows.values())
    failures = dict.fromkeys(told.failures, Failure("was reported to have failed"))
    lines = None if told.lines is None else told.lines[rows]
    ledger.record(Outcome(told.run_id[rows], told.losses[rows], failures, lines, told.line_names))
    return len(rows)


def check_round_trip(
    ledger: Ledger, ids: Floats, name: str, told: np.ndarray, describe: Callable[[int], str]
) -> None:
    """Refuse a column of inputs or seeds that is not what `ask` gave, but for its rounding.

    That shows a table of another study, or one that was sorted in part. NaN is not compared.
    Categories are told as text, and there an empty one is not compared.
    """
    places = [ledger.find(one) for one in ids.tolist()]
    if name in ledger.rounds[-1].runs.names:
        column = ledger.rounds[-1].runs.names.index(name)
        what, asked = f"{name} =", np.array([one.runs.inputs[at, column] for one, at in places])
    else:
        what, asked = "the seed", np.array([one.runs.seed[at] for one, at in places])
    if categories := ledger.rounds[-1].runs.codes.get(name):
        for row, (cell, code) in enumerate(zip(told.tolist(), asked.tolist(), strict=True)):
            if cell and not _is_echo(cell, categories[int(code)]):
                raise ValueError(
                    f"{describe(row)} is {cell!r}, but run {ids[row]:.0f} has {what} "
                    f"{categories[int(code)]!r}. {_NOT_WHOLE}"
                )
        return
    gaps = np.abs(told - asked) - SINGLE_PRECISION * np.abs(asked)
    if not (gaps > 0).any():
        return
    for row in np.flatnonzero(gaps > _rounding(told))[:1]:
        raise ValueError(
            f"{describe(row)} is {told[row]:.15g}, but run {ids[row]:.0f} has {what} "
            f"{asked[row]:.15g}. {_NOT_WHOLE}"
        )


def _is_echo(cell: str, category: str) -> bool:
    """A spreadsheet trims text, and rewrites what it takes for a number or a truth value."""
    told, asked = (one.strip().lstrip("'") for one in (cell, category))
    try:
        return told == asked or float(told) == float(asked)
    except ValueError:
        return told.lower() == asked.lower() and told.lower() in ("true", "false")


def _rounding(column: Floats) -> Floats:
    """How far each entry is from its source, if all were cut to the decimals or digits shown."""
    shown = column[np.isfinite(column)]
    if not len(shown):
        return np.zeros(len(column))
    place = min(1.0, *map(last_place, shown))
    sizes = np.abs(np.nan_to_num(column, posinf=0, neginf=0)).clip(min=place)
    digits = max(most_digits(shown), _FEWEST_DIGITS)
    return np.maximum(place, 10.0 ** (np.floor(np.log10(sizes)) + 1 - digits)) / 2


def _in_order_of(ledger: Ledger, run_id: Any, ids: Floats, loss: Any) -> Any:
    """`loss` without an index, in the order of the ids."""
    columns = labelled_outputs(loss, one_run=len(ids) == 1)
    if columns is None:
        return as_floats("loss", _by_index(run_id, ids, loss))
    losses = [name for name in columns if name == "loss" or name.startswith(LINE_PREFIX)]
    if losses and "run_id" in columns:
        # As in a file, whatever else stands beside the runs and their losses is only a note.
        known = {"run_id", "seed", *ledger.rounds[-1].runs.names, *losses}
        columns = {name: column for name, column in columns.items() if name in known}
    if hasattr(loss, "iloc") and loss.ndim == 1:
        return _as_numbers(ledger, ids, columns)
    if "run_id" in columns and row_labels(run_id) is None:
        # The table says itself which row is which run, and `_without_echoes` holds it to that.
        run_id = columns["run_id"]
    columns = {name: _by_index(run_id, ids, one) for name, one in columns.items()}
    return _as_numbers(ledger, ids, columns)


def _as_numbers(ledger: Ledger, ids: Floats, columns: dict[str, Any]) -> dict[str, Floats]:
    """The columns as floats, less the categories that they echo, which are checked here."""
    codes, numbers = ledger.rounds[-1].runs.codes, {}
    for name, column in columns.items():
        if codes.get(name) and name != "loss" and _is_from_ask(columns):
            cells = as_text(column)
            if len(cells) != len(ids):
                raise ValueError(f"loss does not match the {len(ids)} run ids. Give one of each.")
            check_round_trip(ledger, ids, name, cells, lambda row: f"Row {row} of loss")
        else:
            numbers[name] = as_floats(name, column)
    # Without its echo a lone loss would pass for a business line.
    return numbers if len(numbers) == len(columns) else {"run_id": ids} | numbers


def _is_from_ask(columns: dict[str, Any]) -> bool:
    """Whether columns that are named after inputs echo them. Business lines may be so named too."""
    return any(name in ("run_id", "loss") or name.startswith(LINE_PREFIX) for name in columns)


def _by_index(run_id: Any, ids: Floats, loss: Any) -> Any:
    """The index of a loss is that of `run_id`, or holds the ids, or only counts the rows."""
    labels, others, wanted = row_labels(loss), row_labels(run_id), ids.astype(int).tolist()
    if labels is None or len(labels) != len(ids):
        return loss
    is_default = type(loss.index).__name__ == "RangeIndex" and is_count(labels)
    are_ids = set(labels) == set(wanted) and not is_default
    if loss.index.name != "run_id":
        if others is not None and (set(labels) == set(others) or not are_ids):
            return aligned("loss", loss, "the index of run_id", run_id)
        if is_count(labels) and not are_ids:
            return loss
    return rows_by_label("loss", loss, "run_id", wanted)


def _outcome(ledger: Ledger, ids: Floats, loss: Any) -> Outcome:
    try:
        names, values = outputs_of(loss, len(ids), one_run=len(ids) == 1)
    except ValueError:
        raise ValueError(f"loss does not match the {len(ids)} run ids. Give one of each.") from None
    if not names:
        return Outcome.of(ids.astype(int), values)
    outputs = _without_echoes(ledger, ids, dict(zip(names, values.T, strict=True)))
    lines = {
        name.removeprefix(LINE_PREFIX): column
        for name, column in outputs.items()
        if name.startswith(LINE_PREFIX)
    }
    if lines:
        total, lines = outputs.get("loss"), _without_totals(ids, lines)
        outputs = lines if total is None else _checked_against(ids, "loss", total, lines)
    elif "loss" in outputs and len(outputs) == 1 and (len(names) > 1 or ledger.line_names == ()):
        return Outcome.of(ids.astype(int), outputs["loss"])
    return Outcome.of(ids.astype(int), _without_totals(ids, outputs))


def _without_echoes(ledger: Ledger, ids: Floats, outputs: dict[str, Floats]) -> dict[str, Floats]:
    """Check and drop the ids, inputs and seeds of a table that was made from what `ask` gave."""
    if not _is_from_ask(outputs):
        return outputs
    for row in np.flatnonzero(outputs.pop("run_id", ids) != ids)[:1]:
        raise ValueError(f"Row {row} of loss is not that of run {ids[row]:.0f}. Give its own ids.")
    for name in (*ledger.rounds[-1].runs.names, "seed"):
        if name in outputs and name != "loss":
            check_round_trip(ledger, ids, name, outputs.pop(name), lambda row: f"Row {row} of loss")
    return outputs


def _without_totals(ids: Floats, outputs: dict[str, Floats]) -> dict[str, Floats]:
    names = tuple(outputs)
    totals = [names[at] for at in totals_among(names)]
    lines = {name: column for name, column in outputs.items() if name not in totals}
    for name in totals:
        lines = _checked_against(ids, name, outputs[name], lines)
    return lines


def _checked_against(
    ids: Floats, name: str, total: Floats, lines: dict[str, Floats]
) -> dict[str, Floats]:
    """The lines, if they add up to `total`. A run whose total is NaN has failed."""
    for row, why in disagreements(name, total, np.column_stack(list(lines.values()))).items():
        raise ValueError(f"For run {ids[row]:.0f}, {why}. Nothing was recorded.")
    return {line: np.where(np.isfinite(total), column, np.nan) for line, column in lines.items()}
