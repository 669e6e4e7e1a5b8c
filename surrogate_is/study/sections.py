"""The sections of a study file, each turned into its Python object."""

import dataclasses
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from surrogate_is import measures
from surrogate_is.checks import Floats, check_keys, check_number, nearest
from surrogate_is.inputs import Inputs
from surrogate_is.measures.base import Measure
from surrogate_is.simulators import CommandSimulator, FunctionSimulator
from surrogate_is.simulators.base import Simulator
from surrogate_is.simulators.fingerprint import digest
from surrogate_is.study.exchange import RESERVED
from surrogate_is.study.tables import header_key, read_table

_COMMAND_KEYS = ["command", "templates", "files", "output", "timeout", "retries", "workdir"]
_FUNCTION_KEYS = ["function", "vectorized", "stochastic"]


def expect(name: str, value: Any, kind: Any, example: str) -> Any:
    """Return `value` if it is of the TOML type `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} is {value!r}. Write it like {example}.")
    return value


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
    for name in entries:
        if header_key(name) in map(header_key, RESERVED):
            raise ValueError(f"An input is named {name!r}, which tables need. Rename it.")
    marginals = {name: _make_marginal(name, entry, folder) for name, entry in entries.items()}
    correlation = study.get("correlation")
    if isinstance(correlation, str):
        correlation = _read_correlation(folder / correlation, list(entries))
    return Inputs(marginals, correlation, study.get("df"))


def read_earlier_runs(path: Path, names: tuple[str, ...]) -> tuple[Floats, Floats]:
    table = read_table(path, [*names, "loss"])
    *columns, losses = (table.numbers(table.index(name)) for name in (*names, "loss"))
    return np.column_stack(columns), losses


def make_simulator(entry: Any, study: Path, names: tuple[str, ...]) -> Simulator:
    expect("simulator", entry, dict, '[simulator], then command = ["solver", "{{x}}"]')
    check_keys("[simulator]", entry, _COMMAND_KEYS + _FUNCTION_KEYS)
    if ("command" in entry) == ("function" in entry):
        raise ValueError("[simulator] needs either command or function. Give exactly one.")
    if "command" in entry:
        check_keys("[simulator] with a command", entry, _COMMAND_KEYS)
        return _make_command(entry, study)
    check_keys("[simulator] with a function", entry, _FUNCTION_KEYS)
    function = FileFunction.named(entry["function"], study.parent)
    parameters = inspect.signature(function.__wrapped__).parameters
    by_name = set(names) <= set(parameters) or all(
        one.kind in (one.VAR_KEYWORD, one.KEYWORD_ONLY) or one.name == "seed"
        for one in parameters.values()
    )
    return FunctionSimulator(
        function,
        expect("vectorized", entry.get("vectorized", not by_name), bool, "true"),
        expect("stochastic", entry.get("stochastic", "seed" in parameters), bool, "true"),
    )


@dataclasses.dataclass(frozen=True)
class FileFunction:
    """A function in a Python file. Only its address travels, and each worker imports it once."""

    path: Path
    name: str

    @classmethod
    def named(cls, address: Any, folder: Path) -> "FileFunction":
        file, _, name = expect("function", address, str, '"model.py:loss"').rpartition(":")
        if not file.endswith(".py"):
            raise ValueError(f'The function {address!r} must be written like "model.py:loss".')
        return cls((folder / file).resolve(), name)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        members = _import_file(self.path, self.path.stat().st_mtime_ns)
        if not callable(members.get(self.name)):
            functions = [name for name, member in members.items() if inspect.isfunction(member)]
            raise ValueError(
                f"{self.path} has no function {self.name!r}. {nearest(self.name, functions)}"
            )
        return members[self.name]

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)


@cache
def _import_file(path: Path, _version: int) -> dict[str, Any]:
    name = f"_surrogate_is_study_{digest(str(path))}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # As for a script, the files beside it can be imported.
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    # Not through the loader, whose cached bytecode misses an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return vars(module)


def _make_marginal(name: str, entry: Any, folder: Path) -> Any:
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
        return _read_observed(folder / file, str(entry.get("column", name)), "column" in entry)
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
        check_number(f"{label}'s {key}", value)
    return family(**parameters)


def _read_observed(path: Path, column: str, is_named: bool) -> Floats:
    table = read_table(path, [column], bare_width=None if is_named else 1)
    index = table.index(column) if table.has(column) else len(table.header) - 1
    # Columns may differ in length, but a gap inside one is a missing observation.
    length = int(np.flatnonzero(~table.empty(index)).max(initial=-1)) + 1
    return dataclasses.replace(table, rows=table.rows[:length]).numbers(index)


def _read_correlation(path: Path, names: list[str]) -> Floats:
    """A whole matrix or one triangle, in the order of its labels if it has them."""
    size, keys = len(names), [header_key(name) for name in names]
    table = read_table(path, names, bare_width=size)
    width = len(table.header)
    columns = (
        [table.index(n) for n in names] if any(table.header) else [*range(width - size, width)]
    )
    # Without row labels, the rows come in the order of the columns.
    rows = np.argsort(np.argsort(columns)).tolist()
    for column in sorted(set(range(width)) - set(columns)):
        labels = [header_key(cell) for cell in table.cells(column)]
        if set(keys) <= set(labels):
            rows = [labels.index(key) for key in keys]
            break
    else:
        if len(table.rows) != size:
            raise ValueError(
                f"{path} has {len(table.rows)} rows of correlations for {size} inputs."
            )
    table = dataclasses.replace(table, rows=[table.rows[row] for row in rows])
    # No correlation runs into the thousands, so here 1.000 and 1,000 are both one.
    ones = {"1.000": 1.0, "1,000": 1.0, "-1.000": -1.0, "-1,000": -1.0}
    plain = [(number, [ones.get(str(c), c) for c in cells]) for number, cells in table.rows]
    table = dataclasses.replace(table, rows=plain)
    matrix = np.column_stack([table.numbers(column, gaps=True) for column in columns])
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    for row, column in np.argwhere(np.isnan(matrix))[:1]:
        raise ValueError(f"{table.describe(row, columns[column])} is empty. Give it a number.")
    return matrix


def _make_command(entry: dict[str, Any], study: Path) -> CommandSimulator:
    folder = study.parent

    def sources(key: str) -> dict[str, Path]:
        given = expect(key, entry.get(key, []), dict | list | str, '["model.dat"]')
        if isinstance(given, dict):
            return {name: folder / str(path) for name, path in given.items()}
        listed = [given] if isinstance(given, str) else given
        return {Path(str(path)).name: folder / str(path) for path in listed}

    given = expect("command", entry["command"], list, '["solver", "--load", "{{load}}"]')
    command, templates, files = [str(one) for one in given], sources("templates"), sources("files")
    output = entry.get("output")
    taken = {*templates, *files, *([output.get("file")] if isinstance(output, dict) else [])}
    # An argument that names a file beside the study means that file, though the run is elsewhere.
    for position, argument in enumerate(command):
        path = Path(argument)
        if path.is_absolute() or taken & {path.as_posix(), *path.parts[:1]}:
            continue
        if os.path.isfile(folder / path):  # noqa: PTH113 (Path.is_file raises for a long argument)
            if position == 0 or ".." in path.parts:
                command[position] = str((folder / path).absolute())
            else:
                files[path.as_posix()] = folder / path
    if isinstance(output, dict) and "function" in output:
        check_keys("output with a function", output, ["function"])
        output = FileFunction.named(output["function"], folder)
    return CommandSimulator(
        command,
        templates,
        files,
        output,
        entry.get("timeout"),
        entry.get("retries", 0),
        workdir=folder
        / expect("workdir", entry.get("workdir", f"{study.stem}.runs"), str, '"runs"'),
    )
