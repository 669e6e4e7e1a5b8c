"""Which inputs and business lines drive a measure."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from surrogate_is.checks import Floats, import_extra
from surrogate_is.measures.base import SMALLEST_TAIL_PROBABILITY, Measure
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.measures.quantiles import EconomicCapital, VaR
from surrogate_is.results.display import Rows, html_table, show, text_table
from surrogate_is.results.nominal import MASSES, Nominal
from surrogate_is.results.scenarios import Scenario, find_scenarios
from surrogate_is.results.weighting import Weighting
from surrogate_is.samples.sample import Sample

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 15


class InputContribution(NamedTuple):
    """An input's mean under the measure's weighting and in general, and its share of the tail."""

    mean: float
    mean_error: float
    nominal_mean: float
    share: float
    share_error: float


class Allocation(NamedTuple):
    """A business line's part of the measure."""

    value: float
    standard_error: float


@dataclass(frozen=True, repr=False)
class Contributions:
    """What drives one measure. All errors are standard errors.

    Attributes
    ----------
    inputs : dict of InputContribution
        By name, largest share first. The share follows how far the mean square of an input's
        normal score moves under the measure's weighting, so it also catches an input that is
        harmful in both directions. The shares add up to 1, or are all 0 if no input stands out.
    lines : dict of Allocation
        The Euler allocation, which adds up to the measure. Empty without business lines, and for
        `TailProbability` and `TailExpectation`, which have none.
    scenarios : list of Scenario
        The most likely inputs at the measure's VaR level, one per separate region.
    warnings : tuple of str
    """

    measure: Measure
    inputs: dict[str, InputContribution]
    lines: dict[str, Allocation]
    scenarios: list[Scenario]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """One row per input. Needs pandas."""
        return import_extra("pandas", "to_frame").DataFrame(self.inputs.values(), list(self.inputs))

    def __repr__(self) -> str:
        tables = [f"{caption}\n{text_table(rows)}" for caption, rows in self._tables().items()]
        return "\n\n".join(tables + [textwrap.fill(f"Warning: {w}", 100) for w in self.warnings])

    def _repr_html_(self) -> str:
        tables = [html_table(rows, caption) for caption, rows in self._tables().items()]
        return "".join(tables + [f"<p><b>Warning:</b> {escape(w)}</p>" for w in self.warnings])

    def _tables(self) -> dict[str, Rows]:
        def with_error(number: float, error: float) -> str:
            return f"{show(number, error)} ± {show(error, error)}"

        shown = dict(list(self.inputs.items())[:_MOST_ROWS])
        cut = f" (the first {len(shown)} of {len(self.inputs)})" * (len(shown) < len(self.inputs))
        inputs = [["input", "share", "mean in the tail", "mean in general"]]
        for name, one in shown.items():
            share = f"{100 * one.share:.1f}% ± {100 * one.share_error:.1f}"
            general = show(one.nominal_mean, one.mean_error)
            inputs.append([name, share, with_error(one.mean, one.mean_error), general])
        tables: dict[str, Rows] = {f"What drives {self.measure!r}{cut}": inputs}
        if self.lines:
            lines = [[name, with_error(*one)] for name, one in self.lines.items()]
            tables["Euler allocation"] = [["line", "part of the measure"], *lines]
        if self.scenarios:
            header = ["input", *(f"{one.probability:.0%} of cases" for one in self.scenarios)]
            rows = [
                [name, *(f"{one.inputs[name]:.4g}" for one in self.scenarios)] for name in shown
            ]
            tables["Most likely scenarios at the VaR level"] = [header, *rows]
        return tables


def explain(measure: Measure, sample: Sample, nominal: Nominal, tail: str) -> Contributions:
    """The contributions to `measure` of a sample whose losses are on the simulator's own scale."""
    sign, upper = (1, measure) if tail == "upper" else (-1, measure.mirrored()[0])
    sample, doubts = sample.facing(tail), []
    if failed := int(np.isnan(sample.losses).sum()):
        sample = sample.with_failures_at(float(np.nanmax(sample.losses)))
        doubts.append(
            f"Failed runs ({failed:,}) count as the worst run seen, and the errors here do not "
            "allow for what they really were."
        )
    parts = upper.parts if isinstance(upper, EconomicCapital) else (upper,)
    weightings = [Weighting.of(part, sample) for part in parts]
    if (runs := 1 / (weightings[0].shares @ weightings[0].shares)) < 8:
        doubts.append(f"These figures rest on only about {runs:.0f} runs. Raise the budget.")
    lines = _allocate(sample, weightings, sign) if isinstance(parts[0], DistortionMeasure) else {}
    depth = float(np.clip(upper.depth(sample.law), SMALLEST_TAIL_PROBABILITY, 0.5))
    # A measure that centres on the body of the law has no tail scenario.
    level_shares = Weighting.of(VaR(1 - depth), sample).shares if depth < 0.5 else None
    scenarios = [] if level_shares is None else find_scenarios(sample, level_shares, nominal)
    return Contributions(
        measure, _by_input(weightings[0], nominal), lines, scenarios, tuple(doubts)
    )


def _by_input(weighting: Weighting, nominal: Nominal) -> dict[str, InputContribution]:
    sample = weighting.sample
    means, *linearised = weighting.means(sample.inputs)
    usual = MASSES @ nominal.scores(nominal.quantiles) ** 2
    excess, slopes, scores = weighting.means(nominal.scores(sample.inputs) ** 2 - usual)
    noise = weighting.errors(slopes, scores)
    # Taking out the noise keeps many idle inputs from adding up to a share.
    sizes = np.sqrt((excess**2 - noise**2).clip(min=0))
    shares: Floats = np.zeros(len(sizes))
    share_errors: Floats = np.zeros(len(sizes))
    if (np.abs(excess) > 3 * noise).any():
        shares, signs = sizes / sizes.sum(), np.sign(excess) * (sizes > 0)

        def of_shares(terms: Floats) -> Floats:
            """The delta method for a ratio to the total."""
            return (
                np.sign(excess) * terms - np.multiply.outer(terms @ signs, shares)
            ) / sizes.sum()

        share_errors = weighting.errors(of_shares(slopes), of_shares(scores))
    table = np.column_stack(
        [means, weighting.errors(*linearised), nominal.means, shares, share_errors]
    )
    order = np.argsort(-shares, kind="stable")
    return {sample.names[at]: InputContribution(*table[at].tolist()) for at in order}


def _allocate(sample: Sample, weightings: list[Weighting], sign: int) -> dict[str, Allocation]:
    """The lines' means under the first weighting, less those under a second if there is one."""
    if not sample.lines:
        return {}
    columns = sign * np.column_stack(list(sample.lines.values()))
    failed = ~np.isfinite(columns).all(axis=1)
    columns[failed] = columns[np.where(failed, -np.inf, sample.losses).argmax()]
    values, variances = np.zeros((2, columns.shape[1]))
    for direction, weighting in zip((sign, -sign), weightings, strict=False):
        means, *linearised = weighting.means(columns)
        values += direction * means
        variances += weighting.errors(*linearised) ** 2
    allocations = map(Allocation, values.tolist(), np.sqrt(variances).tolist())
    return dict(zip(sample.lines, allocations, strict=True))
