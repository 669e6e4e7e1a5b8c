"""Ask and tell through tables."""

from contextlib import suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from surrogate_is.checks import Floats
from surrogate_is.estimators.driver import Driver
from surrogate_is.simulators.base import Runs
from surrogate_is.study.tables import Table, header_key, read_table, write_table

RESERVED = ("run_id", "seed", "loss")
_LINE_PREFIX = "loss:"


def write_runs(driver: Driver, runs: Runs, path: Path) -> None:
    """Write runs as a table, but never over losses that the study does not have yet."""
    if _holds_untold_losses(driver, path):
        raise ValueError(
            f"{path} holds losses that the study does not have yet. Tell it first, or write the "
            "runs to another file."
        )
    rows = zip(runs.run_id.tolist(), runs.inputs.tolist(), runs.seed.tolist(), strict=True)
    table = [[run_id, *values, seed] for run_id, values, seed in rows]
    write_table(path, ["run_id", *runs.names, "seed"], table)


def tell_table(driver: Driver, path: Path) -> int:
    """Record the rows that have a loss, and return how many of them were new."""
    whole = read_table(path, ["run_id"])
    table = _rows_with_losses(whole)
    if whole.rows and not table.rows:
        raise ValueError(
            f"{path} has no losses in it. If they are formulas, open and save the file in a "
            "spreadsheet first, so that it holds their values."
        )
    if not table.rows:
        return 0
    ids = table.numbers(table.index("run_id"))
    _check_seeds(driver, table, ids)
    losses = {name: table.numbers(at, failures=True) for name, at in _loss_columns(table).items()}
    return driver.tell(ids, losses.get("", losses))


def _loss_columns(table: Table) -> dict[str, int]:
    """The columns "loss:motor", "loss:fire", ... by line, or else "loss" under an empty name."""
    lines = {
        header.partition(":")[2].strip(): column
        for column, header in enumerate(table.header)
        if header_key(header).startswith(_LINE_PREFIX)
    }
    return lines or {"": table.index("loss")}


def _rows_with_losses(table: Table) -> Table:
    """An empty loss is a run that is still to come."""
    waiting = np.all([table.empty(column) for column in _loss_columns(table).values()], axis=0)
    return replace(table, rows=list(compress(table.rows, ~waiting)))


def _check_seeds(driver: Driver, table: Table, ids: Floats) -> None:
    """Seeds, where they were kept, show a table of another study or one sorted in part."""
    if not table.has("seed"):
        return
    column = table.index("seed")
    for row, (run_id, cell) in enumerate(zip(ids.tolist(), table.cells(column), strict=True)):
        round_, at = driver.ledger.find(run_id)
        if str(cell).isdecimal() and int(cell) != round_.runs.seed[at]:
            raise ValueError(
                f"{table.describe(row, column)} is {cell}, but run {run_id:.0f} has the seed "
                f"{round_.runs.seed[at]}. Nothing was recorded. Check that the table is of this "
                "study, and that its rows were kept whole."
            )


def _holds_untold_losses(driver: Driver, path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        table = _rows_with_losses(read_table(path, ["run_id"]))
    except ValueError:
        return False
    with suppress(ValueError):
        ids = [int(one) for one in table.numbers(table.index("run_id"))]
        places = zip(ids, map(driver.ledger.find, ids), strict=True)
        return any(np.isnan(r.losses[at]) and one not in r.failures for one, (r, at) in places)
    # An estimator that forgets its past rounds cannot recognise their ids.
    return not driver.ledger.forgetful
