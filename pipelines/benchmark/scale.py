"""Time and memory of `SurrogateIS` at ten times the usual budget, and ten times the inputs."""

import time
from collections.abc import Iterator

import numpy as np
from scipy import special, stats

import surrogate_is as sis
from pipelines.benchmark.isolation import in_fresh_process
from pipelines.benchmark.laws import sum_of
from pipelines.benchmark.scoring import MEASURES, Truth
from pipelines.tables import Table, make_parser, print_tables

SIZES = (2000, 60), (20_000, 60), (2000, 600), (20_000, 600)


def run(budget: int, dimension: int, seed: int) -> tuple[float, float, int]:
    """CPU seconds, the mean relative error, and how many intervals hold the truth.

    The loss is a book of calls, one on each input, of sizes 1, 1/2, 1/3 and so on.
    """
    sizes = 1 / np.arange(1, dimension + 1)
    inputs = sis.Inputs([stats.norm()] * dimension)
    start = time.process_time()
    estimator = sis.SurrogateIS(MEASURES, budget, random_state=seed)
    result = estimator.fit(lambda x: x.clip(min=0) @ sizes, inputs).estimate()
    seconds = time.process_time() - start
    law = sum_of([lambda y, size=size: special.ndtr(y / size) for size in sizes], top=16)
    values, lows, highs = np.array([(e.value, e.low, e.high) for e in result.values()]).T
    truth = Truth.of(law).values
    held = int(np.sum((lows <= truth) & (truth <= highs)))
    return seconds, float(np.mean(np.abs(values / truth - 1))), held


def tables(quick: bool, repeats: int) -> Iterator[Table]:
    rows = []
    for budget, dimension in [(300, 6)] if quick else SIZES:
        seeds = range(1 if quick else repeats)
        runs = [in_fresh_process(run, budget, dimension, seed) for seed in seeds]
        seconds, errors, held = np.array([outcome for outcome, _ in runs]).T
        rows.append(
            {
                "calls": budget,
                "inputs": dimension,
                "CPU s": float(np.median(seconds)),
                "peak MB": max(peak for _, peak in runs),
                "mean error, %": 100 * float(errors.mean()),
                "intervals that hold": f"{held.sum():.0f} of {len(MEASURES) * len(runs)}",
            }
        )
    yield Table("A book of calls, one on each input", rows, digits=2)


if __name__ == "__main__":
    print_tables(tables, make_parser(__doc__, repeats=3))
