"""The gain of `SurrogateIS` over crude Monte Carlo, and whether its intervals can be believed."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pipelines.benchmark.problems import PROBLEMS
from pipelines.benchmark.scoring import LABELS, Truth, add_run_options, repeat, surrogate_is
from pipelines.tables import Table, make_parser, print_tables


def tables(
    quick: bool, repeats: int, first_seed: int, jobs: int, problems: list[str], budget: int
) -> Iterator[Table]:
    if quick:
        repeats, budget, problems = 3, 300, problems[:2]
    seeds = range(first_seed, first_seed + repeats)
    rows, cells = [], []
    for name in problems:
        truth = Truth.of(PROBLEMS[name].law())
        answers, seconds = repeat(surrogate_is, PROBLEMS[name], budget, seeds, jobs)
        values, lows, highs = answers.swapaxes(0, 1)
        gains = truth.gains(values, budget)
        coverages = np.mean((lows <= truth.values) & (truth.values <= highs), axis=0)
        widths = np.median(highs - lows, axis=0) / 2 / (1.96 * truth.errors(values))
        cells.append((gains, coverages, widths))
        rows.append(
            {"problem": name}
            | {f"gain, {label}": gain for label, gain in zip(LABELS, gains, strict=True)}
            | {"coverage": " / ".join(f"{coverage:.0%}" for coverage in coverages)}
            | {"width": float(np.median(widths)), "CPU s": seconds}
        )
    yield Table(f"{budget:,} calls, seeds {seeds[0]} to {seeds[-1]}", rows, digits=2)

    gains, coverages, widths = np.array(cells).swapaxes(0, 1)
    ordinary = [not PROBLEMS[name].hostile for name in problems]
    counted = gains[ordinary] if any(ordinary) else gains
    summary = {
        "geometric-mean gain": float(stats.gmean(counted, axis=None)),
        "lowest gain": float(counted.min()),
        "coverage": f"{coverages.mean():.1%}",
        "lowest coverage": f"{coverages.min():.0%}",
        "median width": float(np.median(widths)),
        "median CPU s": float(np.median([row["CPU s"] for row in rows])),
    }
    yield Table("Summary; the gains leave out the hostile problems", [summary])


if __name__ == "__main__":
    parser = add_run_options(make_parser(__doc__, repeats=40))
    parser.add_argument("--budget", type=int, default=2000, help="simulator calls in each run")
    print_tables(tables, parser)
