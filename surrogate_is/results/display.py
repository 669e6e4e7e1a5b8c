"""Numbers and tables, as text and as HTML."""

import html
import math
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


def show(number: float, error: float) -> str:
    """`number` to the second digit of its standard error."""
    if not (0 < error < math.inf and 0 < abs(number) < math.inf):
        return f"{number:.8g}"
    magnitude = math.floor(math.log10(max(abs(number), error)))
    decimals = 1 - math.floor(math.log10(error))
    if -4 <= magnitude < 9 and decimals <= 12:
        return f"{number:.{max(decimals, 0)}f}"
    return f"{number:.{min(max(magnitude + decimals, 1), 15)}e}"


def text_table(rows: Rows) -> str:
    """Align the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def html_table(rows: Rows, caption: str = "") -> str:
    """The first row is the header. All text is escaped."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    body = "".join(line("td", cells) for cells in rows[1:])
    return f"<table>{title}<thead>{line('th', rows[0])}</thead><tbody>{body}</tbody></table>"
