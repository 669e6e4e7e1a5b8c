"""All five estimators with their defaults, on the same problems and the same number of calls."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special, stats

import surrogate_is as sis
from pipelines.benchmark.laws import GridLaw, sum_of
from pipelines.papers.bardou_frikha_pages import Reference
from pipelines.tables import Score, Table, make_parser, print_tables
from surrogate_is.samples.distribution import WeightedDistribution

MEASURES = sis.VaR(0.995), sis.ExpectedShortfall(0.99)
MODELS = {
    "sum of 8 exponentials": sis.models.IndependentSum(stats.expon(), 8),
    "option book": sis.models.OptionBook(),
    "NIG call": sis.models.NIGCall(),
    "credit portfolio": sis.models.CreditPortfolio.benchmark(),
}
ESTIMATORS = (
    sis.CrudeMonteCarlo,
    sis.StochasticApproximation,
    sis.AdaptiveIS,
    sis.ExponentialTwisting,
    sis.SurrogateIS,
)


def book_law(book: sis.models.OptionBook) -> GridLaw:
    """By convolution: its assets are alike and independent, and one at its median loses nothing."""
    points = np.zeros((2_000_001, book.inputs.dimension))
    points[:, 0] = np.linspace(-8, 8, len(points))
    term = WeightedDistribution(
        book.simulator.function(points), special.softmax(-(points[:, 0] ** 2) / 2)
    )
    return sum_of([lambda y: 1 - np.interp(y, term.values, term.above)] * points.shape[1], top=3000)


def truths(model: Any, quick: bool) -> list[float]:
    """Exact where a formula or quadrature allows, and otherwise from a far longer run."""
    var, shortfall = MEASURES
    if isinstance(model, sis.models.IndependentSum):
        start = model.law.ppf(shortfall.level)
        return [model.law.ppf(var.level), model.law.expect(lb=start, conditional=True)]
    if isinstance(model, sis.models.CreditPortfolio):
        twisting = sis.ExponentialTwisting(MEASURES, 2000 if quick else 200_000, random_state=2**31)
        return [estimate.value for estimate in twisting.fit(model).estimate().values()]
    if isinstance(model, sis.models.OptionBook):
        book = book_law(model)
        return [book.quantile(1 - var.level), book.shortfall(1 - shortfall.level)]
    law = Reference(model, 20_000 if quick else 10**7).distribution
    return [measure.value(law) for measure in MEASURES]


def run(estimator: Any, model: Any, budget: int, seed: int) -> sis.Result:
    arguments = [model] if estimator is sis.ExponentialTwisting else [model.simulator, model.inputs]
    return estimator(MEASURES, budget, random_state=seed).fit(*arguments).estimate()


def tables(quick: bool, repeats: int, surrogate_repeats: int) -> Iterator[Table]:
    budget, names = (300, list(MODELS)[:1]) if quick else (2000, list(MODELS))
    if quick:
        repeats, surrogate_repeats = 3, 1
    rows = []
    for name in names:
        model = MODELS[name]
        exact = truths(model, quick)
        for estimator in ESTIMATORS:
            if estimator is sis.ExponentialTwisting and not hasattr(model, "draw_twisted"):
                continue
            count = surrogate_repeats if estimator is sis.SurrogateIS else repeats
            results = [run(estimator, model, budget, seed) for seed in range(count)]
            row: dict[str, object] = {"problem": name, "estimator": estimator.__name__}
            for label, measure, truth in zip(("VaR", "ES"), MEASURES, exact, strict=True):
                score = Score.of([result[measure] for result in results], truth)
                row |= {f"{label} RMSE, %": 100 * score.error, f"{label} coverage": score.coverage}
            rows.append(row | {"warned": float(np.mean([bool(r.warnings) for r in results]))})
    title = f"{budget:,} calls; {repeats} runs each, and {surrogate_repeats} of SurrogateIS"
    yield Table(title, rows, digits=2)


if __name__ == "__main__":
    parser = make_parser(__doc__, repeats=100)
    parser.add_argument("--surrogate-repeats", type=int, default=20, help="runs of SurrogateIS")
    print_tables(tables, parser)
