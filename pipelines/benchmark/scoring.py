"""Repeated runs of a method, scored against a problem's exact law."""

import argparse
import time
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import surrogate_is as sis
from pipelines.benchmark.laws import Array, GridLaw
from pipelines.benchmark.problems import PROBLEMS, Problem
from pipelines.tables import Table

MEASURES = sis.VaR(0.995), sis.ExpectedShortfall(0.99), sis.VaR(0.999)
LABELS = "VaR 99.5%", "ES 99%", "VaR 99.9%"
# An exact method has an infinite gain, which would decide any mean on its own.
GAIN_CAP = 1e5
# So would the gain of 0 that an unbounded interval has. It counts as this.
_UNBOUNDED_GAIN = 0.1

Method = Callable[[Problem, int, int], Any]
"""From a problem, a budget and a seed to one answer for each of `MEASURES`."""


class Truth(NamedTuple):
    """For each of `MEASURES`, its value and the variance of one crude run."""

    values: Array
    crude_variances: Array

    @classmethod
    def of(cls, law: GridLaw) -> "Truth":
        pairs = [
            (law.quantile(1 - one.level), law.quantile_variance(1 - one.level))
            if isinstance(one, sis.VaR)
            else (law.shortfall(1 - one.level), law.shortfall_variance(1 - one.level))
            for one in MEASURES
        ]
        return cls(*np.array(pairs).T)

    def errors(self, values: Array) -> Array:
        """The root mean squared error of each column."""
        return np.sqrt(np.mean((values - self.values) ** 2, axis=0))

    def gains(self, values: Array, budget: int) -> Array:
        """Crude Monte Carlo's mean squared error over that of `values`, at the same budget."""
        crude = self.crude_variances / budget
        return crude / np.maximum(self.errors(values) ** 2, crude / GAIN_CAP)

    def quoted_gains(self, half_widths: Array, budget: int) -> Array:
        """The same for the variance that the median 95% interval implies."""
        variances = (np.median(half_widths, axis=0) / 1.96) ** 2
        crude = self.crude_variances / budget
        return crude / variances.clip(crude / GAIN_CAP, crude / _UNBOUNDED_GAIN)


def surrogate_is(problem: Problem, budget: int, seed: int) -> Array:
    """The values, lower ends and upper ends from `SurrogateIS` with its defaults."""
    estimator = sis.SurrogateIS(MEASURES, budget, random_state=seed)
    result = estimator.fit(problem.simulator, problem.inputs).estimate()
    return np.array([(one.value, one.low, one.high) for one in result.values()]).T


def repeat(
    method: Method, problem: Problem, budget: int, seeds: range, jobs: int
) -> tuple[Array, float]:
    """The answers for each seed, and the median CPU seconds of a run."""
    runs = Parallel(jobs)(delayed(_timed)(method, problem, budget, seed) for seed in seeds)
    answers, seconds = zip(*runs, strict=True)
    return np.array(answers), float(np.median(seconds))


def warning_table(holds: Sequence[bool], warnings: Sequence[Sequence[str]]) -> Table:
    """How often each warning comes with an interval that holds, and with one that misses."""
    kinds = [{" ".join(warning.split()[:4]) for warning in study} for study in warnings]
    rows: list[dict[str, object]] = []
    for kind in [*sorted(set().union(*kinds)), None]:
        rows.append({"warning": kind or "any"})
        for label, outcome in (("hold", True), ("miss", False)):
            among = [found for found, held in zip(kinds, holds, strict=True) if held == outcome]
            warned = sum(kind in found if kind else bool(found) for found in among)
            rows[-1][f"of those that {label}"] = f"{warned:,} of {len(among):,}"
    return Table("Warnings", rows)


def add_run_options(
    parser: argparse.ArgumentParser, problems: Collection[str] = PROBLEMS
) -> argparse.ArgumentParser:
    parser.add_argument("--first-seed", type=int, default=1000, help="the others follow it")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes; -1 is one per core")
    parser.add_argument(
        "--problems", nargs="+", choices=problems, default=list(PROBLEMS), metavar="NAME"
    )
    return parser


def _timed(method: Method, problem: Problem, budget: int, seed: int) -> tuple[Any, float]:
    with threadpool_limits(1), warnings.catch_warnings():
        # Runs that warn are scored like all others.
        warnings.simplefilter("ignore", sis.RiskWarning)
        start = time.process_time()
        return method(problem, budget, seed), time.process_time() - start
