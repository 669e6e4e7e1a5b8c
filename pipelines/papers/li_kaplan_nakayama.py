"""Li, Kaplan and Nakayama: the exact errors of figure 1, and the credit portfolio of table 2."""

import math
from collections.abc import Iterator

from scipy import stats

import surrogate_is as sis
from pipelines.tables import Score, Table, make_parser, print_tables

CAPITAL = sis.EconomicCapital(0.999)
DECAY = 1.1
TERMS = {"exponential": stats.expon(), "normal": stats.norm(1, 1), "Erlang": stats.erlang(8)}
# Table 2: coverage, relative half-width and relative RMSE.
PAPER = {
    "MSIS": {"batching": (0.921, 0.038, 0.0202), "sectioning": (0.956, 0.041, 0.0180)},
    "ISDM": {"batching": (0.867, 0.060, 0.0520), "sectioning": (0.915, 0.060, 0.0257)},
    "DE": {"batching": (0.076, 0.136, 0.2274), "sectioning": (0.884, 0.220, 0.1803)},
    "SRS": {"batching": (0.365, 0.273, 0.2633), "sectioning": (0.892, 0.292, 0.2276)},
    "IS at the capital": {"batching": (0.096, 0.024, 0.0725), "sectioning": (0.087, 0.024, 0.0737)},
    "IS at the quantile": {
        "batching": (0.074, 0.027, 0.0521),
        "sectioning": (0.047, 0.028, 0.0536),
    },
}


def exact_errors() -> Table:
    rows = [
        {"term": name, "terms": count}
        | sis.models.IndependentSum(term, count).relative_errors(math.exp(-DECAY * count))
        for name, term in TERMS.items()
        for count in (2, 8, 32, 128)
    ]
    return Table(f"Exact relative error of one run, at a tail of exp(-{DECAY} terms)", rows)


def credit_rows(
    portfolio: sis.models.CreditPortfolio, capital: float, repeats: int
) -> Iterator[dict]:
    options = {
        "MSIS": {},
        "ISDM": {"method": "defensive"},
        "DE": {"method": "double", "weights": (0.5, 0.5)},
        "SRS": {"method": "plain"},
        # The paper spends 600 runs on finding this threshold roughly.
        "IS at the capital": {"method": "importance", "threshold": capital, "budget": 1400},
        "IS at the quantile": {"method": "importance"},
        "MSIS, optimal share": {"share": "optimal"},
        "DE, optimal weights": {"method": "double"},
    }
    for name, chosen in options.items():
        fitted = [
            sis.ExponentialTwisting(CAPITAL, random_state=seed, **chosen).fit(portfolio)
            for seed in range(repeats)
        ]
        for interval in ("sectioning", "batching") if name in PAPER else ("sectioning",):
            estimates = [one.set_params(interval=interval).estimate()[CAPITAL] for one in fitted]
            coverage, width, error = PAPER[name][interval] if name in PAPER else (None,) * 3
            score = Score.of(estimates, capital)
            yield {
                "method": name,
                "interval": interval,
                "paper's coverage": coverage,
                "coverage": score.coverage,
                "paper's half-width": width,
                "half-width": score.half_width,
                "paper's RMSE": error,
                "RMSE": score.error,
            }


def black_box(portfolio: sis.models.CreditPortfolio, capital: float, repeats: int) -> Table:
    estimates = [
        sis.SurrogateIS(CAPITAL, random_state=seed)
        .fit(portfolio.simulator, portfolio.inputs)
        .estimate()[CAPITAL]
        for seed in range(repeats)
    ]
    error, coverage, half_width = Score.of(estimates, capital)
    row = {"coverage": coverage, "half-width": half_width, "RMSE": error}
    return Table(f"SurrogateIS on the same portfolio as a black box, {repeats} runs", [row])


def tables(
    quick: bool,
    repeats: int,
    surrogate_repeats: int,
    loadings: str | None = None,
    quantile: float | None = None,
) -> Iterator[Table]:
    if quick:
        repeats, surrogate_repeats = 1, min(surrogate_repeats, 1)
    yield exact_errors()
    portfolio = sis.models.CreditPortfolio.benchmark(loadings)
    if quantile is None:
        var = CAPITAL.parts[0]
        twisting = sis.ExponentialTwisting(var, 5000 if quick else 200_000, random_state=2**31)
        quantile = twisting.fit(portfolio).estimate()[var].value
    capital = quantile - portfolio.mean
    if repeats:
        title = f"{CAPITAL!r} = {quantile:.1f} - {portfolio.mean:.2f}, {repeats} runs of 2,000"
        yield Table(title, list(credit_rows(portfolio, capital, repeats)))
    if surrogate_repeats:
        yield black_box(portfolio, capital, surrogate_repeats)


if __name__ == "__main__":
    parser = make_parser(__doc__, repeats=300)
    parser.add_argument("--surrogate-repeats", type=int, default=60, help="runs of SurrogateIS")
    parser.add_argument("--loadings", help="the authors' a1000d10.txt; by default, seeded loadings")
    parser.add_argument("--quantile", type=float, help="the true VaR; by default, from a long run")
    print_tables(tables, parser)
