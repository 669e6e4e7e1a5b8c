"""Scenario tables: the error beside the table's own, what proxies and earlier runs do, and size."""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import surrogate_is as sis
from pipelines.benchmark.isolation import in_fresh_process
from pipelines.benchmark.laws import Array
from pipelines.benchmark.precision import Scores, Study
from pipelines.benchmark.problems import PROBLEMS, Problem
from pipelines.benchmark.scoring import MEASURES, Truth, repeat
from pipelines.tables import Table, make_parser, print_tables

NAMES = "options", "maxima", "capped_product"
PROXIES = "a proxy", "a useless proxy", "a misleading proxy"
_MEASURES = MEASURES[:2]
_SCALE_INPUTS = 20
# Last quarter's study had this many times this quarter's budget.
_EARLIER = 3


def exact(losses: Array) -> Array:
    """The two measures of a table whose rows are a multiple of 200."""
    ordered = np.sort(losses)
    return np.array([ordered[-len(losses) // 200 - 1], ordered[-len(losses) // 100 :].mean()])


def guides(kind: str, problem: Problem, table: Array, earlier_calls: int) -> dict[str, Any]:
    def other_model(x: Array) -> Array:
        return 0.9 * problem.loss(x * np.linspace(0.85, 1.05, table.shape[1]))

    if kind == "earlier runs":
        # Last quarter's model, on last quarter's table.
        inputs = sis.Inputs.from_scenarios(problem.inputs.sample(len(table), 1))
        estimator = sis.SurrogateIS(_MEASURES, earlier_calls, random_state=0)
        result = estimator.fit(other_model, inputs).estimate()
        return {"pivots": result}
    good = other_model(table)
    proxies = {
        "a proxy": good,
        "a useless proxy": np.random.default_rng(0).permutation(good),
        # It is right but for a third of the tail, which it calls harmless.
        "a misleading proxy": np.where(table[:, 0] > np.quantile(table[:, 0], 2 / 3), 0, good),
    }
    return {"proxy": proxies.get(kind)}


def study(table: Array, options: dict[str, Any], problem: Problem, budget: int, seed: int) -> Study:
    estimator = sis.SurrogateIS(_MEASURES, budget, random_state=seed)
    return Study(
        estimator.fit(problem.loss, sis.Inputs.from_scenarios(table), **options).estimate()
    )


def precision_table(
    names: list[str], kinds: Sequence[str], rows: int, budget: int, seeds: range, jobs: int
) -> Table:
    lines = []
    for name in names:
        problem = PROBLEMS[name]
        table = problem.inputs.sample(rows, 0)
        truths = exact(problem.loss(table))
        own_errors = np.sqrt(Truth.of(problem.law()).crude_variances[:2] / rows)
        found = {}
        for kind in ("nothing", *kinds):
            method = partial(study, table, guides(kind, problem, table, _EARLIER * budget))
            studies, seconds = repeat(method, problem, budget, seeds, jobs)
            values, _, holds = Scores.of(studies, truths, 1e-6 * own_errors)
            errors = np.sqrt(np.mean((values - truths) ** 2, axis=0)) / own_errors
            found[kind] = values
            lines.append(
                {"table": name, "given": kind, "VaR 99.5%": errors[0], "ES 99%": errors[1]}
                | {"coverage": " / ".join(f"{share:.0%}" for share in holds.mean(axis=0))}
                | {"unchanged": int((values == found["nothing"]).all(axis=1).sum())}
                | {"CPU s": seconds}
            )
    return Table(f"RMSE over the table's own error; {budget} valuations of {rows:,} rows", lines, 2)


def timed(rows: int, budget: int) -> float:
    """CPU seconds for a book of calls, one on each input."""
    table = stats.norm.rvs(size=(rows, _SCALE_INPUTS), random_state=0)
    sizes, estimator = 1 / np.arange(1, _SCALE_INPUTS + 1), sis.SurrogateIS(_MEASURES, budget)
    start = time.process_time()
    estimator.set_params(random_state=0)
    estimator.fit(lambda x: x.clip(min=0) @ sizes, sis.Inputs.from_scenarios(table)).estimate()
    return time.process_time() - start


def tables(
    quick: bool, repeats: int, jobs: int, problems: list[str], only: str | None
) -> Iterator[Table]:
    rows, budget = (4000, 50) if quick else (100_000, 300)
    seeds, names = range(1000, 1001 if quick else 1000 + repeats), problems[: 1 if quick else None]
    if only in (None, "proxies"):
        yield precision_table(names, PROXIES, rows, budget, seeds, jobs)
    if only in (None, "earlier"):
        calls = budget if quick else budget // _EARLIER
        yield precision_table(names, ["earlier runs"], rows, calls, seeds, jobs)
    if only in (None, "size"):
        sizes = [(n, *in_fresh_process(timed, n, budget)) for n in (rows, 10 * rows)]
        lines = [{"rows": f"{n:,}", "CPU s": seconds, "peak MB": mb} for n, seconds, mb in sizes]
        yield Table(f"{budget} valuations of rows of {_SCALE_INPUTS} inputs", lines, digits=2)


if __name__ == "__main__":
    parser = make_parser(__doc__, repeats=20)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes; -1 is one per core")
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=list(NAMES))
    parser.add_argument("--only", choices=["proxies", "earlier", "size"])
    print_tables(tables, parser)
