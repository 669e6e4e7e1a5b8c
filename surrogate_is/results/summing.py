"""What a result says when its loss is a sum of several outputs."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from surrogate_is.utils.checks import Floats

_MOST_LISTED = 6
# A printed total misses the sum of its printed lines by less than this share of their size.
_ROUNDING = 1e-3


def describe_sum(outputs: Sequence[str]) -> str:
    """A clause that names the outputs which were added up."""
    listed = outputs if len(outputs) <= _MOST_LISTED else [*outputs[:2], "...", outputs[-1]]
    return f"the loss is the sum of {len(outputs):,} outputs ({', '.join(listed)})"


def warnings_about_sum(lines: Mapping[str, Floats]) -> Iterator[str]:
    """Warn of a line that is the total of the others in every run, whatever its name."""
    if len(lines) < 3:
        return
    table = np.column_stack(list(lines.values()))
    table = table[np.isfinite(table).all(axis=1)]
    if not table.any():
        return
    halves = table.sum(axis=1, keepdims=True) / 2
    typical = np.abs(halves).mean()
    is_total = (np.abs(table - halves) <= _ROUNDING * (np.abs(halves) + typical)).all(axis=0)
    if is_total.sum() == 1:
        yield (
            f"The output {list(lines)[is_total.argmax()]!r} equals the sum of the others in every "
            "run, and was added to them. If it is their total, every loss is twice what it should "
            "be: name it 'total', or leave it out."
        )
