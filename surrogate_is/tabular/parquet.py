"""A Parquet file as a table."""

from pathlib import Path
from typing import Any

import numpy as np

from surrogate_is.tabular.columns import TEXT, Table
from surrogate_is.tabular.grids import MOST_CELLS
from surrogate_is.tabular.text import text_of
from surrogate_is.utils.checks import import_extra

_MAGIC = b"PAR1"


def is_parquet(data: bytes) -> bool:
    # A text file may begin with a column of that name, but has no null bytes.
    return data.startswith(_MAGIC) and b"\0" in data


def read_parquet(path: Path, data: bytes) -> Table:
    """The file's columns, after those of a DataFrame's index, as its CSV would have them."""
    arrow = import_extra("pyarrow", "Reading Parquet")
    parquet = import_extra("pyarrow.parquet", "Reading Parquet")
    try:
        file = parquet.ParquetFile(arrow.BufferReader(data))
        n = file.metadata.num_rows
        if n * file.metadata.num_columns > MOST_CELLS:
            raise ValueError(
                f"{path} is too large: a table can have {MOST_CELLS:,} cells. Keep only the "
                "columns needed."
            )
        stored = file.read(use_threads=False)
        index = (stored.schema.pandas_metadata or {}).get("index_columns", [])
        cells = [_cells(arrow, column) for column in stored.columns]
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a sound Parquet file: {error}") from error
    named = sorted(zip(stored.column_names, cells, strict=True), key=lambda c: c[0] not in index)
    # Of an evenly spaced index, pandas stores only the ends.
    for span in (entry for entry in index if isinstance(entry, dict)):
        labels = range(span["start"], span["stop"], span["step"])
        if len(labels) == n and (span["name"] or labels != range(n)):
            named.insert(0, (str(span["name"] or ""), np.array(labels)))
    header = ["" if name.startswith("__index_level_") else name.strip() for name, _ in named]
    columns = [column for _, column in named]
    return Table(path, header, np.arange(1, n + 1), columns, None, is_typed=True)


def _cells(arrow: Any, column: Any) -> np.ndarray:
    if arrow.types.is_floating(column.type):
        return np.array(column.to_numpy(), float)
    if arrow.types.is_integer(column.type) and not column.null_count:
        return np.array(column.to_numpy())
    return np.array([text_of(value).strip() for value in column.to_pylist()], TEXT)
