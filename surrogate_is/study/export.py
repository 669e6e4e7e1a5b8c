"""Every run of a study as one table."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from surrogate_is.engine.driver import Driver
from surrogate_is.inputs.table import ScenarioTable
from surrogate_is.store.ledger import Round
from surrogate_is.store.stored import StoredLedger, count_branches, read_rounds
from surrogate_is.study.exchange import protect_untold_losses, rows_of_runs
from surrogate_is.tabular.writing import Cell, write_table
from surrogate_is.utils.run_columns import (
    DONE,
    FAILED,
    LINE_PREFIX,
    LOSS,
    WAITING,
    added_names,
    header_of_runs,
)


def export_runs(driver: Driver, path: Path, what_ifs: Mapping[int, str]) -> int:
    """Write the stored runs, finished or not, and return how many there are.

    `what_ifs` names the store's branches, whose runs follow the study's own.
    """
    protect_untold_losses(driver, path)
    inputs, ledger = driver.plan.task.inputs, driver.ledger
    assert isinstance(ledger, StoredLedger)
    lines, added = ledger.line_names or (), added_names(inputs.names)
    header = header_of_runs(inputs.names, isinstance(inputs, ScenarioTable))
    header += [LOSS, *(LINE_PREFIX + line for line in lines)]
    header += [added["weight"], added["status"], added["failure"]]
    rounds = read_rounds(ledger.path) if ledger.forgetful else ledger.rounds
    rows = list(_rows(rounds, lines, _weights(driver)))
    if branches := range(1, count_branches(ledger.path)):
        header, rows = [*header, added["what_if"]], [[*row, None] for row in rows]
    for branch in branches:
        name = what_ifs.get(branch, f"earlier what-if {branch}")
        rows += ([*row, name] for row in _rows(read_rounds(ledger.path, branch), lines, {}))
    write_table(path, header, rows)
    return len(rows)


def _rows(
    rounds: Sequence[Round], lines: Sequence[str], weights: Mapping[int, float]
) -> Iterator[list[Cell]]:
    for one in rounds:
        columns = dict(zip(one.line_names, () if one.lines is None else one.lines.T, strict=True))
        unknown = np.full(len(one.losses), np.nan)
        outputs = np.column_stack([one.losses, *(columns.get(line, unknown) for line in lines)])
        for run_id, asked, losses in zip(
            one.runs.run_id.tolist(), rows_of_runs(one.runs), outputs, strict=True
        ):
            known = [None] * len(losses) if np.isnan(losses[0]) else losses.tolist()
            yield [*asked, *known, weights.get(run_id), *_status(one, run_id)]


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
