"""Bardou, Frikha and Pagès, tables 1 to 4: VaR, CVaR and variance ratios at 10,000 steps."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

import surrogate_is as sis
from pipelines.tables import Table, make_parser, print_tables
from surrogate_is.estimators.approximation.tilts import Esscher, Tilt, Translation
from surrogate_is.samples.distribution import WeightedDistribution

LEVELS = (0.95, 0.99, 0.995)


class Example(NamedTuple):
    """A model, our options for it, and by level the paper's VaR, CVaR and their variance ratios."""

    model: Any
    options: dict[str, Any]
    paper: list[tuple[float, float, float, float]]


EXAMPLES = {
    "1": Example(
        sis.models.OptionBook.short_put(),
        {},
        [(24.6, 29.9, 5.5, 30.5), (34.4, 37.5, 11.1, 125.3), (37.8, 41.4, 13.4, 192.9)],
    ),
    "2": Example(
        sis.models.OptionBook(),
        {},
        [(339.0, 440.5, 6.5, 14.9), (493.1, 561.4, 10.1, 24.3), (540.1, 606.4, 18.2, 37.9)],
    ),
    "3": Example(
        sis.models.PowerPlant(),
        {"block_size": 10},
        [(115.7, 150.5, 3.4, 6.8), (169.4, 196.0, 8.4, 12.9), (186.3, 213.2, 13.5, 20.3)],
    ),
    "4, translation": Example(
        sis.models.NIGCall(),
        {},
        [(85.8, 215.7, 5.0, 10.0), (217.0, 518.0, 6.0, 12.0), (304.0, 748.0, 8.0, 25.0)],
    ),
    "4, Esscher": Example(
        sis.models.NIGCall(),
        {"shift": "esscher"},
        [(85.8, 215.7, 4.2, 58.8), (217.0, 518.0, 8.0, 60.0), (304.0, 748.0, 8.9, 110.0)],
    ),
}


class Reference:
    """A model's law with no recursion: by quadrature for one input, else from plain draws."""

    def __init__(self, model: Any, size: int) -> None:
        if model.inputs.dimension == 1:
            self.points = np.linspace(-9, 9, size)[:, None]
            self.weights = special.softmax(-(self.points[:, 0] ** 2) / 2)
        else:
            shape = (size, model.inputs.dimension)
            self.points = np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
            self.weights = np.full(size, 1 / size)
        chunks = np.array_split(self.points, math.ceil(size / 20_000))
        self.losses = np.concatenate(
            [model.simulator.function(model.inputs.transform(chunk)) for chunk in chunks]
        )
        self.law = WeightedDistribution(self.losses, self.weights)

    def payoffs(self, measure: Any) -> np.ndarray:
        """Each point's term in the measure's asymptotic variance."""
        return measure.influence(self.law, 0.1)[self.law.position]

    def crude_variance(self, measure: Any) -> float:
        return float(np.cov(self.payoffs(measure), aweights=self.weights, ddof=0))

    def best_ratio(self, measure: Any, tilt: Tilt) -> float:
        """The variance ratio of the best parameter that the tilt has."""
        payoffs = self.payoffs(measure)
        rows = payoffs > 0
        statistic = tilt.statistic(self.points[rows].astype(float))
        log_terms = np.log(self.weights[rows] * payoffs[rows] ** 2)

        def log_second_moment(theta: np.ndarray) -> tuple[float, np.ndarray]:
            constant, means, _ = tilt.cumulants(theta)
            exponents = log_terms - statistic @ theta
            slope = means - special.softmax(exponents) @ statistic
            return constant + special.logsumexp(exponents), slope

        least = optimize.minimize(log_second_moment, np.zeros(statistic.shape[1]), jac=True).fun
        return self.crude_variance(measure) / (math.exp(least) - (self.weights @ payoffs) ** 2)


def example_rows(name: str, steps: int, repeats: int, reference_size: int) -> Iterator[dict]:
    model, options, paper = EXAMPLES[name]
    reference, warmup = Reference(model, reference_size), steps // 5
    tilt = Esscher(model.inputs) if "shift" in options else Translation()
    # A step runs each of the two measures at its parameter and at minus it. The pilot takes 100.
    budget = 100 + 4 * (warmup + steps)
    for level, figures in zip(LEVELS, paper, strict=True):
        measures = sis.VaR(level), sis.ExpectedShortfall(level)
        results = [
            sis.StochasticApproximation(
                measures, budget, warmup=warmup, random_state=seed, **options
            )
            .fit(model.simulator, model.inputs)
            .estimate()
            for seed in range(repeats)
        ]
        for index, (label, measure) in enumerate(zip(("VaR", "CVaR"), measures, strict=True)):
            values = np.array([result[measure].value for result in results])
            # Example 4's loss has no variance, so neither has its crude CVaR.
            has_ratio = label == "VaR" or not isinstance(model, sis.models.NIGCall)
            ratio = reference.crude_variance(measure) / float(np.var(values, ddof=1))
            yield {
                "example": name,
                "measure": f"{label} {level:.1%}",
                "paper": f"{figures[index]:.1f}",
                "ours": f"{values.mean():.2f}",
                "reference": f"{measure.value(reference.law):.2f}",
                "paper's ratio": figures[2 + index],
                "ratio per step": ratio / steps if has_ratio else math.inf,
                "ratio per call": ratio / budget if has_ratio else math.inf,
                "best shift's ratio": reference.best_ratio(measure, tilt)
                if has_ratio
                else math.inf,
            }


def tables(quick: bool, repeats: int) -> Iterator[Table]:
    steps, repeats, reference_size = (1500, 2, 200_000) if quick else (10_000, repeats, 1_000_000)
    rows = [row for name in EXAMPLES for row in example_rows(name, steps, repeats, reference_size)]
    yield Table(f"{repeats} runs of {steps:,} steps, after a warm-up of {steps // 5:,}", rows)


if __name__ == "__main__":
    print_tables(tables, make_parser(__doc__, repeats=40))
