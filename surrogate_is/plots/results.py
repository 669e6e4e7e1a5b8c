"""Figures of what was found."""

from typing import TYPE_CHECKING

import numpy as np

from surrogate_is.measures import TailProbability, VaR
from surrogate_is.measures.base import Measure
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    axes,
    check_result,
    chosen_measure,
    literal,
    loss_label,
)
from surrogate_is.results import Result
from surrogate_is.results.evaluation import estimate_from
from surrogate_is.samples.law import Law

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 12


def exceedance(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The probability of an outcome worse than each value, with its pointwise confidence band."""
    sample, label = check_result(result).sample, loss_label(result)
    sign, known = 1 if result.tail == "upper" else -1, ~np.isnan(sample.losses)
    law = Law(sign * sample.losses[known], sample.weights[known])
    depths = [(m if sign == 1 else m.mirrored()[0]).depth(law) for m in result]
    deepest = max(min(*depths, 0.01) / 30, law.masses[-1] / 2)
    values = sign * np.unique([law.quantile(s) for s in np.geomspace(deepest, 0.5, 120)])
    points = [
        estimate_from(TailProbability(y), sample, result.confidence, result.tail) for y in values
    ]
    curve, low, high = np.array([(point.value, point.low, point.high) for point in points]).T

    ax = axes(ax, "Exceedance curve", label, f"probability of a worse {label}")
    band = f"{100 * result.confidence:g}% band"
    ax.fill_between(values, low, high, color=BLUE, alpha=0.25, linewidth=0, label=band)
    ax.plot(values, curve, color=BLUE, label=f"estimate from {result.n_calls:,} runs")
    for measure, estimate in result.items():
        if isinstance(measure, VaR):
            place = (estimate.value, 1 - measure.level)
            ax.plot(*place, "o", color=ORANGE)
            ax.annotate(repr(measure), place, (6, 6 * sign - 3), textcoords="offset points")
    ax.set_ylim(deepest / 2, 1)
    ax.set_yscale("log")
    ax.legend(frameon=False)
    return ax


def convergence(
    result: Result, measure: Measure | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A measure's estimate and interval after each round, against the calls spent."""
    measure, sample = chosen_measure(result, measure), result.sample
    calls = [stage[0] for stage in sample.stages] or [result.n_calls]
    estimates = [
        estimate_from(measure, sample.first(rows, share), result.confidence, result.tail)
        for _, rows, share in sample.stages[:-1]
    ]
    estimates.append(result.evaluate(measure))
    values, low, high = np.array([(one.value, one.low, one.high) for one in estimates]).T

    title = f"Estimate and {100 * result.confidence:g}% interval by round"
    ax = axes(ax, title, "simulator calls", repr(measure))
    # The first round's interval can be a hundred times the last's, and would flatten the rest.
    later = np.array([values, low, high])[:, int(len(calls) > 2) :]
    bottom, top = later[np.isfinite(later)].min(), later[np.isfinite(later)].max()
    margin = 0.5 * (top - bottom) or 0.1 * abs(top) or 1.0
    bottom, top = bottom - margin, top + margin
    ax.axhline(values[-1], color=GREY, linestyle=":")
    ax.vlines(calls, low.clip(bottom, top), high.clip(bottom, top), color=BLUE, linewidth=2)
    ax.plot(calls, values, "o", color=BLUE)
    for beyond, edge, marker in ((high > top, top, "^"), (low < bottom, bottom, "v")):
        x = np.compress(beyond, calls)
        ax.plot(x, np.full(len(x), edge), marker, color=GREY, clip_on=False)
    ax.set(xlim=(0, 1.05 * calls[-1]), ylim=(bottom, top))
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def contributions(
    result: Result, measure: Measure | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The leading inputs' shares of a measure, with two standard errors either way."""
    measure = chosen_measure(result, measure)
    inputs = list(result.contributions(measure).inputs.items())[:_MOST_BARS]
    shares, errors = 100 * np.array([(one.share, one.share_error) for _, one in inputs]).T
    ax = axes(ax, f"What drives {measure!r}", "share (%), ± 2 standard errors", "")
    ax.barh(range(len(inputs)), shares, xerr=2 * errors, color=BLUE, height=0.6, capsize=3)
    ax.set_yticks(range(len(inputs)), [literal(name[:30]) for name, _ in inputs])
    ax.set_xlim(left=0)
    ax.yaxis.set_inverted(True)
    return ax


def distortion(measure: Measure, *, ax: "Axes | None" = None) -> "Axes":
    """A measure's distortion function. Call it again with the same `ax` to compare several."""
    if not isinstance(measure, DistortionMeasure):
        raise TypeError(f"{measure!r} has no distortion function. Give one such as Wang(0.5).")
    s = np.geomspace(min(measure.depth() / 100, 1e-4), 1, 2000)
    ax = axes(ax, "Distortion function", "tail probability s", "weight g(s) on that tail")
    if not ax.lines:
        ax.plot(s, s, color=GREY, linestyle=":", label="no distortion")
    ax.semilogx(s, measure.distort(s), label=literal(repr(measure)))
    ax.legend(frameon=False)
    return ax
