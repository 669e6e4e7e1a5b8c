"""The gain of `SurrogateIS` over crude Monte Carlo, and whether its intervals can be believed."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import surrogate_is as sis
from pipelines.benchmark.laws import Array
from pipelines.benchmark.problems import PROBLEMS, Problem
from pipelines.benchmark.scoring import (
    LABELS,
    MEASURES,
    Truth,
    add_run_options,
    repeat,
    warning_table,
)
from pipelines.benchmark.shapes import SHAPES
from pipelines.benchmark.systems import SYSTEMS
from pipelines.tables import Table, make_parser, print_tables

EVERY_PROBLEM = PROBLEMS | SHAPES | SYSTEMS
# The probability of a loss above the last of `MEASURES`.
_PROBABILITY = 1e-3


class Study:
    """What is kept of one result."""

    def __init__(self, result: sis.Result) -> None:
        self.estimates, self.calls = list(result.values()), result.n_calls
        self.own_doubts = [one.warnings for one in self.estimates]
        self.shared_doubts = set(result.warnings).difference(*self.own_doubts)


class Scores(NamedTuple):
    """Of shape (studies, measures)."""

    values: Array
    half_widths: Array
    holds: Array

    @classmethod
    def of(cls, studies: Sequence[Study], truths: Array, slack: Array) -> "Scores":
        ends = [[(one.value, one.low, one.high) for one in study.estimates] for study in studies]
        values, lows, highs = np.array(ends).transpose(2, 0, 1)
        below, above = np.hypot(values - lows, slack), np.hypot(highs - values, slack)
        holds = (values - below <= truths) & (truths <= values + above)
        return cls(values, (highs - lows) / 2, holds)


def study(
    measures: Sequence[sis.VaR | sis.TailProbability],
    rounds: int | None,
    rtol: float | None,
    problem: Problem,
    budget: int,
    seed: int,
) -> Study:
    estimator = sis.SurrogateIS(measures, budget, rounds=rounds, random_state=seed)
    return Study(estimator.fit(problem.simulator, problem.inputs).estimate(rtol=rtol))


def tables(
    quick: bool,
    repeats: int,
    first_seed: int,
    jobs: int,
    problems: list[str],
    budget: int,
    probability: bool = False,
    rounds: int | None = None,
    rtol: float | None = None,
) -> Iterator[Table]:
    if quick:
        repeats, budget, problems = 3, 100, problems[:2]
    seeds = range(first_seed, first_seed + repeats)
    rows, cells, verdicts, warnings = [], [], [], []
    for name in problems:
        problem = EVERY_PROBLEM[name]
        truth, measures, labels = Truth.of(problem.law()), MEASURES, LABELS
        if probability:
            measures, labels = [sis.TailProbability(truth.values[-1])], [f"p = {_PROBABILITY}"]
            truth = Truth(np.array([_PROBABILITY]), np.array([_PROBABILITY * (1 - _PROBABILITY)]))
        method = partial(study, measures, rounds, rtol)
        studies, seconds = repeat(method, problem, budget, seeds, jobs)
        # A law from a sample is itself off, by less than crude runs as many would be.
        slack = 2 * np.sqrt(truth.crude_variances / problem.reference_runs)
        values, half_widths, holds = Scores.of(studies, truth.values, slack)
        calls, errors = np.mean([one.calls for one in studies]), truth.errors(values)
        widths = np.median(half_widths, axis=0) / (1.96 * errors)
        gains, bounded = truth.gains(values, calls), np.isfinite(half_widths).mean(axis=0)
        quoted, relative = truth.quoted_gains(half_widths, calls), errors / np.abs(truth.values)
        cells.append((gains, quoted, relative, holds.mean(axis=0), widths, bounded))
        verdicts += holds.ravel().tolist()
        warnings += [[*own, *one.shared_doubts] for one in studies for own in one.own_doubts]
        rows.append(
            {"problem": name}
            | {f"gain, {label}": gain for label, gain in zip(labels, gains, strict=True)}
            | {"quoted gain": float(stats.gmean(quoted)), "RMSE": f"{relative[0]:.1%}"}
            | {"coverage": " / ".join(f"{share:.0%}" for share in holds.mean(axis=0))}
            | {"width": float(np.median(widths)), "CPU s": seconds}
            | ({"calls": float(calls)} if rtol else {})
        )
    yield Table(f"{budget:,} calls, seeds {seeds[0]} to {seeds[-1]}", rows, digits=2)

    gains, quoted, errors, coverages, widths, bounded = np.array(cells).swapaxes(0, 1)
    ordinary = [not EVERY_PROBLEM[name].hostile for name in problems]
    counted, quoted = (gains[ordinary], quoted[ordinary]) if any(ordinary) else (gains, quoted)
    summary = {
        "geometric-mean gain": float(stats.gmean(counted, axis=None)),
        "quoted gain": float(stats.gmean(quoted, axis=None)),
        "lowest gain": float(counted.min()),
        "median RMSE": f"{np.median(errors):.2%}",
        "coverage": f"{coverages.mean():.1%}",
        "lowest coverage": f"{coverages.min():.0%}",
        "bounded": f"{bounded.mean():.0%}",
        "median width": float(np.median(widths)),
        "median CPU s": float(np.median([row["CPU s"] for row in rows])),
    }
    yield Table("Summary; the gains leave out the hostile problems", [summary])
    yield warning_table(verdicts, warnings)


if __name__ == "__main__":
    parser = add_run_options(make_parser(__doc__, repeats=20), EVERY_PROBLEM)
    add = parser.add_argument
    for flag, names, what in ("--shapes", SHAPES, "awkward"), ("--systems", SYSTEMS, "realistic"):
        add(flag, action="store_const", const=list(names), dest="problems", help=f"the {what} ones")
    add("--budget", type=int, default=2000, help="simulator calls in each run")
    add("--probability", action="store_true", help="estimate a tail probability of 0.001 instead")
    add("--rounds", type=int, help="the most batches")
    add("--rtol", type=float, help="stop at this precision")
    print_tables(tables, parser)
