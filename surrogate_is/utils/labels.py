"""Labelled data, matched by its labels. Labels that do not match are an error.

pandas is an extra, so its objects are known by their attributes.
"""

import reprlib
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from surrogate_is.utils.checks import Floats, as_floats, nearest


def row_labels(value: Any) -> list[Hashable] | None:
    """The index of a Series or DataFrame. Anything else has none."""
    return value.index.tolist() if hasattr(value, "iloc") else None


def column_labels(table: Any) -> list[Hashable] | None:
    """The names of the columns of a DataFrame, dict or record array, unless they only count."""
    if isinstance(table, Mapping):
        return list(table)
    labels = list(getattr(table, "columns", _fields(table)))
    return None if is_count(labels) else labels


def is_count(labels: Sequence[Hashable]) -> bool:
    """Whether these are 0, 1, 2, ..., which pandas gives to what has no labels."""
    return list(labels) == list(range(len(labels)))


def named_columns(name: str, table: Any) -> dict[str, Any] | None:
    """The columns of a DataFrame, dict or record array by name. Anything else has none."""
    if not (isinstance(table, Mapping) or hasattr(table, "columns") or _fields(table)):
        return None
    keys = list(_fields(table) or getattr(table, "columns", table))
    _refuse_repeats(name, [str(key) for key in keys])
    return {str(key): table[key] for key in keys}


def columns_by_name(name: str, table: Any, names: Sequence[str]) -> Floats:
    """An (n, d) array with a column for each of `names`. It may hold NaN.

    Labelled columns are found by name, among any others. Those of an array go by position.
    """
    labels = column_labels(table)
    if labels is None:
        values = as_floats(name, table)
        if values.ndim != 2 or values.shape[1] != len(names):
            raise ValueError(f"{name} must have shape (n, {len(names)}), got {values.shape}.")
        return values
    columns = [table[labels[at]] for at in positions(f"The columns of {name}", labels, names)]
    first = next((column for column in columns if row_labels(column) is not None), None)
    arrays = [
        as_floats(name, aligned(name, column, "its first column", first)) for column in columns
    ]
    if any(array.ndim != 1 or len(array) != len(arrays[0]) for array in arrays):
        raise ValueError(f"The columns of {name} must be 1-d, and of one length.")
    return np.column_stack(arrays)


def aligned(name: str, value: Any, other_name: str, other: Any) -> Any:
    """`value` with its rows in the order of `other`'s index. Unless both have one, as it is."""
    return rows_by_label(name, value, {other_name: other.index if hasattr(other, "iloc") else None})


def rows_by_label(
    name: str, value: Any, choices: Mapping[str, Any], *, or_position: bool = False
) -> Any:
    """`value` with its rows in the order of the first of `choices` that has the same labels.

    Parameters
    ----------
    name : str
        What messages call `value`. If that has no index, it is returned as it is.
    choices : dict of Index, ndarray or None
        Lists of labels, by what messages call them. None is passed over.
    or_position : bool
        Whether an index that fits no choice may go by position, if it only counts the rows.
    """
    choices = {other: wanted for other, wanted in choices.items() if wanted is not None}
    labels = row_labels(value) if choices else None
    if labels is None:
        return value
    for wanted in choices.values():
        if labels == wanted.tolist():
            return value
        if len(labels) == len(wanted) and value.index.is_unique:
            rows = value.index.get_indexer(wanted)
            if rows.min() >= 0 and len(np.unique(rows)) == len(rows):
                return value.iloc[rows]
    if or_position and is_count(labels):
        return value
    other, wanted = next(iter(choices.items()))
    if len(labels) != len(wanted):
        raise ValueError(
            f"{name} has {len(labels):,} rows and {other} {len(wanted):,}. Give both the same "
            "labels."
        )
    _refuse_repeats(f"The labels of {other}", wanted.tolist())
    subject = f"The labels of {name} must match {' or '.join(choices)}, but they"
    return value.iloc[positions(subject, labels, wanted.tolist())]


def in_row_order(name: str, value: Any) -> Any:
    """What a function made from the rows of an array, put back in the order of those rows.

    An index that numbers the rows, from any start, survives sorting and grouping. One that is
    the same throughout comes from joining single rows. Any other could hide a new order.
    """
    labels = row_labels(value)
    if labels is None or len(set(labels)) <= 1:
        return value
    index = np.asarray(value.index)
    if index.dtype.kind not in "iu" or (np.diff(np.sort(index)) != 1).any():
        raise ValueError(
            f"{name} has the index {reprlib.repr(labels)}, which does not say which row is which. "
            "Keep the row numbers as the index, or return .to_numpy() if the order is unchanged."
        )
    return value.iloc[np.argsort(index)]


def square_by_name(name: str, matrix: Any, names: Sequence[Hashable] | None) -> Any:
    """A DataFrame's rows and columns in the order of `names`, or else in that of its own labels.

    A side that has no labels is in the order of the other.
    """
    if not (hasattr(matrix, "iloc") and hasattr(matrix, "columns")):
        return matrix
    rows, columns = matrix.index.tolist(), matrix.columns.tolist()
    if len(rows) != len(columns) or (is_count(rows) and is_count(columns)):
        return matrix
    numbers = range(len(rows))
    if set(rows) != set(columns):
        rows, columns = columns if is_count(rows) else rows, rows if is_count(columns) else columns
    if set(columns) == set(numbers) and set(names or ()) != set(numbers):
        names = numbers
    wanted = columns if names is None else names
    across = positions(f"The columns of {name}", columns, wanted)
    return matrix.iloc[positions(f"The rows of {name}", rows, wanted), across]


def positions(subject: str, labels: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int]:
    """Where each of `wanted` stands among `labels`, which must hold it exactly once."""
    places, counts = {label: at for at, label in enumerate(labels)}, Counter(labels)
    for label in wanted:
        if label not in places:
            others = [str(other) for other in labels if isinstance(other, str)]
            hint = f" {nearest(label, others)}" if isinstance(label, str) and others else ""
            raise ValueError(
                f"{subject} are {reprlib.repr(list(labels))}, without {label!r}.{hint} "
                "To go by position, pass .to_numpy()."
            )
        if counts[label] > 1:
            raise ValueError(f"{subject} have {label!r} more than once. Keep one of them.")
    return [places[label] for label in wanted]


def _fields(table: Any) -> tuple[str, ...]:
    return getattr(getattr(table, "dtype", None), "names", None) or ()


def _refuse_repeats(name: str, labels: Sequence[Hashable]) -> None:
    for label, count in Counter(labels).most_common(1):
        if count > 1:
            raise ValueError(f"{name}: {label!r} is there more than once. Give each its own name.")
