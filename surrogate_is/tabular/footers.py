"""Rows of totals and other statistics under a table, which would pass for data.

A name alone proves nothing, as Total is also a company. A row is left out only if its numbers or
its place bear its name out. One that may be either is refused.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from surrogate_is.tabular.cells import is_failure
from surrogate_is.tabular.columns import Table
from surrogate_is.utils.checks import Floats
from surrogate_is.utils.rounding import SINGLE_PRECISION, last_place
from surrogate_is.utils.totals import TOTAL

# Each statistic's names, and the values that it may have for a column.
_STATISTICS: dict[str, tuple[str, Callable[[Floats], Sequence[float]]]] = {
    "sum": (rf"(?:grand |sub ?)?(?:{TOTAL})|zwischensumme|gesamtergebnis", lambda x: [x.sum()]),
    "mean": (
        r"mean|average|avg|mittel(?:wert)?|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde",
        lambda x: [x.mean()],
    ),
    "deviation": (
        r"(?:std?|standard) ?dev(?:iation)?(?: [sp])?|std|s ?d|sigma|stabw|standardabweichung"
        r"|[eé]cart type|volatility",
        lambda x: [x.std(), x.std(ddof=len(x) > 1)],
    ),
    "variance": (r"var|variance|varianz", lambda x: [x.var(), x.var(ddof=len(x) > 1)]),
    "count": (r"count|n|anzahl|nombre|obs|observations", lambda x: [len(x)]),
    "median": (r"median|m[eé]diane", lambda x: [np.median(x)]),
    "extreme": (r"min|max|minimum|maximum", lambda x: [x.min(), x.max()]),
    "other": (
        r"skew(?:ness)?|kurt(?:osis)?|percentile|quantile?|quartile|(?:std|standard) err(?:or)?"
        r"|p9\d|range|mode",
        lambda x: [],
    ),
}
_NAME = re.compile(
    "|".join(rf"\b(?P<{kind}>{names})\b" for kind, (names, _) in _STATISTICS.items())
)
_NINES = str.maketrans("012345678", "9" * 9)
# Most of those names also belong to firms, people or places. These do not.
_UNMISTAKABLE = re.compile(r"mean|average|median|variance|st\w*\W*dev", re.IGNORECASE)
# No footer is longer than this. Further up, only subtotals are looked for.
_FOOTER_ROWS = 30
# A number without a name is taken for a statistic if data would come this close only so seldom.
_COINCIDENCE = 1e-4


@dataclass(frozen=True)
class _Label:
    text: str
    kind: str
    is_whole: bool
    """Whether the cell says nothing else, unlike "Total Energies" or "Total 2023"."""


class Footers:
    """Finds the statistics under a table. `key` is a column that numbers the real rows.

    With `any_name`, real rows may have names among the numbered ones, as stress scenarios do.
    """

    def __init__(self, table: Table, key: int | None = None, *, any_name: bool = False) -> None:
        self.table, self.has_own_key, self.any_name = table, key is not None, any_name
        self.key = key if key is not None else next(iter(table.used_columns), 0)

    def rows_of_data(self, columns: Sequence[int]) -> Table:
        """The table without the statistics of `columns`."""
        table = self.table
        if len(table) < 2:
            return table
        values = np.column_stack([table.numbers_or_nan(column) for column in columns])
        is_key = np.zeros(len(table), bool) if self.key in columns else self._is_key
        start = self._first_suspect(values, is_key)
        if start is None:
            return table
        filled = ~np.all([table.empty(column) for column in columns], axis=0)
        footer = (start + np.flatnonzero(filled[start:])).tolist()
        for row in self._unsure(footer, values[:start], values, is_key)[:1]:
            row = start if is_key[row] else row
            named = f" ({self._name_of(row)!r})" if self._name_of(row) else ""
            raise ValueError(
                f"{table.path}, row {table.row_numbers[row]}{named}, may be data, or a total or "
                "other statistic of the other rows. If it is a statistic, delete it. If it is "
                "data, move it to the middle of the table, or name it like the other rows."
            )
        if footer:
            listed = ", ".join(f"{table.row_numbers[row]} ({self._name_of(row)})" for row in footer)
            warnings.warn(f"{table.path}: left out as statistics, row {listed}.", stacklevel=1)
        return table.take(slice(start))

    @cached_property
    def _labels(self) -> dict[int, _Label]:
        """The rows that have a statistic's name in them."""
        labels: dict[int, _Label] = {}
        for column in filter(self.table.is_text, reversed(self.table.used_columns)):
            cells = self.table.columns[column]
            # In the order of characters, letters come after digits and signs.
            is_text = (
                np.isnan(self.table.numbers_or_nan(column)) if column == self.key else cells >= "A"
            )
            rows = np.flatnonzero(is_text)
            texts = cells[rows].tolist()
            # Ids differ only in their digits, so few texts are left to be searched.
            forms = [text.translate(_NINES) for text in texts]
            named = {form for form in set(forms) if _label(form)}
            found = {
                row: label
                for row, text, form in zip(rows.tolist(), texts, forms, strict=True)
                if form in named and (label := _label(text))
            }
            # A name that recurs is a category, unless its numbers say otherwise.
            counts = Counter(label.text for label in found.values())
            labels |= {
                row: replace(label, is_whole=label.is_whole and counts[label.text] == 1)
                for row, label in found.items()
                if counts[label.text] <= max(_FOOTER_ROWS, len(cells) / 2)
            }
        return labels

    @cached_property
    def _is_key(self) -> np.ndarray:
        """Where the key holds a year, date or id, if it is a column of those."""
        cells, numbers = self.table.text(self.key), self.table.numbers_or_nan(self.key)
        is_key, rows = numbers % 1 == 0, np.flatnonzero(np.isnan(numbers))
        is_key[rows] = list(map(bool, map(re.compile(r"\d").search, cells[rows].tolist())))
        for row, label in self._labels.items():
            is_key[row] &= label.text != cells[row]
        return is_key & ~np.strings.endswith(cells, "%")

    def _first_suspect(self, values: Floats, is_key: np.ndarray) -> int | None:
        n, labels = len(values), self._labels
        if 0 in labels and not is_key[0] and n > 2:
            is_apart = is_key[1:].all() and labels[0].is_whole
            if is_apart or (labels[0].kind != "extreme" and self._fits(0, values[1:], values)):
                return 0
        keyed = int(np.argmin(np.append(is_key, False)))
        # Only a named row is held to the running sums.
        sums = np.nancumsum(values[: max(labels, default=0)], axis=0)
        means = sums / np.isfinite(values[: len(sums)]).cumsum(axis=0).clip(min=1)
        for row in sorted({*labels, *range(max(n - _FOOTER_ROWS, 0), n)} - {0}):
            if row == keyed and row in labels and not self.any_name:
                return row
            if n - row <= _FOOTER_ROWS:
                if self._is_suspect(row, values, is_key, keyed):
                    return row
            elif row > 1 and not is_key[row] and labels[row].kind in ("sum", "mean"):
                expected = (sums if labels[row].kind == "sum" else means)[row - 1]
                if (np.abs(values[row] - expected) <= SINGLE_PRECISION * np.abs(expected)).all():
                    return row
        return None

    def _is_suspect(self, row: int, values: Floats, is_key: np.ndarray, keyed: int) -> bool:
        """Whether a footer may start at `row`. The first `keyed` rows all have a key."""
        label, above, n = self._labels.get(row), values[:row], len(values)
        if row < keyed:
            # It is a real row with a note, unless its key is that statistic of the keys too.
            if label is None or row < 2 or not self._fits(row, above, values):
                return False
            keys = self.table.numbers_or_nan(self.key)[:, None]
            is_telling = label.kind in ("sum", "mean") and not self.has_own_key
            return is_telling or self._fits(row, keys[:row], keys)
        name = self.table.cells(self.key, slice(row, row + 1))[0]
        is_odd = row == keyed > 1 and not is_key[row:].any() and not self.any_name
        if is_odd and re.search(r"[^\W\d]|%", name):
            return not is_failure(name)
        if label is None:
            return n - row <= row and _is_sum_or_mean(above, values[row])
        is_last = all(
            later in self._labels or np.isnan(values[later]).all() for later in range(row, n)
        )
        if label.is_whole and (is_last or _UNMISTAKABLE.match(label.text)):
            return True
        return row > 1 and self._fits(row, above, values)

    def _unsure(
        self, footer: list[int], data: Floats, values: Floats, is_key: np.ndarray
    ) -> list[int]:
        """The rows of a footer that could be data."""
        if not len(data) or len(footer) > _FOOTER_ROWS:
            return footer
        labels, is_keyed = self._labels, is_key[: len(data)].all()
        fitting = [row for row in footer if row in labels and self._fits(row, data, values)]

        def is_sure(row: int) -> bool:
            # A level such as 25% names a quantile.
            is_named = row in labels or self._name_of(row).endswith("%")
            if is_keyed and is_named and not is_key[row]:
                return True
            if row not in fitting:
                return is_named and len(fitting) > 1 and row > fitting[0] and not is_key[row]
            # One row's value may well be the largest or the median of the others, or their count.
            is_rare = labels[row].kind in ("sum", "mean", "deviation") and len(data) > 1
            return len(fitting) > 1 or (is_rare and not is_key[row])

        return [row for row in footer if not is_sure(row)]

    def _fits(self, row: int, data: Floats, values: Floats) -> bool:
        """Whether each number in a row is the statistic of `data` that its label names."""
        statistic = _STATISTICS[self._labels[row].kind][1]
        return bool(np.isfinite(values[row]).any()) and all(
            len(column)
            and any(abs(value - one) <= _rounding(column, value) for one in statistic(column))
            for column, value in _pairs(data, values[row])
        )

    def _name_of(self, row: int) -> str:
        if row in self._labels:
            return self._labels[row].text
        return self.table.cells(self.key, slice(row, row + 1))[0]


