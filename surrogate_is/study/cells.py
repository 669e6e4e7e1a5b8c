"""Numbers as spreadsheets write them in any locale, without ever guessing between two readings."""

import re
from collections.abc import Iterable
from decimal import Decimal

from surrogate_is.simulators.parsing import parse_number

_DECORATION = re.compile(r"^'|[$€£¥]")
_SPACED_DIGITS = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")


def readings(cell: str) -> dict[str, float]:
    """The value of `cell` if the decimal mark is ".", and if it is ",", where it has one."""
    text = _SPACED_DIGITS.sub("", _DECORATION.sub("", cell.strip())).replace("\u2212", "-").strip()
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1].strip()}"
    percent, text = text.endswith("%"), text.removesuffix("%").strip()
    found = {}
    for mark, other in (".,", ",."):
        whole = text.partition(mark)[0]
        grouped = re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}}", whole)
        plain = (whole.replace(other, "") if grouped else whole) + text[len(whole) :]
        try:
            if other not in plain:
                value = parse_number(plain.replace(mark, "."))
                found[mark] = float(Decimal(repr(value)) / 100) if percent else value
        except ValueError:
            pass
    return found


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The marks that those of `cells` with only one reading use."""
    texts = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
    return {mark for found in map(readings, texts) if len(found) == 1 for mark in found}


def read_cell(cell: str, marks: set[str], usual: str | None, grouping_seen: bool) -> float:
    """The number in `cell`, given the decimal `marks` of its neighbours.

    Only a cell such as 1,234 or 1.234 has two readings. It is taken as a decimal if that is the
    neighbours' mark, or, where they show none, the `usual` one for the file. It is taken as
    thousands only if other cells are grouped beyond doubt.
    """
    found = readings(cell)
    if not found:
        raise ValueError("is not a number")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    own, other = ".," if "." in cell else ",."
    if marks == {own} or (not marks and usual == own):
        return found[own]
    if marks == {other} and grouping_seen:
        return found[other]
    raise ValueError(
        f"is ambiguous: it may be {found[own]:g} or {found[other]:g}. Write it without a thousands "
        "separator, and with one decimal mark throughout"
    )


def is_grouped(cell: object) -> bool:
    """Whether `cell` can only be a number with thousands separators."""
    marks = sum(map(cell.count, ".,")) if isinstance(cell, str) else 0
    return marks > 1 and len(readings(str(cell))) == 1
