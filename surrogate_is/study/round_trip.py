"""Which run each row of a told table is, and whether it still holds what `ask` wrote."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from unicodedata import normalize

import numpy as np

from surrogate_is.engine.driver import Driver
from surrogate_is.engine.telling import check_round_trip
from surrogate_is.inputs.table import ScenarioTable
from surrogate_is.tabular.cells import readings
from surrogate_is.tabular.columns import Table
from surrogate_is.tabular.footers import Footers
from surrogate_is.tabular.reading import NoHeaderError, TableFile
from surrogate_is.tabular.writing import as_written
from surrogate_is.utils.checks import Floats

SCENARIO_ID = "scenario_id"

_KEEP_WHOLE = (
    "Nothing was recorded. Check that the table is of this study, that its rows were kept whole, "
    "and that no spreadsheet has changed its text, which xlsx prevents."
)


class RoundTripCheck:
    """Reads the columns of `ask` that come back beside the losses."""

    def __init__(self, driver: Driver) -> None:
        self._ledger, self._inputs = driver.ledger, driver.plan.task.inputs
        self._scenarios = self._inputs.ids if isinstance(self._inputs, ScenarioTable) else None

    def table_in(self, file: TableFile) -> Table:
        """The table that names its runs, by their own ids or by those of their scenarios."""
        try:
            return file.table(["run_id"])
        except NoHeaderError as error:
            if self._scenarios is None:
                raise
            try:
                return file.table([SCENARIO_ID])
            except NoHeaderError:
                raise NoHeaderError(f"{error} A column {SCENARIO_ID} would also do.") from None

    def without_statistics(self, table: Table, losses: Sequence[int]) -> Table:
        """The table without any totals of the columns `losses`."""
        if not self._has_scenarios(table) or not self._lacks_run_id(table).all():
            return Footers(table, key=table.index("run_id")).rows_of_data(losses)
        column = table.index(SCENARIO_ID)
        if all(cell in self._runs for cell in table.ids(column)):
            return table  # Even a scenario named Total is then a run.
        return Footers(table, key=column, any_name=True).rows_of_data(losses)

    def run_ids(self, table: Table) -> Floats:
        """The run of each row, if the rest of the row bears that out."""
        ids = np.full(len(table), np.nan)
        if table.has("run_id"):
            ids = table.numbers(table.index("run_id"), gaps=self._has_scenarios(table))
        if self._has_scenarios(table):
            ids = self._by_scenario(table, ids)
        if len(ids):
            self._check_inputs(table, ids)
        return ids

    def _has_scenarios(self, table: Table) -> bool:
        return self._scenarios is not None and table.has(SCENARIO_ID)

    def _lacks_run_id(self, table: Table) -> np.ndarray:
        return table.empty(table.index("run_id")) if table.has("run_id") else np.ones(1, bool)

    def _by_scenario(self, table: Table, ids: Floats) -> Floats:
        """Fill in the missing `ids` from the rows' scenarios, and hold the others to them."""
        column, found, respelt = table.index(SCENARIO_ID), ids.copy(), []
        for row, cell in enumerate(table.ids(column)):
            scenario = cell if cell in self._runs else self._same_number(cell)
            where = table.describe(row, column)
            if not np.isnan(ids[row]):
                one, at = self._ledger.find(ids[row])
                assert one.runs.ids is not None
                if cell and not is_spelling(cell, asked := str(one.runs.ids[at])):
                    raise ValueError(
                        f"{where} is {cell!r}, but run {ids[row]:.0f} is of the scenario "
                        f"{asked!r}. {_KEEP_WHOLE}"
                    )
            elif scenario not in self._runs:
                raise ValueError(f"{where}: ask has given no scenario {cell!r}. {_KEEP_WHOLE}")
            else:
                found[row] = self._runs[scenario]
                respelt += [f"{cell} for {scenario}"] * (cell != scenario)
        if respelt:
            warnings.warn(
                f"{table.path}: {len(respelt):,} ids were matched by their value and not their "
                f"text, such as {respelt[0]}.",
                stacklevel=1,
            )
        return found

    def _check_inputs(self, table: Table, ids: Floats) -> None:
        """Hold the seeds and inputs, where they were kept, to what `ask` wrote."""
        self._ledger.find(ids[0])  # Before any `ask` there is nothing to hold them to.
        names = self._inputs.names
        for name in filter(table.has, ("seed", *names)):
            column = table.index(name)
            # With inputs t and T, the column of one must not pass for the other's.
            if table.header[column] != name and table.header[column] in names:
                continue
            if self._inputs.codes.get(name):
                told = table.text(column)
            else:
                told = table.numbers(column, gaps=True, failures=True)
            check_round_trip(self._ledger, ids, name, told, partial(table.describe, column=column))

    @cached_property
    def _runs(self) -> dict[str, int]:
        """The run of each scenario so far, by its id as any of our files has it."""
        runs: dict[str, int] = {}
        for asked in (one.runs for one in self._ledger.rounds):
            assert asked.ids is not None
            runs.update(zip(map(str, asked.ids.tolist()), asked.run_id.tolist(), strict=True))
        return {one: run_id for text, run_id in runs.items() for one in _forms(text)} | runs

    def _same_number(self, cell: str) -> str:
        """The id that a spreadsheet has made into this number, if just one of the table fits."""
        fitting = {one for value in readings(cell).values() for one in self._numbers.get(value, ())}
        return fitting.pop() if len(fitting) == 1 else cell

    @cached_property
    def _numbers(self) -> dict[float, list[str]]:
        assert self._scenarios is not None
        numbers = defaultdict(list)
        for text in map(str, self._scenarios.tolist()):
            with suppress(ValueError):
                numbers[float(text)].append(text)
        return numbers


def is_spelling(cell: str, text: str) -> bool:
    """Whether `cell` is `text` as it was written, or as a spreadsheet saves it: 7 for 007."""
    is_same_number = set(readings(cell).values()) & set(readings(text).values())
    return cell in _forms(text) or bool(is_same_number)


def _forms(text: str) -> set[str]:
    """Some systems store an accent apart from its letter."""
    written = (text.strip(), as_written(text).strip())
    return {*written, *(normalize(form, one) for one in written for form in ("NFC", "NFD"))}
