"""Egloff and Leippold, table 1: variance ratios on a portfolio of 2,000 obligors in 14 sectors."""

from collections.abc import Iterator

import numpy as np

import surrogate_is as sis
from pipelines.tables import Table, make_parser, print_tables
from surrogate_is.estimators.adaptive.quantiles import KINDS, WeightedVaR

# The rows of their table that lie nearest to 99%, 99.9% and 99.99%, by level.
PAPER = {0.991366: 3.08, 0.999173: 21.1, 0.999897: 113.0}
SETTINGS = {
    "ours, as in the paper": {"components": 2, "defensive_share": 0.0},
    "ours, defaults": {},
}
AIM = sis.VaR(0.999)


def tables(quick: bool, repeats: int) -> Iterator[Table]:
    repeats, draws, reference_draws = (3, 1500, 500) if quick else (repeats, 10_000, 25_000)
    portfolio = sis.models.CreditPortfolio.sectors()

    def true_quantile(level: float) -> float:
        """By another method, which knows the model and twists the obligors' own noise too."""
        twisting = sis.ExponentialTwisting(sis.VaR(level), reference_draws, random_state=0)
        return twisting.fit(portfolio).estimate()[sis.VaR(level)].value

    samples = {
        name: [
            sis.AdaptiveIS(AIM, draws, random_state=seed, **options)
            .fit(portfolio.simulator, portfolio.inputs)
            .estimate()
            .sample
            for seed in range(repeats)
        ]
        for name, options in SETTINGS.items()
    }

    def ratio(level: float, tails: list[float]) -> float:
        """The exact variance of crude sampling over the one observed."""
        return float(level * (1 - level) / draws / np.var(tails, ddof=1))

    rows = []
    for level, paper in PAPER.items():
        loss = true_quantile(level)
        row = {"level": f"{level:.4%}", "loss": loss, "paper": paper}
        for name, runs in samples.items():
            tails = [sample.distribution.exceedance(loss) for sample in runs]
            row[name] = ratio(level, tails)
        rows.append(row | {"mean tail over true tail": float(np.mean(tails)) / (1 - level)})
    yield Table(f"Variance ratio of P(loss > y), from {repeats} runs of {draws:,} draws", rows)

    rows, truth = [], true_quantile(AIM.level)
    for kind in KINDS:
        measure = WeightedVaR(AIM.level, kind)
        values = [measure.bounds(sample, 0.95).value for sample in samples["ours, defaults"]]
        errors = np.array(values) / truth - 1
        rows.append({"quantile": kind, "relative RMSE": float(np.sqrt(np.mean(errors**2)))})
    yield Table(f"{AIM!r} by each weighted quantile, from the runs with the defaults", rows)


if __name__ == "__main__":
    print_tables(tables, make_parser(__doc__, repeats=100))
