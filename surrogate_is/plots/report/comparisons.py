"""The result beside its what-ifs, and beside its proxy."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from surrogate_is import plots
from surrogate_is.measures.base import Measure, as_upper
from surrogate_is.plots.report.markup import cautions, figure, heading, paragraph, table
from surrogate_is.results import Result
from surrogate_is.results.context import ProxyCheck
from surrogate_is.results.estimate import Estimate, format_estimate
from surrogate_is.utils.checks import Floats
from surrogate_is.utils.display import percent, show
from surrogate_is.utils.stand_ins import is_stand_in

_MOST_CHANGES = 5


def what_ifs(result: Result, others: Mapping[str, Result]) -> str:
    if not others:
        return ""
    changes = [("what if", "what differs", "further runs")] + [
        (name, _changes(result, other), f"{max(other.n_calls - result.n_calls, 0):,}")
        for name, other in others.items()
    ]
    parts = [table(changes, words=True)]
    warnings = {
        name: [warning for warning in other.warnings if warning not in result.warnings]
        for name, other in others.items()
    }
    parts += [cautions(f"{name}: {warning}" for warning in own) for name, own in warnings.items()]
    for measure, base in result.items():
        rows = [
            ("what if", "value", "std. error", f"{percent(result.confidence)} interval", "change"),
            ("as it stands", *format_estimate(base)[1:], ""),
        ]
        for name, other in others.items():
            moved = other.evaluate(measure)
            error = max(moved.standard_error, base.standard_error)
            label = name + " (see its warning)" * bool(warnings[name])
            rows.append((label, *format_estimate(moved)[1:], _gap(moved.value, base, error)))
        chart = partial(plots.tornado, result, others, measure)
        caption = f"{measure!r} under each what-if. The grey band is its interval as it stands."
        is_finite = math.isfinite(base.value)
        drawn = figure(caption, chart, len(others) + 1, wide=True) if is_finite else ""
        parts += [heading(repr(measure)), table(rows), drawn]
    return "".join(parts)


def proxy(result: Result) -> str:
    if result._proxy is None or not result._proxy.values:
        return ""
    interval = f"{percent(result.confidence)} interval"
    rows = [("measure", "proxy alone", "corrected", interval, "proxy's error", "in the interval")]
    for measure, own in result._proxy.values.items():
        estimate = result[measure]
        _, value, _, ends = format_estimate(estimate)
        error = estimate.standard_error or estimate.table_error or 0.0
        holds = "yes" if estimate.high - estimate.low < math.inf else "cannot be told"
        verdict = holds if estimate.low <= own <= estimate.high else "no"
        verdict = "-" if math.isnan(own) else verdict
        gap = _gap(own, estimate, error)
        rows.append((repr(measure), show(own, error), value, ends, gap, verdict))
    source = "its values on every row"
    if result._context.table_rows is None:
        source = "its values on a large sample, and has a small error of its own"
    opening = paragraph(f"The proxy's own figure takes no run. It is the measure of {source}.")
    caption = "A triangle marks a run off the chart."
    chart = figure(caption, partial(plots.proxy_errors, result), wide=True)
    return opening + table(rows) + _tail_errors(result, result._proxy) + chart


def _tail_errors(result: Result, check: ProxyCheck) -> str:
    """The proxy's errors at the runs beyond each measure's level."""
    rows = [["in the tail of", "runs", "mean error", "root mean square", "largest error"]]
    for measure in check.values:
        errors, weights = _errors_beyond(result, measure, check.at_runs)
        if weights.any():
            mean, square = (np.average(errors**power, weights=weights) for power in (1, 2))
            figures = float(mean), math.sqrt(square), float(errors[np.abs(errors).argmax()])
            shown = [show(x, abs(x) / 10) for x in figures]
            rows.append([repr(measure), f"{len(errors):,}", *shown])
    if len(rows) == 1:
        return paragraph("No run with a weight lies in the tail, to check the proxy there.")
    return table(rows) + paragraph(
        "An error is the proxy less the simulator, at a run at or beyond the measure's level. The "
        "means weight each run by the probability that it stands for.",
        "remark",
    )


def _errors_beyond(result: Result, measure: Measure, proxied: Floats) -> tuple[Floats, Floats]:
    plain, sample, tail = result._reading(measure)
    sign, upper = 1 if tail == "upper" else -1, as_upper(plain, tail)
    losses, errors = sign * sample.losses, proxied - sample.losses
    if (threshold := getattr(upper, "threshold", None)) is not None:
        beyond = losses > threshold
    else:
        facing = sample.facing(tail)
        distribution = facing.with_failures_at(float(np.nanmax(facing.losses))).distribution
        beyond = losses >= distribution.quantile(upper.tail_probability(distribution))
    beyond &= np.isfinite(errors) & ~is_stand_in(losses)
    return errors[beyond], sample.weights[beyond]


def _gap(value: float, base: Estimate, error: float) -> str:
    """How far `value` lies from an estimate, in its units and as a share of it."""
    gap = value - base.value
    if not math.isfinite(gap):
        return "-"
    shown = "+" * (gap > 0) + show(gap, error)
    return f"{shown} ({gap / abs(base.value):+z.1%})" if base.value else shown


def _changes(base: Result, other: Result) -> str:
    changes = list(_differences(base._context, other._context))
    if len(changes) > _MOST_CHANGES:
        changes[_MOST_CHANGES - 1 :] = [f"and {len(changes) - _MOST_CHANGES + 1:,} more"]
    return "\n".join(changes) or "nothing that the table of inputs would show"


def _differences(old: Any, new: Any) -> Iterator[str]:
    was = {other["name"]: other for other in old.inputs}
    if old.table_rows is not None:
        yield "the scenarios' weights"
    if new.dependence != old.dependence:
        yield f"dependence: {new.dependence}"
    for other in sorted(new.inputs, key=lambda other: -_movement(was[other["name"]], other)):
        before = was[other["name"]]
        if other["law"] != before["law"]:
            yield f"{other['name']}: {other['law']}"
        elif other != before:
            figures = [f"{k} {other[k]:.4g}" for k in ("mean", "sd") if other[k] is not None]
            yield f"{other['name']}: {', '.join(figures) or 'other chances'}"
    if new.correlation is not None:
        kind = new.correlation[0]
        before = _pairs(old.correlation) if old.correlation and old.correlation[0] == kind else {}
        for pair, value in _pairs(new.correlation).items():
            if value != before.get(pair, 0.0):
                yield f"{kind} of {' and '.join(pair)}: {value:.4g}"


def _movement(old: Mapping[str, Any], new: Mapping[str, Any]) -> float:
    """How far an input's mean and spread moved, in its own deviations."""
    if not old["sd"] or not new["sd"] or math.inf in (old["sd"], new["sd"]):
        return math.inf
    return math.hypot(new["mean"] - old["mean"], new["sd"] - old["sd"]) / old["sd"]


def _pairs(correlation: Any) -> dict[tuple[str, ...], float]:
    _, names, matrix = correlation
    return {
        tuple(sorted([names[row], names[column]])): float(matrix[row, column])
        for row, column in zip(*np.triu_indices(len(names), 1), strict=True)
    }
