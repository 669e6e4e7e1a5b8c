"""The option book's risk from 300 valuations, against valuing every row and the proxy alone."""

from collections.abc import Iterator

import numpy as np

import surrogate_is as sis
from pipelines.option_book import book, market
from pipelines.tables import Score, Table, make_parser, print_tables

MEASURES = [sis.VaR(0.99), sis.ExpectedShortfall(0.975)]
BUDGET = 300
_QUICK_ROWS = 2000


def by_sorting(losses: np.ndarray) -> list[float]:
    """`MEASURES` of equally likely losses, whose number is a multiple of 200."""
    ordered, n = np.sort(losses), len(losses)
    return [float(ordered[n * 99 // 100 - 1]), float(ordered[n * 39 // 40 :].mean())]


def tables(quick: bool, repeats: int) -> Iterator[Table]:
    moves = market.moves(_QUICK_ROWS if quick else market.ROWS)
    losses = np.array([book.loss(**dict(zip(book.FACTORS, row, strict=True))) for row in moves])
    truths, guesses = by_sorting(losses), by_sorting(book.delta_gamma(moves))
    inputs = sis.Inputs.from_scenarios(moves, names=book.FACTORS)

    def estimate(kind: type, seed: int, **guides: object) -> sis.Result:
        study = kind(MEASURES, BUDGET, random_state=seed).fit(None, inputs, **guides)
        while len(runs := study.ask()):
            study.tell(runs.run_id, losses[runs.ids])
        return study.estimate()

    guided, crude = sis.SurrogateIS, sis.CrudeMonteCarlo
    seeds = range(1 if quick else repeats)
    methods = {
        "SurrogateIS with the proxy": [estimate(guided, s, proxy=book.delta_gamma) for s in seeds],
        "SurrogateIS": [estimate(guided, s) for s in seeds],
        "rows at random": [estimate(crude, s) for s in seeds],
    }
    for measure, truth, guess in zip(MEASURES, truths, guesses, strict=True):
        scores = {
            name: Score.of([result[measure] for result in results], truth)
            for name, results in methods.items()
        }
        rows: list[dict[str, object]] = [
            {
                "method": name,
                "error %": 100 * score.error,
                "half-width %": 100 * score.half_width,
                "coverage": score.coverage,
            }
            for name, score in scores.items()
        ]
        alone = {"method": "the proxy alone", "error %": 100 * abs(guess / truth - 1)}
        title = f"{measure!r} is {truth:,.0f} by valuing all {len(moves):,} rows"
        yield Table(title, [*rows, dict.fromkeys(rows[0]) | alone], digits=2)


if __name__ == "__main__":
    print_tables(tables, make_parser(__doc__, repeats=10))
