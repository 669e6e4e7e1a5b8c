"""`SurrogateIS` and its peers, on the same problems and the same number of simulator calls."""

from collections.abc import Iterator

from scipy import stats

from pipelines.benchmark.laws import Array
from pipelines.benchmark.peers import PEERS
from pipelines.benchmark.problems import PROBLEMS, Problem
from pipelines.benchmark.scoring import Truth, add_run_options, repeat, surrogate_is
from pipelines.tables import Table, make_parser, print_tables

# Sampling costs next to nothing, and its error is all variance, which takes more runs to measure.
_REPEATS_FACTOR = {"Sobol": 10, "cross-entropy": 10}


def our_values(problem: Problem, budget: int, seed: int) -> Array:
    return surrogate_is(problem, budget, seed)[0]


METHODS = {"SurrogateIS": our_values} | PEERS


def tables(
    quick: bool, repeats: int, first_seed: int, jobs: int, problems: list[str], budget: int
) -> Iterator[Table]:
    if quick:
        repeats, budget, problems = 2, 300, problems[:1]
    gains: dict[str, dict[str, float]] = {}
    for name in problems:
        truth, gains[name] = Truth.of(PROBLEMS[name].law()), {}
        for label, method in METHODS.items():
            seeds = range(first_seed, first_seed + repeats * _REPEATS_FACTOR.get(label, 1))
            values, _ = repeat(method, PROBLEMS[name], budget, seeds, jobs)
            gains[name][label] = float(stats.gmean(truth.gains(values, budget)))

    ordinary = [name for name in problems if not PROBLEMS[name].hostile]
    groups = {
        "**polynomials**": [name for name in ordinary if PROBLEMS[name].polynomial],
        "**other shapes**": [name for name in ordinary if not PROBLEMS[name].polynomial],
        "**all but the hostile**": ordinary,
    }
    means = {
        group: {label: float(stats.gmean([gains[n][label] for n in names])) for label in METHODS}
        for group, names in groups.items()
        if names
    }
    rows = [{"problem": name} | row for name, row in (gains | means).items()]
    yield Table(f"Geometric-mean gain at {budget:,} calls, {repeats} runs each", rows, digits=2)


if __name__ == "__main__":
    parser = add_run_options(make_parser(__doc__, repeats=10))
    parser.add_argument("--budget", type=int, default=2000, help="simulator calls in each run")
    print_tables(tables, parser)
