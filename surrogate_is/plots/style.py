"""What the figures share."""

from typing import TYPE_CHECKING, Any

from surrogate_is.checks import import_extra
from surrogate_is.measures.base import Measure, check_measure
from surrogate_is.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#808080"
SIZE = (6.0, 3.8)


def axes(ax: "Axes | None", title: str, xlabel: str, ylabel: str) -> "Axes":
    """Label the given axes, or new ones."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "Plotting")
        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    assert ax is not None
    ax.set(title=literal(title), xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    ax.grid(alpha=0.25)
    return ax


def literal(text: str) -> str:
    """Users' names may hold dollar signs, which matplotlib would take for mathematics."""
    return text.replace("$", r"\$")


def check_result(result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"This plot takes what estimate() returns, got {type(result).__name__}.")
    return result


def chosen_measure(result: Result, measure: Measure | None) -> Measure:
    first = next(iter(check_result(result)))
    return first if measure is None else check_measure("measure", measure)


def loss_label(result: Result) -> str:
    return "loss" if result.tail == "upper" else "value"
