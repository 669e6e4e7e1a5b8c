"""One self-contained HTML page that explains a study to a validator."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from html import escape
from typing import Any

from surrogate_is import plots
from surrogate_is.checks import import_extra
from surrogate_is.estimators.base import Estimator
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.plots.style import SIZE
from surrogate_is.results import Result
from surrogate_is.results.display import html_table
from surrogate_is.results.precision import crude_runs

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; margin: 2em auto;
       max-width: 62em; padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
caption { text-align: left; color: #555; white-space: nowrap }
th, td { padding: .25em .8em; border-bottom: 1px solid #e3e3e3; text-align: right }
td + td { white-space: nowrap }
.facts td + td { white-space: normal }
h1, p, pre, .facts td { overflow-wrap: anywhere }
.figures > div { overflow-x: auto; font-size: .9em }
th:first-child, td:first-child, .facts th, .facts td { text-align: left }
pre { background: #f5f5f5; padding: .8em; white-space: pre-wrap }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24em, 100%), 1fr));
           gap: 1.5em }
figure { margin: 0; break-inside: avoid } img { width: 100% }
figcaption { color: #555; font-size: .9em }
.warning { background: #fff4e5; border-left: 4px solid #d55e00; padding: .6em 1em }
"""
_MOST_FAILURES = 100


def render_report(
    title: str,
    progress: str,
    estimator: Estimator,
    result: Result,
    *,
    failures: Sequence[tuple[str, str]],
    facts: Mapping[str, str],
    study_text: str,
    what_ifs: Mapping[str, Result] | None = None,
) -> str:
    """The page. `failures` pairs each failed run's description with what went wrong."""
    failed = [f"<p>{escape(run)}</p><pre>{escape(why)}</pre>" for run, why in failures]
    if len(failed) > _MOST_FAILURES:
        failed[_MOST_FAILURES:] = [
            f"<p>And {len(failed) - _MOST_FAILURES:,} more, in the store.</p>"
        ]
    sections = {
        "Estimates": html_table(result._rows(), result._caption()),
        "Warnings": "".join(f'<p class="warning">{escape(one)}</p>' for one in result.warnings),
        "Precision": _precision(result),
    }
    if hasattr(result, "sample"):
        sections["The tail"] = _figures(_tail_figures(result))
        sections["What drives it"] = "".join(_drivers(result, measure) for measure in result)
        sections["How the runs were chosen"] = _figures(_method_figures(estimator, result))
    for name, other in (what_ifs or {}).items():
        sections["Estimates"] += f"<h3>What if: {escape(name)}</h3>{other._repr_html_()}"
    sections["Failed runs"] = "".join(failed)
    table = html_table([("item", "value"), *facts.items()])
    sections["To reproduce"] = f'<div class="facts">{table}</div><pre>{escape(study_text)}</pre>'
    body = "\n".join(
        f"<h2>{name}</h2>\n{text or '<p>None.</p>'}" for name, text in sections.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1><p>{escape(progress)}</p>
{body}
</body></html>
"""


def _precision(result: Result) -> str:
    rows = [("measure", "crude runs for the same precision", "more runs to halve the interval")]
    for measure, estimate in result.items():
        crude = math.nan
        if hasattr(result, "sample"):
            crude = crude_runs(estimate, result.sample, result.tail)
        is_bounded = 0 < estimate.high - estimate.low < math.inf
        rows.append(
            (
                repr(measure),
                "cannot be told" if math.isnan(crude) else f"about {float(f'{crude:.2g}'):,.0f}",
                f"about {3 * result.n_calls:,}" if is_bounded else "cannot be told",
            )
        )
    return html_table(rows) + (
        "<p>The first figure is the variance that one crude run would have, over the square of the "
        "standard error. The second follows the square-root law: four times the runs in all. It "
        "takes fewer if the surrogate goes on improving.</p>"
    )


def _drivers(result: Result, measure: Any) -> str:
    try:
        tables = result.contributions(measure)._repr_html_()
    except ValueError as error:
        return f"<h3>{escape(repr(measure))}</h3><p>{escape(str(error))}</p>"
    figure = _figure("The inputs' shares.", partial(plots.contributions, result, measure))
    return f'<h3>{escape(repr(measure))}</h3><div class="figures"><div>{tables}</div>{figure}</div>'


def _tail_figures(result: Result) -> dict[str, Callable[..., Any]]:
    figures: dict[str, Callable[..., Any]] = {
        "The probability of an outcome worse than each value.": partial(plots.exceedance, result)
    }
    if distortions := [measure for measure in result if isinstance(measure, DistortionMeasure)]:
        figures["The weight that each measure puts on the worst outcomes."] = lambda ax: [
            plots.distortion(measure, ax=ax) for measure in distortions
        ]
    for measure in result:
        caption = (
            f"{measure!r} after each round. A triangle marks an interval that runs off the chart."
        )
        figures[caption] = partial(plots.convergence, result, measure)
    return figures


def _method_figures(estimator: Any, result: Result) -> dict[str, Callable[..., Any]]:
    figures: dict[str, Callable[..., Any]] = {
        "Runs are moved towards the tail, and weighted to undo it.": partial(
            plots.proposal, result
        ),
        "The weights. Runs that only taught the surrogate have none.": partial(
            plots.weights, result
        ),
    }
    if hasattr(estimator, "surrogate_"):
        figures |= {
            "The surrogate, fitted again from the stored runs. Random runs correct it, so "
            "its errors cost precision and add no bias.": partial(plots.held_out, estimator),
            "Held-out errors in the tail, in normal scores.": partial(plots.leaderboard, estimator),
            "One line per independent group of chains. Lines several units apart mean that part "
            "of the tail was hard to reach.": partial(plots.chains, estimator),
        }
    return figures


def _figures(figures: Mapping[str, Callable[..., Any]]) -> str:
    return f'<div class="figures">{"".join(map(_figure, figures, figures.values()))}</div>'


def _figure(caption: str, draw: Callable[..., Any]) -> str:
    figure = import_extra("matplotlib.figure", "The report").Figure(SIZE, layout="constrained")
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A glyph that the font lacks or an empty logarithmic axis spoils one figure, not the page.
        warnings.simplefilter("ignore", UserWarning)
        draw(ax=figure.subplots())
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    text = escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'
