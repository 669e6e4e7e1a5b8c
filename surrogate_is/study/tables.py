"""The one reader of users' tables (CSV, TSV and xlsx), and a writer whose text stays text."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from surrogate_is.checks import Floats, import_extra, nearest
from surrogate_is.study.cells import decimal_marks, is_grouped, read_cell, readings
from surrogate_is.study.text import decodings

Cell = str | float
Row = tuple[int, list[Cell]]

_HEADER_ROWS_SEARCHED = 50
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|mean|average|median|min|max|count)\W*", re.IGNORECASE
)
_FAILED = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|fail(ed)?|error|#\S+|\*+", re.IGNORECASE)


def header_key(header: Cell) -> str:
    """Headers match whatever their case, spaces, underscores and hyphens."""
    text = unicodedata.normalize("NFKC", str(header)).strip().lstrip("'")
    return text[:1].casefold() + re.sub(r"[\s_\-\u200b]", "", text[1:]).casefold()


@dataclass(frozen=True, eq=False)
class Table:
    """The non-empty rows under a header, each with its row number in the file."""

    path: Path
    header: list[str]
    rows: list[Row]
    delimiter: str | None

    def has(self, name: str) -> bool:
        return header_key(name) in map(header_key, self.header)

    def index(self, name: str) -> int:
        exact = [i for i, header in enumerate(self.header) if header == name]
        alike = [
            i for i, header in enumerate(self.header) if header_key(header) == header_key(name)
        ]
        if len(exact or alike) > 1:
            raise ValueError(f"{self.path} has more than one column {name!r}. Keep one of them.")
        if not alike:
            raise ValueError(f"{self.path} has no column {name!r}. {nearest(name, self.header)}")
        return (exact or alike)[0]

    def cells(self, column: int) -> list[Cell]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def empty(self, column: int) -> np.ndarray:
        return np.array([cell == "" for cell in self.cells(column)], dtype=bool)

    def describe(self, row: int, column: int) -> str:
        """A cell, as a spreadsheet names it."""
        letters, rest = "", column + 1
        while rest:
            rest, letter = divmod(rest - 1, 26)
            letters = chr(ord("A") + letter) + letters
        number, name = self.rows[row][0], self.header[column]
        where = f"row {number}, column {name!r}" if name else f"row {number}"
        return f"{self.path}, cell {letters}{number} ({where})"

    def numbers(self, column: int, *, gaps: bool = False, failures: bool = False) -> Floats:
        """A column, with NaN for empty cells and for words of failure where those are allowed."""
        cells = self.cells(column)
        marks = decimal_marks(cells) or decimal_marks(c for _, row in self.rows for c in row)
        usual, grouped = "," if self.delimiter == ";" else ".", any(map(is_grouped, cells))
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if not isinstance(cell, str):
                values[row] = cell
            elif not cell and not gaps:
                raise ValueError(f"{self.describe(row, column)} is empty. Give it a number.")
            elif cell and not (failures and _FAILED.fullmatch(cell)):
                try:
                    values[row] = read_cell(cell, marks, usual, grouped)
                except ValueError as error:
                    raise ValueError(f"{self.describe(row, column)}: {cell!r} {error}.") from None
        return values


def read_table(path: Path, columns: Sequence[str], *, bare_width: int | None = None) -> Table:
    """Find the table whose header has all of `columns`, whatever stands above and beside it.

    With `bare_width`, a table of that many columns of numbers will do, under any header or none.
    """
    grids, wanted = list(_grids(path)), set(map(header_key, columns))
    found = [
        Table(path, [str(cell) for cell in cells], rows[at + 1 :], delimiter)
        for rows, delimiter in grids
        for at, (_, cells) in enumerate(rows[:_HEADER_ROWS_SEARCHED])
        if wanted <= set(map(header_key, cells))
    ]
    if not found and bare_width:
        found = [table for grid in grids if (table := _bare_table(path, *grid, bare_width))]
    if not found:
        seen = [str(c) for rows, _ in grids for _, cells in rows[:5] for c in cells if c]
        missing = [name for name in columns if header_key(name) not in map(header_key, seen)]
        hint = (
            f"There is no {missing[0]!r}. {nearest(missing[0], seen)}" if missing and seen else ""
        )
        raise ValueError(f"{path} has no header with {', '.join(columns)}. {hint}".strip())
    table = min(found, key=lambda one: (bool(_overflowing(one)), -len(one.header)))
    if overflowing := _overflowing(table):
        raise ValueError(
            f"{path}, row {overflowing[0]}, has more cells than the header, so its columns are "
            "ambiguous. If it has decimal commas, put semicolons between the columns."
        )
    # Files that were joined end to end repeat their header.
    rows = [row for row in table.rows if not wanted <= set(map(header_key, row[1]))]
    return Table(path, table.header, _without_summary(rows), table.delimiter)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[float]]) -> None:
    """Write numbers that read back exactly, under headers that no spreadsheet will run."""
    if path.suffix.lower() == ".xlsx":
        book = import_extra("openpyxl", "Writing xlsx").Workbook()
        for number, row in enumerate([header, *rows], start=1):
            for column, value in enumerate(row, start=1):
                # As text, because openpyxl would round a float to 16 digits.
                cell = book.active.cell(number, column, value if number == 1 else repr(value))
                cell.data_type = "s" if number == 1 else "n"
        book.save(path)
        return
    safe = [f"'{name}" if name.lstrip()[:1] in "=+-@" else name for name in header]
    # Excel takes a file without a byte-order mark for a local code page.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as stream:
        delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
        csv.writer(stream, delimiter=delimiter, lineterminator="\n").writerows([safe, *rows])


def _grids(path: Path) -> Iterator[tuple[list[Row], str | None]]:
    """Every way of reading the file as rows: each sheet, or each encoding and delimiter."""
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or protected Excel file. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        openpyxl = import_extra("openpyxl", "Reading xlsx")
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError) as error:
            raise ValueError(f"{path} is not a sound xlsx file. Save it as xlsx or CSV.") from error
        for sheet in sorted(book.worksheets, key=lambda one: one is not book.active):
            yield _tidy(sheet.iter_rows(min_row=1, min_col=1, values_only=True)), None
        return
    for text in decodings(data):
        for delimiter in [mark for mark in "\t;,|" if mark in text] + ["\t"] * ("\t" not in text):
            try:
                lines = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
                yield _tidy(lines), delimiter
            except csv.Error:
                continue


def _tidy(lines: Iterable[Sequence[Any]]) -> list[Row]:
    def tidied(cell: Any) -> Cell:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return cell
        return "" if cell is None else str(cell).strip()

    rows = [(number, list(map(tidied, line))) for number, line in enumerate(lines, start=1)]
    return [row for row in rows if any(cell != "" for cell in row[1])]


def _bare_table(path: Path, rows: list[Row], delimiter: str | None, width: int) -> Table | None:
    def is_numbers(row: Row) -> bool:
        filled = [cell for cell in row[1] if cell != ""]
        return len(filled) <= width and all(not isinstance(c, str) or readings(c) for c in filled)

    start = next((at for at, row in enumerate(rows) if is_numbers(row)), len(rows))
    body = rows[start:]
    used = sorted({i for _, cells in body for i, cell in enumerate(cells) if cell != ""})
    # A matrix under a header of other names must not be taken to be in the inputs' order.
    labelled = start and width > 1 and sum(cell != "" for cell in rows[start - 1][1]) >= width
    if len(used) != width or labelled:
        return None
    return Table(path, [""] * (used[-1] + 1), body, delimiter)


def _without_summary(rows: list[Row]) -> list[Row]:
    """Leave out the rows of totals and averages under a table, which would pass for data."""
    labelled = [any(_SUMMARY.fullmatch(str(cell)) for cell in cells) for _, cells in rows]
    first = labelled.index(True) if any(labelled) else 0
    return rows[:first] if first and all(labelled[first:]) else rows


def _overflowing(table: Table) -> list[int]:
    """The rows with something beyond the header's end, where that could be half of a number."""
    width = len(table.header)
    while width and any(table.header) and not table.header[width - 1]:
        width -= 1
    return [
        number
        for number, cells in table.rows
        if table.delimiter == "," and any(str(cell)[:1].isdigit() for cell in cells[width:])
    ]
