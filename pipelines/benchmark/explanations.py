"""The errors of `contributions`, with and without surrogates, and how often they are covered."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import surrogate_is as sis
from pipelines.benchmark.laws import Array
from pipelines.benchmark.problems import STRIKES, normals
from pipelines.benchmark.scoring import add_run_options, repeat
from pipelines.tables import Table, make_parser, print_tables
from surrogate_is.measures.base import Measure

MEASURES = sis.VaR(0.995), sis.ExpectedShortfall(0.99), sis.EconomicCapital(0.995)
LABELS = "VaR 99.5%", "ES 99%", "capital 99.5%"
# The truths come from independent Sobol sequences, of 17 million points in all. The worst 2% are
# kept. Their own error is not always negligible, so the coverage allows for it.
_SEQUENCES, _BLOCKS, _BLOCK, _KEPT = 8, 8, 2**18, 0.02
# In normal scores. It shifts a mean by a two-thousandth of its curvature.
_BAND = 0.03
_INSURER = sis.models.AssetLiabilityModel()


class Book(NamedTuple):
    """Inputs, and a loss by lines."""

    inputs: sis.Inputs
    lines: Callable[[Array], dict[str, Array]]


def insurer(x: Array) -> dict[str, Array]:
    """The model's loss, as that on equity, that on claims, and the rest."""
    model, discount = _INSURER, np.exp(-_INSURER.rate)
    equity = -discount * model.assets * model.equity_share * np.expm1(x[:, 0])
    claims = discount * x[:, 2] * x[:, 3]
    return {"equity": equity, "claims": claims, "rest": model._loss(x) - equity - claims}


def two_inputs(x: Array) -> dict[str, Array]:
    return {"first": x[:, 0] * (1 + 0.15 * x[:, 1]), "second": 0.8 * x[:, 1]}


def options(x: Array) -> dict[str, Array]:
    """Strangles on six correlated prices, on three desks."""
    payoffs = (np.abs(x) - STRIKES).clip(min=0)
    return {f"desk {at + 1}": payoffs[:, at::3].sum(axis=1) for at in range(3)}


def rough(x: Array) -> dict[str, Array]:
    """A maximum, a kink, a jump, and ripples that are too fine to learn."""
    a, b, c, d, e = x.T
    return {
        "first": np.maximum(a, b) + 0.4 * np.sin(5 * a + 7 * c),
        "second": np.abs(c) + (d > 1),
        "third": np.exp(0.4 * e) + 0.3 * np.sin(40 * b),
    }


BOOKS = {
    "insurer": Book(_INSURER.inputs, insurer),
    "two_inputs": Book(sis.Inputs(normals(2)), two_inputs),
    "options": Book(sis.Inputs(normals(6), 0.7 * np.eye(6) + 0.3), options),
    "rough": Book(sis.Inputs(normals(5)), rough),
}


def truths(book: Book, blocks: int, seed: int) -> tuple[Array, Array]:
    """By measure, the inputs' means and shares and then the allocation. And each figure's unit.

    The unit of a mean is the input's deviation, and that of an allocation is the measure.
    """
    sequence, n = stats.qmc.Sobol(book.inputs.dimension, rng=seed), blocks * _BLOCK
    kept, usual, cut, scores = [], 0.0, None, None
    for _ in range(blocks):
        x = book.inputs.transform(special.ndtri(sequence.random(_BLOCK) + 2.0**-31))
        lines = np.column_stack(list(book.lines(x).values()))
        cut = cut or np.quantile(lines.sum(axis=1), 1 - _KEPT)
        scores = scores or [_normal_scores(column) for column in x.T]
        kept.append(np.hstack([x, lines])[lines.sum(axis=1) > cut])
        usual += lines.mean(axis=0) / blocks
    x, lines = np.split(np.vstack(kept), [x.shape[1]], axis=1)
    moves = np.column_stack([move(column) for move, column in zip(scores, x.T, strict=True)])
    tails = (stats.rankdata(-lines.sum(axis=1)) - 0.5) / n
    ranks, level = -special.ndtri(tails), special.ndtri(MEASURES[0].level)
    near = stats.norm.pdf(ranks, level, _BAND) / stats.norm.pdf(ranks)
    figures, units, deviations = [], [], book.inputs.sample(_BLOCK, 0).std(axis=0)
    for weights, centre in ((near, 0), (tails < 1 - MEASURES[1].level, 0), (near, usual)):
        means, sizes, parts = (np.average(one, 0, weights) for one in (x, moves, lines - centre))
        figures.append(np.r_[means, np.abs(sizes) / np.abs(sizes).sum(), parts])
        units.append(np.r_[deviations, np.ones(len(sizes)), np.full(len(parts), parts.sum())])
    return np.array(figures), np.array(units)


