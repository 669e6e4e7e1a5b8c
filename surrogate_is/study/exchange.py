"""Ask and tell through tables."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from surrogate_is.engine.driver import Driver
from surrogate_is.engine.telling import LINE_PREFIX
from surrogate_is.simulators.runs import Runs
from surrogate_is.study.round_trip import SCENARIO_ID, RoundTripCheck
from surrogate_is.tabular.columns import Table, header_key
from surrogate_is.tabular.reading import NoHeaderError, TableFile
from surrogate_is.tabular.writing import Cell, write_table
from surrogate_is.utils.checks import Floats
from surrogate_is.utils.totals import totals_among

RESERVED = ("run_id", "seed", "loss")


def write_runs(driver: Driver, runs: Runs, path: Path) -> None:
    """Write runs as a table, but never over losses that the study does not have yet."""
    protect_untold_losses(driver, path)
    has_scenarios = runs.ids is not None
    write_table(path, header_of_runs(runs.names, has_scenarios), rows_of_runs(runs))


def header_of_runs(names: tuple[str, ...], has_scenarios: bool) -> list[str]:
    return ["run_id", *[SCENARIO_ID] * has_scenarios, *names, "seed"]


def added_names(inputs: Sequence[str]) -> dict[str, str]:
    """The headers of the columns that only an export has. An input may well be named weight."""
    taken, headers = set(map(header_key, inputs)), {}
    for name in ("weight", "status", "failure", "what_if"):
        headers[name] = name
        while header_key(headers[name]) in taken:
            headers[name] = f"run_{headers[name]}"
    return headers


def rows_of_runs(runs: Runs) -> list[list[Cell]]:
    """The cells under `header_of_runs`, with categories as text and whole numbers as such."""
    keys = [runs.run_id.tolist(), *([] if runs.ids is None else [runs.ids.tolist()])]
    return [
        [*(key[row] for key in keys), *runs.stated(row).values(), seed]
        for row, seed in enumerate(runs.seed.tolist())
    ]


def protect_untold_losses(driver: Driver, path: Path) -> None:
    """Refuse a file that is about to be overwritten, if it may hold results."""
    if _holds_untold_losses(driver, path):
        raise ValueError(
            f"{path} holds losses that the study does not have yet. Tell it first, or write the "
            "runs to another file."
        )


def tell_table(driver: Driver, path: Path) -> int:
    """Record the rows that have a loss, and return how many of them were new."""
    echoes = RoundTripCheck(driver)
    whole = _own_runs(driver, echoes.table_in(TableFile(path)))
    columns = _loss_columns(whole)
    table = _rows_with_losses(echoes, whole, columns)
    if len(whole) and not len(table):
        raise ValueError(
            f"{path} has no losses in it. If they are formulas, open and save the file in a "
            "spreadsheet first, so that it holds their values."
        )
    if not len(table):
        return 0
    ids, losses = echoes.run_ids(table), _losses(table, columns)
    return driver.tell(ids, losses["loss"] if list(losses) == ["loss"] else losses)


def _own_runs(driver: Driver, table: Table) -> Table:
    """An export also has the runs of what-ifs, whose ids count from 0 again."""
    added = added_names(driver.plan.task.inputs.names)
    is_export = set(added.values()) <= set(table.header)
    return table.take(table.empty(table.index(added["what_if"]))) if is_export else table


def _loss_columns(table: Table) -> dict[str, int]:
    """The columns "loss:motor", "loss:fire", ... and "loss", of which there must be one."""
    columns, keys = {}, [header_key(header) for header in table.header]
    for at, header in enumerate(table.header):
        if header_key(header).startswith(LINE_PREFIX):
            if keys.count(header_key(header)) > 1:
                raise ValueError(f"{table.path} has more than one column {header!r}. Keep one.")
            columns[LINE_PREFIX + header.replace("\uff1a", ":").partition(":")[2].strip()] = at
    return columns | ({"loss": table.index("loss")} if table.has("loss") or not columns else {})


def _lines_among(columns: dict[str, int]) -> dict[str, int]:
    """The columns that are added up to give the loss: all but the totals."""
    names = [name for name in columns if name != "loss"] or ["loss"]
    totals = totals_among(tuple(name.removeprefix(LINE_PREFIX) for name in names))
    return {name: columns[name] for at, name in enumerate(names) if at not in totals}


def _rows_with_losses(echoes: RoundTripCheck, table: Table, columns: dict[str, int]) -> Table:
    """An empty loss is a run that is still to come. A formula for its total shows 0."""
    table = echoes.without_statistics(table, list(columns.values()))
    lines = _lines_among(columns)
    is_blank = [
        table.empty(at) if name in lines else table.empty(at) | (table.numbers_or_nan(at) == 0)
        for name, at in columns.items()
    ]
    return table.take(~np.all(is_blank, axis=0))


def _losses(table: Table, columns: dict[str, int]) -> dict[str, Floats]:
    """The losses by column. Any word of failure fails its run, and a total may be left empty."""
    lines = _lines_among(columns)
    losses = {name: table.numbers(at, gaps=True, failures=True) for name, at in columns.items()}
    failed = np.any([np.isnan(losses[name]) & ~table.empty(at) for name, at in columns.items()], 0)
    for at in lines.values():
        table.take(~failed).numbers(at)  # It names an empty cell.
    sums = np.sum([losses[name] for name in lines], axis=0)
    return {name: np.where(table.empty(at), sums, losses[name]) for name, at in columns.items()}


def _holds_untold_losses(driver: Driver, path: Path) -> bool:
    """Whether the file may hold results that the study lacks. What cannot be read may."""
    if not path.is_file():
        return False
    try:
        echoes = RoundTripCheck(driver)
        table = _own_runs(driver, echoes.table_in(TableFile(path)))
        own = set(map(header_key, header_of_runs(driver.plan.task.inputs.names, True)))
        added = [at for at in table.used_columns if header_key(table.header[at]) not in own]
        if not added:
            return False
        if any(header_key(one).partition(":")[0] == "loss" for one in table.header):
            table = _rows_with_losses(echoes, table, _loss_columns(table))
        # An estimator that forgets its past rounds cannot recognise their ids.
        if driver.ledger.forgetful and driver.ledger.rounds:
            table = table.take(
                table.numbers(table.index("run_id")) >= driver.ledger.rounds[0].start
            )
        ids = echoes.run_ids(table)
        places = zip(ids.tolist(), map(driver.ledger.find, ids.tolist()), strict=True)
        return any(np.isnan(r.losses[at]) and one not in r.failures for one, (r, at) in places)
    except ValueError as error:
        return not isinstance(error, NoHeaderError)
