"""The measures and inputs of a study file, each turned into its Python object."""

import dataclasses
import inspect
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from surrogate_is import measures
from surrogate_is.checks import Floats, check_keys, check_number, nearest
from surrogate_is.inputs import Inputs
from surrogate_is.inputs.joint import check_input_count
from surrogate_is.measures.base import Measure
from surrogate_is.study.columns import Table, header_key
from surrogate_is.study.exchange import RESERVED
from surrogate_is.study.footers import Footers
from surrogate_is.study.settings import expect
from surrogate_is.study.simulator_section import FileFunction
from surrogate_is.study.tables import TableFile, read_table


def make_measure(entry: Any, folder: Path) -> Measure:
    expect("A measure", entry, dict, '{ name = "VaR", level = 0.995 }')
    exported = {name: getattr(measures, name) for name in measures.__all__}
    kinds = {n: k for n, k in exported.items() if inspect.isclass(k) and issubclass(k, Measure)}
    if "name" not in entry:
        check_keys("A measure", [key for key in entry if key != "level"], ["name", "level"])
    name = str(entry.get("name", ""))
    if name not in kinds:
        raise ValueError(f"There is no measure {name!r}. {nearest(name, kinds)}")
    fields = dataclasses.fields(kinds[name])
    check_keys(f"The measure {name}", entry, ["name", *(field.name for field in fields)])
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in entry:
            raise ValueError(f"The measure {name} needs {field.name} = ...")
    arguments = {key: value for key, value in entry.items() if key != "name"}
    for key in {"g", "function"} & set(arguments):
        arguments[key] = FileFunction.named(arguments[key], folder).__wrapped__
    return kinds[name](**arguments)


def make_inputs(study: dict[str, Any], folder: Path) -> Inputs:
    entries = expect(
        "inputs", study["inputs"], dict, '[inputs], then r = { distribution = "norm" }'
    )
    check_input_count(len(entries))
    for name in entries:
        if header_key(name) in map(header_key, RESERVED):
            raise ValueError(f"An input is named {name!r}, which tables need. Rename it.")
    observed = _Observations(folder)
    marginals = {name: _make_marginal(name, entry, observed) for name, entry in entries.items()}
    correlation = study.get("correlation")
    if isinstance(correlation, str):
        correlation = _read_correlation(folder / correlation, list(entries))
    return Inputs(marginals, correlation, study.get("df"))


def read_earlier_runs(path: Path, names: tuple[str, ...]) -> tuple[Floats, Floats]:
    table = read_table(path, [*names, "loss"])
    values = np.column_stack([table.numbers(table.index(name)) for name in (*names, "loss")])
    return values[:, :-1], values[:, -1]


class _Observations:
    """Columns of observed values, from files that are each read once."""

    def __init__(self, folder: Path) -> None:
        self._file = cache(lambda name: TableFile(folder / name))
        self._footers = cache(Footers)

    def read(self, file: str, column: str, is_named: bool) -> Floats:
        whole = self._file(file).table([column], bare_width=None if is_named else 1)
        index = whole.index(column) if whole.has(column) else whole.used_columns[0]
        table = self._footers(whole).rows_of_data([index])
        # Columns may differ in length, but a gap inside one is a missing observation.
        length = int(np.flatnonzero(~table.empty(index)).max(initial=-1)) + 1
        if not length:
            raise ValueError(
                f"{table.path} has no values under {column!r}. If they are formulas, open and save "
                "the file in a spreadsheet first."
            )
        return table.take(slice(length)).numbers(index)


def _make_marginal(name: str, entry: Any, observed: _Observations) -> Any:
    label = f"The input {name!r}"
    if not isinstance(entry, dict):
        raise TypeError(
            f'{label} is {entry!r}. Write it like {{ distribution = "norm", loc = 0, scale = 1 }}, '
            "or if it is a setting of the study, move it above the first [section]."
        )
    if "observed" in entry:
        check_keys(label, entry, ["observed", "column"])
        if isinstance(entry["observed"], list):
            return entry["observed"]
        file = expect(f"{label}'s observed", entry["observed"], str, '"history.csv"')
        return observed.read(file, str(entry.get("column", name)), "column" in entry)
    if "distribution" not in entry:
        unknown = [key for key in entry if len(key) > 5] or ["distribution"]
        check_keys(label, unknown, ["distribution", "observed"])
        raise ValueError(f'{label} needs distribution = "..." or observed = "file.csv".')
    families = {
        key: value
        for key, value in vars(stats).items()
        if isinstance(value, stats.rv_continuous | stats.rv_discrete)
    }
    wanted = str(entry["distribution"])
    if wanted not in families:
        raise ValueError(
            f"{label} has no SciPy distribution {wanted!r}. {nearest(wanted, families)}"
        )
    family = families[wanted]
    shapes = family.shapes.replace(",", " ").split() if family.shapes else []
    scale = ["scale"] if isinstance(family, stats.rv_continuous) else []
    check_keys(label, entry, ["distribution", *shapes, "loc", *scale])
    if missing := [shape for shape in shapes if shape not in entry]:
        raise ValueError(f"{label} needs {' and '.join(missing)} for the distribution {wanted}.")
    parameters = {key: value for key, value in entry.items() if key != "distribution"}
    for key, value in parameters.items():
        # NumPy has no integers past 64 bits.
        if abs(check_number(f"{label}'s {key}", value)) >= 2**63:
            parameters[key] = float(value)
    return family(**parameters)


def _read_correlation(path: Path, names: list[str]) -> Floats:
    """A whole matrix or one triangle, in the order of its labels if it has them."""
    table = TableFile(path).table(names, bare_width=len(names))
    columns = [table.index(name) for name in names] if any(table.header) else table.used_columns
    table = table.take(_correlation_rows(table, names, columns))
    # No correlation runs into the thousands, so here 1.000 and 1,000 are both one.
    for cells in table.columns:
        for one in ("1.000", "1,000", "-1.000", "-1,000"):
            cells[cells == one] = one[:-4]
    matrix = np.column_stack([table.numbers(column, gaps=True) for column in columns])
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    for row, column in np.argwhere(np.isnan(matrix))[:1]:
        raise ValueError(f"{table.describe(row, columns[column])} is empty. Give it a number.")
    return matrix


def _correlation_rows(table: Table, names: list[str], columns: list[int]) -> list[int]:
    """The row of each input: by its label, or where rows have none, in the columns' order."""
    others = [at for at in table.used_columns if at not in columns]
    for column in others:
        # The labels are matched as a header is.
        labels = dataclasses.replace(table, header=table.cells(column))
        if all(map(labels.has, names)):
            try:
                return [labels.index(name) for name in names]
            except ValueError:
                raise ValueError(f"{table.path} has two rows for one input. Keep one.") from None
    for column in others:
        labels = dataclasses.replace(table, header=table.cells(column))
        is_text = np.isnan(table.numbers_or_nan(column)).all()
        if any(map(labels.has, names)) or (is_text and column < min(columns)):
            missing = next(name for name in names if not labels.has(name))
            raise ValueError(
                f"{table.path} has no row labelled {missing!r}. {nearest(missing, labels.header)}"
            )
    if len(table) != len(names):
        raise ValueError(
            f"{table.path} has {len(table)} rows of correlations for {len(names)} inputs."
        )
    return np.argsort(np.argsort(columns)).tolist()
