"""A chart of error against simulator calls, for `SurrogateIS` and for plain sampling."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from pipelines.benchmark.peers import sobol
from pipelines.benchmark.problems import PROBLEMS
from pipelines.benchmark.scoring import LABELS, Truth, add_run_options, repeat
from pipelines.benchmark.side_by_side import our_values
from pipelines.tables import Table, make_parser, print_tables
from surrogate_is.plots.style import BLUE, GREY, ORANGE

BUDGETS = 50, 100, 300, 1000
SHOWN = LABELS.index("ES 99%")
COLOURS = {"crude Monte Carlo": GREY, "Sobol": ORANGE, "SurrogateIS": BLUE}


def errors(name: str, budget: int, seeds: range, jobs: int) -> dict[str, float]:
    """Each method's relative root mean squared error, in per cent."""
    problem = PROBLEMS[name]
    truth = Truth.of(problem.law())
    many = range(seeds.start, seeds.start + 10 * len(seeds))
    found = (
        np.sqrt(truth.crude_variances / budget),
        truth.errors(repeat(sobol, problem, budget, many, jobs)[0]),
        truth.errors(repeat(our_values, problem, budget, seeds, jobs)[0]),
    )
    relative = [float(100 * error[SHOWN] / abs(truth.values[SHOWN])) for error in found]
    return dict(zip(COLOURS, relative, strict=True))


def chart(rows: list[dict], problems: list[str]) -> Figure:
    figure = Figure(figsize=(2.6 * len(problems), 3.4), layout="constrained")
    panels = figure.subplots(1, len(problems), sharey=True, squeeze=False)[0]
    for ax, name in zip(panels, problems, strict=True):
        own = [row for row in rows if row["problem"] == name]
        calls = [row["calls"] for row in own]
        for label, colour in COLOURS.items():
            ax.loglog(calls, [row[label] for row in own], "o-", color=colour, label=label)
        ax.set(title=name, xlabel="simulator calls", xticks=calls)
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}%"))
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
    panels[0].set_ylabel(f"relative RMSE of {LABELS[SHOWN]}")
    figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=3, frameon=False)
    return figure


def tables(
    quick: bool, repeats: int, first_seed: int, jobs: int, problems: list[str], out: Path
) -> Iterator[Table]:
    budgets = BUDGETS
    if quick:
        repeats, budgets, problems = 2, BUDGETS[:2], problems[:1]
    seeds = range(first_seed, first_seed + repeats)
    rows = [
        {"problem": name, "calls": budget} | errors(name, budget, seeds, jobs)
        for name in problems
        for budget in budgets
    ]
    yield Table(f"Relative RMSE of {LABELS[SHOWN]} in per cent, {repeats} runs each", rows, 2)
    chart(rows, problems).savefig(out, dpi=110)


if __name__ == "__main__":
    parser = add_run_options(make_parser(__doc__, repeats=20))
    parser.add_argument("--out", type=Path, default="error_against_calls.png", help="the chart")
    parser.set_defaults(problems=["options", "layers", "path", "growing_noise"])
    print_tables(tables, parser)
