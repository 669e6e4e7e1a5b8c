"""Every run of a study as one table."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from surrogate_is.estimators.driver import Driver
from surrogate_is.estimators.telling import LINE_PREFIX
from surrogate_is.inputs.table import ScenarioTable
from surrogate_is.store.ledger import Round
from surrogate_is.store.stored import StoredLedger, read_rounds
from surrogate_is.study.columns import header_key
from surrogate_is.study.exchange import header_of_runs, protect_untold_losses, rows_of_runs
from surrogate_is.study.writing import Cell, write_table

DONE, FAILED, WAITING = "done", "failed", "waiting"


def added_names(inputs: Sequence[str]) -> dict[str, str]:
    """The headers of the columns that only an export has. An input may well be named weight."""
    taken, headers = set(map(header_key, inputs)), {}
    for name in ("weight", "status", "failure"):
        headers[name] = name
        while header_key(headers[name]) in taken:
            headers[name] = f"run_{headers[name]}"
    return headers


def export_runs(driver: Driver, path: Path) -> int:
    """Write the stored runs, finished or not, and return how many there are."""
    protect_untold_losses(driver, path)
    inputs, ledger = driver.plan.task.inputs, driver.ledger
    assert isinstance(ledger, StoredLedger)
    rounds = read_rounds(ledger.path) if ledger.forgetful else ledger.rounds
    lines, weights = ledger.line_names or (), _weights(driver)
    header = header_of_runs(inputs.names, isinstance(inputs, ScenarioTable))
    header += ["loss", *(LINE_PREFIX + line for line in lines), *added_names(inputs.names).values()]
    rows = [
        [*asked, *losses, weights.get(run_id), *_status(one, run_id)]
        for one in rounds
        for run_id, asked, losses in zip(
            one.runs.run_id.tolist(), rows_of_runs(one.runs), _losses(one, len(lines)), strict=True
        )
    ]
    write_table(path, header, rows)
    return len(rows)


def _losses(one: Round, n_lines: int) -> Iterator[list[Cell]]:
    lines = np.full((len(one.losses), n_lines), np.nan) if one.lines is None else one.lines
    for row in np.column_stack([one.losses, lines]):
        yield [None] * len(row) if np.isnan(row[0]) else row.tolist()


def _status(one: Round, run_id: int) -> tuple[str, str | None]:
    if run_id in one.failures:
        return FAILED, one.failures[run_id].partition("\n")[0]
    return WAITING if np.isnan(one.losses[run_id - one.start]) else DONE, None


def _weights(driver: Driver) -> dict[int, float]:
    """By run id, the weights of `result.sample`. Only a whole batch has any."""
    try:
        sample = getattr(driver.result(), "sample", None) if driver.has_result else None
    except ValueError as error:  # The runs can be had even where a measure cannot.
        warnings.warn(f"The runs have no weights, as there is no result: {error}", stacklevel=1)
        return {}
    if sample is None:
        return {}
    unused = (run for one in driver.ledger.finished_rounds for run in one.runs.run_id.tolist())
    used = zip(sample.run_id.tolist(), sample.weights.tolist(), strict=True)
    return dict.fromkeys(unused, 0.0) | dict(used)
