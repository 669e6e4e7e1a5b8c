"""Reading the loss from what a command wrote, in bounded memory however much that is."""

import csv
import json
import os
import re
import reprlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from surrogate_is.simulators.command.matching import last_numbers
from surrogate_is.simulators.processes import STDOUT
from surrogate_is.utils.checks import check_keys
from surrogate_is.utils.parsing import parse_output

Keys = str | list[str] | dict[str, str]
"""One key or column, or several, which a dict gives other names."""

_WINDOW = 2**20
_OVERLAP = 2**16
_LARGEST_JSON = 2**23
# Stands for the value of a JSON key that its object has more than once.
_REPEATED = object()
# A line that starts with # is a comment, unless that is a spreadsheet's error value.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+!)")


@dataclass(frozen=True)
class Output:
    """Where a run's loss is. `read` raises ValueError, saying why, if it is not there."""

    file: str = STDOUT
    regex: str | None = None
    json: Keys | None = None
    column: Keys | None = None
    function: Callable[[Path], Any] | None = None

    @classmethod
    def from_option(cls, output: Any) -> "Output":
        """From the `output` argument of `CommandSimulator`."""
        if output is None:
            return cls()
        if callable(output):
            return cls(function=output)
        if not isinstance(output, Mapping):
            raise TypeError(
                f"output must be a dict such as {{'regex': r'loss = (\\S+)'}} or {{'file': "
                f"'out.json', 'json': 'loss'}}, or a function of the run's folder, got {output!r}."
            )
        check_keys("output", output, ["file", "regex", "json", "column"])
        if len(set(output) - {"file"}) > 1:
            raise ValueError(f"output has {sorted(output)}. Give one of regex, json and column.")
        for key, value in output.items():
            several = key in ("json", "column") and isinstance(value, list | dict) and value
            texts = [*value, *_listed(value)] if several else [value]
            if not all(isinstance(text, str) and text for text in texts):
                raise TypeError(f"output's {key} must be text, got {value!r}.")
        try:
            re.compile(output.get("regex", ""))
        except re.error as error:
            raise ValueError(f"output's regex {output['regex']!r} is not one: {error}.") from None
        return cls(**output)

    def read(self, folder: Path) -> Any:
        """One number, or several by business line."""
        if self.function is not None:
            return self.function(folder)
        path = folder / self.file
        if self.regex is not None:
            pattern = re.compile(self.regex, re.MULTILINE)
            return last_numbers(pattern, lambda: _windows_from_the_end(path))
        if self.json is not None:
            document = _json_document(path, _listed(self.json))
            return _one_or_several(self.json, lambda key: _json_value(document, key))
        if self.column is not None:
            row = _last_row(path, _listed(self.column))
            return _one_or_several(self.column, lambda name: parse_output(row[name]))
        text = tail(path, _OVERLAP)
        if len(text.split()) != 1 or path.stat().st_size > _OVERLAP:
            found = reprlib.repr(text.strip()) if text.strip() else "nothing"
            raise ValueError(f"it holds {found}, not one number (output= says where else to look)")
        return parse_output(text)


def tail(path: Path, size: int) -> str:
    """The last `size` bytes of a file, as text."""
    with path.open("rb") as stream:
        stream.seek(max(stream.seek(0, os.SEEK_END) - size, 0))
        return _decode(stream.read(size), encoding_of(path))


def encoding_of(path: Path) -> str:
    """UTF-8, unless the file starts with the byte order mark of UTF-16."""
    with path.open("rb") as stream:
        return {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}.get(stream.read(2), "utf-8")


def _decode(data: bytes, encoding: str) -> str:
    return data.decode(encoding, "replace").removeprefix("\ufeff").replace("\r\n", "\n")


def _listed(keys: Keys) -> list[str]:
    return [keys] if isinstance(keys, str) else [*keys.values()] if isinstance(keys, dict) else keys


def _one_or_several(keys: Keys, read: Callable[[str], Any]) -> Any:
    if isinstance(keys, str):
        return read(keys)
    return dict(zip(keys, map(read, _listed(keys)), strict=True))


