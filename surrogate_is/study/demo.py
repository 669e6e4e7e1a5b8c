"""The main job on a built-in model."""

import warnings

from surrogate_is.errors import RiskWarning
from surrogate_is.estimators.crude import CrudeMonteCarlo
from surrogate_is.estimators.surrogate import SurrogateIS
from surrogate_is.measures import EconomicCapital, ExpectedShortfall, VaR
from surrogate_is.models import CreditPortfolio
from surrogate_is.results.estimate import format_estimate
from surrogate_is.utils.display import text_table

_BUDGET = 2000
_LEVEL = 0.999


def demo(seed: int, progress: bool) -> str:
    """Estimate the credit portfolio's tail with and without a surrogate, and set out both."""
    portfolio = CreditPortfolio.benchmark()
    measures = [VaR(_LEVEL), ExpectedShortfall(_LEVEL), EconomicCapital(_LEVEL)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RiskWarning)  # They are printed under the table.
        ours, crude = (
            method(measures, _BUDGET, random_state=seed, progress=progress)
            .fit(portfolio.simulator, portfolio.inputs)
            .estimate()
            for method in (SurrogateIS, CrudeMonteCarlo)
        )
    rows = [("", "SurrogateIS", "95% interval", "crude Monte Carlo", "95% interval")]
    for measure in measures:
        name, value, _, interval = format_estimate(ours[measure])
        _, crude_value, _, crude_interval = format_estimate(crude[measure])
        rows.append((name, value, interval, crude_value, crude_interval))
    lines = [
        "The credit portfolio of Li, Kaplan and Nakayama: 1,000 obligors, 10 factors.",
        f"Each method made {_BUDGET:,} simulator runs.",
        "",
        text_table(rows),
        *(f"Warning: {warning}" for warning in ours.warnings),
    ]
    if any(estimate.high == float("inf") for estimate in crude.values()):
        lines += ["", "inf: crude sampling has too few runs in the tail to bound the measure."]
    return "\n".join(lines)
