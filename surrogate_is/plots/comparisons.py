"""Figures that set a result beside something else: its what-ifs, or its proxy."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from surrogate_is.measures import VaR
from surrogate_is.measures.base import Measure
from surrogate_is.plots import style
from surrogate_is.plots.style import BLUE, GREY, ORANGE, check_result, chosen_measure
from surrogate_is.plots.view import View, dots, mark_beyond
from surrogate_is.results import Result
from surrogate_is.results.estimate import format_estimate
from surrogate_is.utils.display import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A bar is cut short if it is longer than the figure itself, and this many times the next.
_LONGEST_BAR = 8


def tornado(
    result: Result,
    what_ifs: Mapping[str, Result],
    measure: Measure | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """How far each what-if moves a measure, largest first. `what_ifs` holds results by name."""
    measure = chosen_measure(result, measure)
    if not isinstance(what_ifs, Mapping) or not what_ifs:
        raise TypeError(
            "what_ifs must be a dict of results by name, such as "
            "{'wider': estimator.what_if(wider_inputs)}."
        )
    base = result.evaluate(measure)
    if not np.isfinite(base.value):
        raise ValueError(f"{measure!r} is not finite, so no what-if moves it by any amount.")
    moved = {str(name): check_result(other).evaluate(measure) for name, other in what_ifs.items()}
    names = sorted(moved, key=lambda name: -np.nan_to_num(abs(moved[name].value - base.value)))
    ends = np.array([(moved[name].value, moved[name].low, moved[name].high) for name in names])
    values, low, high = ends.T

    ax = style.axes(ax, "What if", repr(measure), "")
    rows, lengths = np.arange(len(names)), np.nan_to_num(abs(values - base.value), posinf=0)
    lengths = np.sort(lengths)[::-1]
    others = _LONGEST_BAR * lengths[1] if len(names) > 1 else np.inf
    widths = [found.high - found.low for found in (base, *moved.values())]
    widths = [width for width in widths if width < np.inf]
    length = min(lengths[0], max(others, abs(base.value)) or np.inf)
    reach = 1.5 * max(length, float(np.median(widths or 0.0)))
    ends = np.append(ends[np.isfinite(ends)], base.value)
    view = View.of(ends.clip(base.value - reach, base.value + reach))
    ax.set_xlim(view)
    style.name_rows(ax, names)
    ax.axvspan(*view.clip([base.low, base.high]), color=GREY, alpha=0.2, linewidth=0)
    ax.axvline(base.value, color=GREY, label="as it stands")
    colours = np.where(values > base.value, ORANGE, BLUE)
    ax.barh(rows, view.clip(values) - base.value, 0.55, base.value, color=colours.tolist())
    interval = f"{percent(result.confidence)} interval"
    ax.hlines(rows, view.clip(low), view.clip(high), color="black", linewidth=1.5, label=interval)
    mark_beyond(ax, np.append(low, high), np.tile(rows, 2), "black")
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(rows, [format_estimate(moved[name])[1] for name in names])
    figures.tick_params(length=0, pad=8)
    figures.spines["right"].set_visible(False)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    style.legend(ax)
    return ax


def proxy_errors(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The proxy less the simulator at each run, against the simulator's loss."""
    proxy = check_result(result)._proxy
    if proxy is None:
        raise ValueError("This study has no proxy. Give one with fit(..., proxy=...).")
    known = np.isfinite(result.sample.losses)
    losses = result.sample.losses[known]
    errors = proxy.at_runs[known] - losses
    label = "loss" if result.tail == "upper" else "value"
    ax = style.axes(ax, "The proxy's errors", f"the simulator's {label}", "proxy less simulator")
    ax.set(xlim=View.around(losses), ylim=View.around(errors, keep=[0]))
    ax.axhline(0, color=GREY, linewidth=1)
    dots(ax, losses, errors, color=BLUE, label="runs")
    levels = [measure for measure in proxy.values if isinstance(measure, VaR)]
    for measure, dashes in zip(levels, cycle(["--", ":", "-."]), strict=False):
        ax.axvline(result[measure].value, color=ORANGE, linestyle=dashes, label=repr(measure))
    style.legend(ax)
    return ax