def _windows_from_the_end(path: Path) -> Iterator[str]:
    """Overlapping pieces of a file, cut at line ends where there are any."""
    with path.open("rb") as stream:
        size = end = stream.seek(0, os.SEEK_END)
        while True:
            start = max(end - _WINDOW, 0)
            stream.seek(start)
            text = _decode(stream.read(end - start), encoding_of(path))
            first = text.find("\n", 0, _OVERLAP // 8) + 1 if start else 0
            last = text.rfind("\n", -_OVERLAP // 8) + 1 if end < size else 0
            yield text[first : last or None]
            if not start:
                return
            end = start + _OVERLAP


def _json_document(path: Path, keys: list[str]) -> Any:
    """The whole file, or failing that a document that starts a line and follows a log."""
    text, decoder = tail(path, _LARGEST_JSON), json.JSONDecoder(object_pairs_hook=_json_object)
    starts = [match.start() for match in re.finditer(r"^[{\[]", text, re.MULTILINE)]
    if path.stat().st_size <= _LARGEST_JSON:
        with suppress(ValueError):
            return decoder.decode(text)
    for start in reversed(starts[-100:]):
        try:
            document, end = decoder.raw_decode(text, start)
        except ValueError:
            # Falling back on an earlier record would give an interim value for the loss.
            if text[start] == "{":
                break
        else:
            if not isinstance(document, dict):
                continue
            # So would passing over a later record that does not start its line.
            names = {name for key in keys for name in (key, key.partition(".")[0])}
            if any(re.search(rf"[\"']{re.escape(name)}[\"']\s*:", text[end:]) for name in names):
                break
            return document
    raise ValueError(f"it does not end with valid JSON of at most {_LARGEST_JSON >> 20} MB")


def _json_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        members[key] = _REPEATED if key in members else value
    return members


def _json_value(document: Any, key: str) -> Any:
    value = document
    for part in [key] if isinstance(document, dict) and key in document else key.split("."):
        try:
            value = value[int(part) if isinstance(value, list) else part]
        except (LookupError, TypeError, ValueError):
            raise ValueError(f"its JSON has no key {key!r}") from None
        if value is _REPEATED:
            raise ValueError(f"its JSON has the key {part!r} more than once")
    if isinstance(value, dict):
        if repeated := [name for name, entry in value.items() if entry is _REPEATED]:
            raise ValueError(f"its JSON has the key {repeated[0]!r} more than once")
        return {name: parse_output(str(entry)) for name, entry in value.items()}
    if isinstance(value, list):
        return [parse_output(str(entry)) for entry in value]
    return parse_output(str(value))


def _last_row(path: Path, names: list[str]) -> dict[str, str]:
    """The last row under the last header that has all of `names`."""
    wanted = [name.casefold() for name in names]
    header: list[str] = []
    delimiter, row = None, ""
    with path.open(encoding=encoding_of(path), errors="replace") as stream:
        while line := stream.readline(_WINDOW):
            line = line.strip("\ufeff\r\n")
            if wanted[0] in line.casefold():
                mark = next((mark for mark in ";\t," if mark in line), None)
                cells = _cells(line.lstrip("#"), mark)
                if set(wanted) <= {cell.casefold() for cell in cells}:
                    header, delimiter, row = cells, mark, ""
                    continue
            if line.strip(" \t,;") and not _COMMENT.match(line):
                row = line
    if not header or not row:
        raise ValueError(f"it has no {'row under' if header else 'header with'} {', '.join(names)}")
    cells = _cells(row.replace(",", ".") if delimiter == ";" else row, delimiter)
    if len(cells) != len(header):
        raise ValueError(f"its last row, {reprlib.repr(row)}, does not fit its header")
    return {name: cells[_column_of(name, header)] for name in names}


def _column_of(name: str, header: list[str]) -> int:
    """Letter case counts only where it tells two columns apart, such as t and T."""
    exact = [at for at, cell in enumerate(header) if cell == name]
    found = exact or [at for at, cell in enumerate(header) if cell.casefold() == name.casefold()]
    if len(found) > 1:
        raise ValueError(f"it has more than one column {name!r}")
    return found[0]


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]
