"""Numbers and tables, as text and as HTML."""

import html
import math
from collections.abc import Iterable, Sequence

Rows = Sequence[Sequence[str]]

# A page may break a longer word anywhere, or one name could push a table off the paper.
_LONGEST_WORD = 28


def show(number: float, error: float) -> str:
    """`number` to the second digit of its standard error."""
    if math.isnan(number):
        return "unknown"
    if error == math.inf:
        return f"{number:.4g}"
    if not (error > 0 and 0 < abs(number) < math.inf):
        return f"{number:.8g}"
    magnitude = math.floor(math.log10(max(abs(number), error)))
    decimals = 1 - math.floor(math.log10(error))
    if -4 <= magnitude < 9 and decimals <= 12:
        return f"{number:.{max(decimals, 0)}f}"
    return f"{number:.{min(max(magnitude + decimals, 1), 15)}e}"


def percent(share: float) -> str:
    """A level or a confidence, with all of its digits: 99.5%."""
    return f"{100 * share:.10g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def aligned_figures(values: Iterable[float], digits: int) -> list[str]:
    """A column of numbers, to the decimals that give a typical one so many `digits`."""
    values = [float(value) + 0.0 for value in values]
    sizes = sorted(abs(value) for value in values if value and math.isfinite(value)) or [1.0]
    if sizes[-1] < 1e12 and all(value.is_integer() or math.isinf(value) for value in values):
        return [f"{value:.0f}" for value in values]
    typical = sizes[len(sizes) // 2]
    if typical < 1e-4 or sizes[-1] >= 1e12:
        return [f"{value:.{digits - 1}e}" for value in values]
    decimals = max(digits - 1 - math.floor(math.log10(typical)), 0)
    return [f"{value:.{decimals}f}" for value in values]


def text_table(rows: Rows) -> str:
    """Align the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def html_table(rows: Rows, caption: str = "") -> str:
    """The first row is the header. All text is escaped."""

    def cell(tag: str, text: str) -> str:
        is_long = max(map(len, text.split()), default=0) > _LONGEST_WORD
        start = f'{tag} class="long"' if is_long else tag
        return f"<{start}>{html.escape(text)}</{tag}>"

    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(cell(tag, text) for text in cells)}</tr>"

    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    body = "".join(line("td", cells) for cells in rows[1:])
    return f"<table>{title}<thead>{line('th', rows[0])}</thead><tbody>{body}</tbody></table>"