def _label(text: str) -> _Label | None:
    words = " ".join(re.findall(r"[^\W_]+", text.casefold()))
    found = _NAME.search(words)
    return found and _Label(text, str(found.lastgroup), found[0] == words and len(words) > 1)


def _pairs(data: Floats, row: Floats) -> Iterator[tuple[Floats, float]]:
    """Each number in `row`, with the numbers of its column."""
    columns = zip(data.T, row.tolist(), strict=True)
    return ((one[np.isfinite(one)], value) for one, value in columns if np.isfinite(value))


def _rounding(column: Floats, value: float) -> float:
    """Half of the last place of a statistic, which is shown no more coarsely than its data."""
    places = [last_place(one) for one in (value, *column[-_FOOTER_ROWS:]) if one]
    return min(places, default=0.0) / 2 + SINGLE_PRECISION * abs(value)


def _is_sum_or_mean(above: Floats, row: Floats) -> bool:
    """Whether a row without a name is too like the sum or mean of those above to be chance."""

    def is_like(column: Floats, value: float) -> bool:
        if np.count_nonzero(column) < 3:
            return False
        rounding = _rounding(column, value)
        is_sum, is_mean = np.abs(value - np.array([column.sum(), column.mean()])) <= rounding
        if not (is_sum or is_mean) or (np.abs(column - value) <= rounding).any():
            return False
        is_precise = rounding < _COINCIDENCE * np.ptp(np.quantile(column, [0.25, 0.75]))
        return bool(is_precise or (is_sum and abs(value) > np.abs(column).max()))

    return bool(np.isfinite(row).any()) and all(is_like(*pair) for pair in _pairs(above, row))
