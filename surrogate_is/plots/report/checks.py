"""Figures by which a validator checks the method."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from surrogate_is import plots
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.plots.report.markup import figure, paragraph
from surrogate_is.results import Result

# With only the pivots and one more round, a chart would show just that the first were rough.
_FEWEST_STAGES = 3


def checks(estimator: Any, result: Result) -> str:
    if not hasattr(result, "sample") or result.sample.is_census:
        return ""
    figures = "".join([*_of_the_runs(result), *_of_the_surrogate(estimator)])
    remark = "A triangle at a chart's edge points to a value beyond it."
    return figures + paragraph(remark, "remark")


def _of_the_runs(result: Result) -> Iterator[str]:
    if result._nominal is not None and result._context.method != "CrudeMonteCarlo":
        caption = "Runs are moved towards the tail, and weighted to undo it."
        yield figure(caption, partial(plots.proposal, result))
    yield figure("No lone run in the tail should be heavy.", partial(plots.weights, result))
    for measure in result:
        if len(result._reading(measure)[1].stages) >= _FEWEST_STAGES:
            caption = "Later values should mostly lie inside earlier intervals."
            yield figure(caption, partial(plots.convergence, result, measure))
    plain = dict.fromkeys(measure.split(result.tail)[0] for measure in result)
    if distortions := [measure for measure in plain if isinstance(measure, DistortionMeasure)]:
        yield figure(
            "The weight that each measure puts on the worst outcomes.",
            lambda ax: [plots.distortion(measure, ax=ax) for measure in distortions],
        )


def _of_the_surrogate(estimator: Any) -> Iterator[str]:
    if not hasattr(estimator, "surrogate_"):
        return
    yield figure(
        "The surrogate, fitted again from the stored runs, on runs that it had not seen. Its "
        "errors cost precision and add no bias.",
        partial(plots.held_out, estimator),
    )
    caption = "Held-out errors in the tail, in normal scores. Grey ones were dropped early."
    yield figure(caption, partial(plots.leaderboard, estimator))
    if hasattr(estimator, "proposal_"):
        yield figure(
            "One line per independent group of chains. Lines several units apart mean that part "
            "of the tail was hard to reach.",
            partial(plots.chains, estimator),
        )
