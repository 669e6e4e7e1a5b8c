"""A total that stands beside its business lines, and must not be added to them."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from surrogate_is.utils.checks import Floats, nearest
from surrogate_is.utils.rounding import SINGLE_PRECISION, last_place

TOTAL = (
    r"totals?|totale[ns]?|totaal|totalt|tot|sum|summe|somme|suma|summa|somma|gesamt|insgesamt"
    r"|gesamtsumme|razem|celkem|итого|всего|合計|合计|总计"
)
"""The word in the languages of the spreadsheets that users are likeliest to have."""

_FILLER = r"grand|loss(?:es)?|claims?|amount|value|costs?|lines|of|all|the|schaden|verlust"
_TOTAL_NAME = re.compile(rf"(?:{_FILLER})*(?:{TOTAL}|overall|aggregate|all)(?:{_FILLER})*")
# A round number does not show how it was rounded. Take it to hold cents, or else four digits.
_COARSEST_PLACE, _COARSEST_SHARE = 0.01, 1e-3


@lru_cache(maxsize=8)
def totals_among(names: tuple[str, ...]) -> tuple[int, ...]:
    """Which of a simulator's outputs are totals of the others.

    Names alone decide, so that every run is read alike. `loss` is the total beside two lines or
    more. Beside one, as in loss and expenses, it is a line.
    """
    words = [re.sub(r"[\W_]", "", name).casefold() for name in names]
    totals = [at for at, word in enumerate(words) if _TOTAL_NAME.fullmatch(word)]
    losses = [at for at, word in enumerate(words) if word == "loss"]
    if len(names) - len(totals) - len(losses) >= 2:
        totals += losses
    return tuple(totals) if len(totals) < len(names) else ()


def column_of(name: str, outputs: Sequence[str]) -> int | None:
    """Where a named output stands. None is their total, which is not kept beside them."""
    if name in outputs:
        return outputs.index(name)
    if 0 in totals_among((name, *outputs)) or (name == "loss" and not outputs):
        return None
    if not outputs:
        raise ValueError(
            f"A measure is of the output {name!r}, but the simulator gives one loss with no name. "
            "Have it give its outputs by name, as a dict does."
        )
    raise ValueError(f"The simulator has no output {name!r}. {nearest(name, outputs)}")


def disagreements(name: str, totals: Floats, lines: Floats) -> dict[int, str]:
    """By row, why a total is not the sum of its lines, where rounding does not explain it."""
    with np.errstate(invalid="ignore", over="ignore"):
        sums = lines.sum(axis=1)
        gaps = np.abs(totals - sums) - SINGLE_PRECISION * np.abs(lines).sum(axis=1)
    return {
        int(row): (
            f"{name!r} is {totals[row]:.12g}, but the lines beside it add up to {sums[row]:.12g}. "
            "Give every line, or the total alone. If it is a line itself, rename it"
        )
        for row in np.flatnonzero(np.isfinite(gaps) & (gaps > 0))
        if gaps[row] > _rounding([totals[row], *lines[row]])
    }


def _rounding(values: Sequence[float]) -> float:
    """The most that rounding each of `values` can add to a sum. A zero is like its neighbours."""
    places = [
        min(last_place(value), max(_COARSEST_PLACE, _COARSEST_SHARE * abs(value)))
        for value in values
        if value
    ]
    return (sum(places) + max(places) * (len(values) - len(places))) / 2
