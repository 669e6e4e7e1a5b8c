"""The outcome of a run: every measure's estimate, and the sample behind them."""

import html
import json
import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from surrogate_is.checks import import_extra
from surrogate_is.measures.base import Measure, check_measure
from surrogate_is.results.contributions import Contributions, explain
from surrogate_is.results.display import html_table, text_table
from surrogate_is.results.estimate import Estimate, format_estimate
from surrogate_is.results.evaluation import announce, estimate_from
from surrogate_is.results.nominal import Nominal
from surrogate_is.results.summing import describe_sum, doubts_about_sum
from surrogate_is.samples.sample import Sample

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("value", "standard_error", "low", "high")


class Result(Mapping[Measure, Estimate]):
    """Estimates by measure: `result[VaR(0.995)]`. Estimators make results; users read them.

    Attributes
    ----------
    n_calls : int
        Simulator calls spent, pivots included.
    warnings : list of str
        Reasons to doubt the estimates, each with what to do.
    sample : Sample
        The runs behind the estimates: `.inputs`, `.losses` and `.weights`.
    confidence : float
    tail : str
    """

    def __init__(
        self,
        estimates: Iterable[Estimate],
        sample: Sample | None,
        *,
        n_calls: int,
        confidence: float,
        tail: str,
        warnings: Iterable[str] = (),
    ) -> None:
        self._estimates = {estimate.measure: estimate for estimate in estimates}
        self._sample = sample
        self._nominal: Nominal | None = None
        self._summed = () if sample is None else tuple(sample.lines)
        self.n_calls = n_calls
        self.confidence = confidence
        self.tail = tail
        own = (doubt for estimate in self._estimates.values() for doubt in estimate.warnings)
        of_sum = () if sample is None else doubts_about_sum(sample.lines)
        self.warnings = list(dict.fromkeys([*warnings, *of_sum, *own]))

    @property
    def sample(self) -> Sample:
        if self._sample is None:
            raise AttributeError(
                "This estimator keeps no sample of its runs. SurrogateIS and CrudeMonteCarlo do."
            )
        return self._sample

    def __getitem__(self, measure: Measure) -> Estimate:
        if measure not in self._estimates:
            raise KeyError(
                f"{measure!r} is not among this result's measures, {list(self)}. "
                "result.evaluate(measure) estimates another one from the same runs."
            )
        return self._estimates[measure]

    def __iter__(self) -> Iterator[Measure]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def evaluate(self, measure: Measure) -> Estimate:
        """Estimate another measure from the same runs, with no simulator calls.

        The runs were placed for the original measures, so expect a wider interval than a run of
        its own would give.
        """
        if check_measure("measure", measure) in self:
            return self[measure]
        estimate = estimate_from(measure, self.sample, self.confidence, self.tail)
        announce(estimate.warnings)
        return estimate

    def contributions(self, measure: Measure) -> Contributions:
        """Which inputs and business lines drive a measure, and its most likely scenarios."""
        nominal = self._nominal_inputs()
        return explain(check_measure("measure", measure), self.sample, nominal, self.tail)

    def to_frame(self) -> "pd.DataFrame":
        """One row per measure, indexed by its name. Needs pandas."""
        return import_extra("pandas", "to_frame").DataFrame(self._records()).set_index("measure")

    def to_json(self) -> str:
        """The calls, warnings and estimates as JSON, with null for an unbounded end.

        Where the loss is a sum of several outputs, `summed` names them.
        """
        estimates = [
            record | {key: None for key in _COLUMNS if not math.isfinite(record[key])}
            for record in self._records()
        ]
        fields = {"n_calls": self.n_calls, "warnings": self.warnings, "estimates": estimates}
        return json.dumps(fields | ({"summed": self._summed} if len(self._summed) > 1 else {}))

    def __repr__(self) -> str:
        doubts = [
            textwrap.fill(f"Warning: {doubt}", 100, subsequent_indent="  ")
            for doubt in self.warnings
        ]
        return "\n".join([text_table(self._rows()), self._caption(), *doubts])

    def _repr_html_(self) -> str:
        doubts = "".join(f"<p><b>Warning:</b> {html.escape(doubt)}</p>" for doubt in self.warnings)
        return html_table(self._rows(), self._caption()) + doubts

    def _nominal_inputs(self) -> Nominal:
        if self._nominal is None:
            raise ValueError(
                "This estimator keeps no record of its runs' inputs. SurrogateIS, AdaptiveIS and "
                "CrudeMonteCarlo do."
            )
        return self._nominal

    def _records(self) -> list[dict[str, Any]]:
        return [
            {"measure": repr(measure)} | {key: getattr(estimate, key) for key in _COLUMNS}
            for measure, estimate in self.items()
        ]

    def _rows(self) -> list[Sequence[str]]:
        header = ("measure", "value", "std. error", f"{100 * self.confidence:g}% interval")
        return [header, *map(format_estimate, self.values())]

    def _caption(self) -> str:
        calls = f"{self.n_calls:,} simulator calls" + (", lower tail" * (self.tail == "lower"))
        return f"{calls}; {describe_sum(self._summed)}" if len(self._summed) > 1 else calls


def add_context(result: Result, nominal: Callable[[], Nominal], outputs: Sequence[str]) -> None:
    """Give a result what a method does not know: the inputs' laws, and the outputs' names.

    The laws are kept as a table, so that a result can be pickled whatever its inputs are made of.
    """
    result._nominal = None if result._sample is None else nominal()
    result._summed = tuple(outputs)