def _normal_scores(column: Array) -> Callable[[Array], Array]:
    """From values to their squared normal scores less the usual, by a sample of one input."""
    ordered = np.sort(column)
    values, atom = np.unique(ordered, return_inverse=True)
    grid = special.ndtri((np.arange(len(column)) + 0.5) / len(column))
    scores = np.bincount(atom, grid) / np.bincount(atom)
    return lambda x: np.interp(x, values, scores) ** 2 - np.mean(scores[atom] ** 2)


def figures(book: Book, budget: int, seed: int) -> Array:
    """Of shape (without and with surrogates, measures, figures, value and standard error)."""
    estimator = sis.SurrogateIS(MEASURES, budget, random_state=seed)
    result = estimator.fit(book.lines, book.inputs).estimate()
    runs_alone = copy.copy(result)
    runs_alone._predicted = {}

    def of(found: sis.Result, measure: Measure) -> list[tuple[float, float]]:
        drivers = found.contributions(measure)
        inputs = [drivers.inputs[name] for name in book.inputs.names]
        return [*(one[:2] for one in inputs), *(one[3:] for one in inputs), *drivers.lines.values()]

    return np.array([[of(one, measure) for measure in MEASURES] for one in (runs_alone, result)])


def rows_of(name: str, budget: int, seeds: range, jobs: int, blocks: int) -> Iterator[dict]:
    book, d = BOOKS[name], len(BOOKS[name].inputs.names)
    references = np.array([truths(book, blocks, seed) for seed in range(_SEQUENCES)])
    truth, units = references.mean(axis=0)
    warning = 100 * stats.sem(references[:, 0]) / units
    values, errors = np.moveaxis(repeat(figures, book, budget, seeds, jobs)[0], -1, 0)
    misses, errors = 100 * (values - truth) / units, 100 * errors / units
    kinds = {"means": slice(d), "shares": slice(d, 2 * d), "allocation": slice(2 * d, None)}
    for at, label in enumerate(LABELS):
        # Capital has the inputs' figures of its VaR.
        for kind in ["allocation"] if isinstance(MEASURES[at], sis.EconomicCapital) else kinds:
            miss, error = misses[:, :, at, kinds[kind]], errors[:, :, at, kinds[kind]]
            holds = np.abs(miss[:, 1]) < 1.96 * np.hypot(error[:, 1], warning[at, kinds[kind]])
            before, after = np.sqrt(np.mean(miss**2, axis=(0, 2))).tolist()
            yield {
                "problem": name,
                "measure": label,
                "figures": kind,
                "runs alone": before,
                "with surrogates": after,
                "std. error": float(np.sqrt(np.mean(error[:, 1] ** 2))),
                "truth's error": float(np.sqrt(np.mean(warning[at, kinds[kind]] ** 2))),
                "95% coverage": f"{holds.mean():.0%}",
            }


def tables(
    quick: bool, repeats: int, first_seed: int, jobs: int, problems: list[str], budget: int
) -> Iterator[Table]:
    blocks = _BLOCKS
    if quick:
        repeats, problems, budget, blocks = 1, ["two_inputs"], 50, 1
    seeds = range(first_seed, first_seed + repeats)
    rows = [row for name in problems for row in rows_of(name, budget, seeds, jobs, blocks)]
    yield Table(
        f"RMSE after {budget:,} calls, {repeats} runs each: of means in per cent of the input's "
        "deviation, of shares in points, and of allocations in per cent of the measure",
        rows,
        digits=2,
    )


if __name__ == "__main__":
    parser = add_run_options(make_parser(__doc__, repeats=40), BOOKS)
    parser.add_argument("--budget", type=int, default=300, help="simulator calls of each run")
    parser.set_defaults(problems=list(BOOKS))
    print_tables(tables, parser)
