"""Figures of how the runs were chosen."""

from typing import TYPE_CHECKING, Any

import numpy as np

from surrogate_is.checks import nearest
from surrogate_is.plots.style import BLUE, GREY, ORANGE, axes, check_result, literal, loss_label
from surrogate_is.results import Result
from surrogate_is.results.nominal import MASSES, SCORES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from surrogate_is.estimators.surrogate import SurrogateIS
    from surrogate_is.estimators.surrogate.design import Design

_MOST_BARS = 10
_MOST_DOTS = 5000


def held_out(estimator: "SurrogateIS", *, ax: "Axes | None" = None) -> "Axes":
    """The surrogate's predictions for runs that it had not seen, against the simulator's output."""
    selection = _design_of(estimator).selection
    surrogate = selection.surrogate
    predicted, actual = (
        surrogate.sign * surrogate.recipe.target.inverse(targets)
        for targets in (selection.held_out, selection.targets)
    )
    ax = axes(ax, f"Held-out predictions: skill {selection.skill:.3f}", "surrogate", "simulator")
    margin = 0.05 * np.ptp(actual) or 1.0
    ends = (actual.min() - margin, actual.max() + margin)
    ax.plot(ends, ends, color=GREY, linewidth=1)
    ax.scatter(predicted.clip(*ends), actual, s=8, color=BLUE, alpha=0.5, linewidths=0)
    return ax


def leaderboard(estimator: "SurrogateIS", *, ax: "Axes | None" = None) -> "Axes":
    """The leading candidates' held-out errors. Grey ones were dropped before their last fold."""
    table = _design_of(estimator).selection.results
    names, errors, folds = (table[key][:_MOST_BARS] for key in ("name", "error", "folds"))
    colours = [ORANGE, *(BLUE if done == folds[0] else GREY for done in folds[1:])]
    ax = axes(ax, "Candidate surrogates", "held-out error (grey: dropped early)", "")
    bars = ax.barh(range(len(names)), errors, color=colours, height=0.6)
    ax.bar_label(bars, fmt="%.3f", padding=2, fontsize="small")
    ax.set_yticks(range(len(names)), [literal(name[:40]) for name in names], fontsize="small")
    ax.margins(x=0.15)
    ax.yaxis.set_inverted(True)
    return ax


def chains(estimator: "SurrogateIS", *, ax: "Axes | None" = None) -> "Axes":
    """How far the independent groups of Markov chains agree on each tilt's normalising constant."""
    mixture = _design_of(estimator).mixture
    if mixture is None:
        raise ValueError("A scenario table is its own pool, so no chains are run.")
    gaps = mixture.log_constants - mixture.log_constants.mean(axis=0)
    ax = axes(
        ax, "Agreement of the chains", "tilt (acceptance rate)", "log constant, less its mean"
    )
    ax.plot(mixture.thetas, gaps.T, "o-", color=BLUE, alpha=0.5, markersize=3, linewidth=1)
    rates = ["", *(f"\n({rate:.0%})" for rate in mixture.acceptance)]
    labels = [f"{theta:g}{rate}" for theta, rate in zip(mixture.thetas, rates, strict=True)]
    ax.set_xticks(mixture.thetas, labels)
    reach = max(1.1 * np.abs(gaps).max(), 1.5)
    ax.set_ylim(-reach, reach)
    return ax


def proposal(result: Result, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Where the runs were made along one input, against its own law.

    By default, the input along which the two differ most.
    """
    sample, nominal = check_result(result).sample, result._nominal_inputs()
    if name is not None and name not in sample.names:
        raise ValueError(f"There is no input {name!r}. {nearest(name, sample.names)}")
    moved = (nominal.scores(sample.inputs[-_MOST_DOTS:]) ** 2).mean(axis=0)
    column = int(moved.argmax()) if name is None else sample.names.index(name)
    runs, quantiles = sample.inputs[:, column], nominal.quantiles[:, column]
    ends = [*np.quantile(runs, [0.02, 0.98]), *np.interp([-2.8, 2.8], SCORES, quantiles)]
    edges = np.histogram_bin_edges(ends, 40)
    # The table is too coarse to bin as it is, so its distribution function is differenced.
    own = np.diff(np.interp(edges, quantiles, np.cumsum(MASSES) - MASSES / 2), prepend=0.0)
    own[1] += own[0] * (edges[0] <= quantiles[0])

    ax = axes(ax, "Where the simulator ran", sample.names[column], "share")
    ax.stairs(own[1:], edges, fill=True, color=GREY, alpha=0.4, label="the input's own law")
    ax.stairs(np.histogram(runs, edges)[0] / len(runs), edges, color=BLUE, lw=1.5, label="the runs")
    ax.legend(frameon=False)
    return ax


def weights(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The probability that each run stands for, against its loss. The tail's should be small."""
    sample = check_result(result).sample
    ax = axes(ax, "Weights", loss_label(result), "probability that a run stands for")
    rows = np.flatnonzero(sample.weights > 0)[:: -(-len(sample) // _MOST_DOTS)]
    last = rows >= (sample.stages[-2][1] if len(sample.stages) > 1 else 0)
    for part, colour, label in ((~last, GREY, "earlier rounds"), (last, BLUE, "last round")):
        dots = sample.losses[rows[part]], sample.weights[rows[part]]
        ax.scatter(*dots, s=8, color=colour, alpha=0.5, linewidths=0, label=label)
    ax.axhline(1 / result.n_calls, color=ORANGE, linewidth=1, label="crude sampling")
    ax.set_yscale("log")
    ax.set_ylim(max(sample.weights[rows[last]].min(), 1e-15) / 30, 5 * sample.weights.max())
    ax.legend(frameon=False, markerscale=2, fontsize="small")
    return ax


def _design_of(estimator: Any) -> "Design":
    if not hasattr(estimator, "_latest_design"):
        raise TypeError(f"This plot takes a fitted SurrogateIS, got {type(estimator).__name__}.")
    return estimator._latest_design()
