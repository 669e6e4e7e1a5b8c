"""What the constants in `surrogate_is/tuning.py` are worth: the same studies with other values."""

import ast
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from pipelines.benchmark.laws import Array
from pipelines.benchmark.precision import EVERY_PROBLEM
from pipelines.benchmark.problems import Problem
from pipelines.benchmark.scoring import Truth, add_run_options, repeat, surrogate_is
from pipelines.tables import Table, make_parser, print_tables
from surrogate_is import tuning

_RESAMPLES = 1000


def parsed(setting: str) -> dict[str, Any]:
    """From text such as "DEFENSIVE_SHARE=0.1 BAND_RUNS=1"."""
    pairs = [pair.partition("=")[::2] for pair in setting.split()]
    for name, _ in pairs:
        if not (name.isupper() and hasattr(tuning, name)):
            raise ValueError(f"tuning.py has no constant {name!r}.")
    return {name: ast.literal_eval(value) for name, value in pairs}


def study(constants: dict[str, Any], problem: Problem, budget: int, seed: int) -> Array:
    with mock.patch.dict(vars(tuning), constants):
        return surrogate_is(problem, budget, seed)


def tables(
    quick: bool,
    repeats: int,
    first_seed: int,
    jobs: int,
    problems: list[str],
    budget: int,
    settings: list[str],
) -> Iterator[Table]:
    if quick:
        repeats, budget, problems = 2, 50, problems[:1]
    variants = {"as they are": {}} | {setting: parsed(setting) for setting in settings}
    truths = np.array([Truth.of(EVERY_PROBLEM[name].law()).values for name in problems])[:, None]
    seeds, rows = range(first_seed, first_seed + repeats), []
    picks = np.random.default_rng(0).integers(repeats, size=(_RESAMPLES, len(problems), repeats, 1))
    for label, constants in variants.items():
        method = partial(study, constants)
        found = [repeat(method, EVERY_PROBLEM[name], budget, seeds, jobs) for name in problems]
        # Each of shape (problems, seeds, measures).
        values, lows, highs = np.moveaxis([answers for answers, _ in found], 2, 0)
        squares = (values - truths) ** 2
        resampled = np.take_along_axis(squares[None], picks, axis=2)
        errors = np.log(np.append(squares[None], resampled, axis=0).mean(axis=2)).mean(axis=(1, 2))
        widths = np.median(highs - lows, axis=1)
        if not rows:
            first_errors, first_widths = errors, widths
        gain, *others = np.exp(first_errors - errors)
        rows.append(
            {
                "constants": label,
                "gain over the first row": float(gain),
                "90% range": "{:.2f} to {:.2f}".format(*np.quantile(others, [0.05, 0.95])),
                "width over it": float(np.median(widths / first_widths)),
                "coverage": f"{np.mean((lows <= truths) & (truths <= highs)):.1%}",
                "CPU s": float(np.median([seconds for _, seconds in found])),
            }
        )
    yield Table(f"{len(problems)} problems, {budget:,} calls, {repeats} runs each", rows, digits=2)


if __name__ == "__main__":
    parser = add_run_options(make_parser(__doc__, repeats=20), EVERY_PROBLEM)
    parser.add_argument("settings", nargs="+", help='each like "DEFENSIVE_SHARE=0.1 BAND_RUNS=1"')
    parser.add_argument("--budget", type=int, default=100, help="simulator calls in each run")
    print_tables(tables, parser)
