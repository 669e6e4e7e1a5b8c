"""Sun and Hong: the asymptotic variances of VaR and CVaR under importance sampling.

The paper has formulas and no tables. They are evaluated here for a standard normal, sampled with
its mean moved into the tail, and set beside the variances that `evaluate` shows and reports.
"""

from collections.abc import Iterator

import numpy as np
from scipy import integrate, stats

import surrogate_is as sis
from pipelines.tables import Table, make_parser, print_tables

LEVEL, SIZE = 0.99, 10_000


def asymptotic_variances(level: float, shift: float) -> tuple[float, float]:
    """Their corollaries 1 and 2: n times the variances of VaR and of CVaR."""
    tail, quantile = 1 - level, stats.norm.ppf(level)

    def moment(power: int, shift: float) -> float:
        def integrand(x: float) -> float:
            return (x - quantile) ** power * np.exp(shift**2 / 2 - shift * x) * stats.norm.pdf(x)

        return integrate.quad(integrand, quantile, quantile + 12)[0]

    return (
        (moment(0, shift) - tail**2) / stats.norm.pdf(quantile) ** 2,
        (moment(2, shift) - moment(1, 0.0) ** 2) / tail**2,
    )


def tables(quick: bool, repeats: int) -> Iterator[Table]:
    repeats = 100 if quick else repeats
    rng, rows = np.random.default_rng(0), []
    measures = sis.VaR(LEVEL), sis.ExpectedShortfall(LEVEL)
    for tail, shift in (("upper", 0.0), ("upper", 2.5), ("lower", -1.0)):
        draws = rng.normal(shift, 1, (repeats, SIZE))
        ratios = np.exp(shift**2 / 2 - shift * draws)
        for measure, formula in zip(measures, asymptotic_variances(LEVEL, abs(shift)), strict=True):
            estimates = [
                sis.evaluate(measure, losses, weights, tail=tail)
                for losses, weights in zip(draws, ratios, strict=True)
            ]
            rows.append(
                {
                    "measure": repr(measure),
                    "tail": tail,
                    "shift": shift,
                    "paper's formula": formula,
                    "observed": SIZE * np.var([e.value for e in estimates], ddof=1),
                    "reported": SIZE * np.mean([e.standard_error**2 for e in estimates]),
                }
            )
    yield Table(f"Variance times the sample size, from {repeats:,} samples of {SIZE:,}", rows)


if __name__ == "__main__":
    print_tables(tables, make_parser(__doc__, repeats=1000))
