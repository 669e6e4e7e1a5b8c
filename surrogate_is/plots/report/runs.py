"""Real runs: those around each measure, the worst, and those that failed."""

from collections.abc import Iterator, Sequence

import numpy as np

from surrogate_is.measures.base import Measure
from surrogate_is.plots.report.markup import paragraph, table, verbatim
from surrogate_is.results import Result
from surrogate_is.results.near import RunsNear
from surrogate_is.utils.display import aligned_figures

_NEAR = 6
_WORST = 10
# No more fit across a printed page.
_MOST_INPUTS = 6
_MOST_FAILURES = 100
_LOSS_DIGITS = 6
_INPUT_DIGITS = 4


def near(result: Result, measure: Measure, label: str, inputs: Sequence[str]) -> str:
    """`inputs` are the names of the inputs, the most telling first."""
    return _table(result.runs_near(measure, _NEAR), label, inputs, "The real runs nearest to it")


def worst(result: Result, measure: Measure, label: str, inputs: Sequence[str]) -> str:
    """The worst runs by the output that `measure` is of."""
    _, sample, tail = result._reading(measure)
    extreme = float((np.nanmax if tail == "upper" else np.nanmin)(sample.losses))
    runs = RunsNear.of(sample, extreme, _WORST)
    listed = _table(runs, label, inputs, "The worst runs")
    is_table = result._context.table_rows is not None
    if is_table and not sample.is_census:
        listed += paragraph("Rows that were not valued may be worse still.", "remark")
    elif not is_table and result._context.method != "CrudeMonteCarlo":
        remark = "Some runs search far out on purpose, so the worst may be very unlikely."
        listed += paragraph(remark, "remark")
    return listed


def failed(failures: Sequence[tuple[str, str]]) -> str:
    listed = [paragraph(run) + verbatim(why) for run, why in failures[:_MOST_FAILURES]]
    if (more := len(failures) - len(listed)) > 0:
        listed.append(paragraph(f"And {more:,} more, in the store."))
    return "".join(listed) or paragraph("None.")


def _table(runs: RunsNear, label: str, inputs: Sequence[str], caption: str) -> str:
    shown = [name for name in runs.names if name in inputs[:_MOST_INPUTS]]
    if len(shown) < len(inputs):
        caption += f", with {len(shown)} of the {len(inputs):,} inputs"
    rows = list(zip(*_columns(runs, label, shown), strict=True))
    return table(rows, caption, words=runs.ids is not None)


def _columns(runs: RunsNear, label: str, inputs: Sequence[str]) -> Iterator[list[str]]:
    yield ["run", *map(str, runs.run_id.tolist())]
    if runs.ids is not None:
        yield ["scenario", *map(str, runs.ids.tolist())]
    yield [label, *aligned_figures(runs.losses, _LOSS_DIGITS)]
    for name in inputs:
        values = runs.inputs[:, runs.names.index(name)]
        is_text = isinstance(values[0], str)
        yield [name, *(values if is_text else aligned_figures(values, _INPUT_DIGITS))]
