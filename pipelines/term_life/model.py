"""lifelib's BasicTerm_M under shocks to its assumptions."""

from functools import cache
from pathlib import Path
from typing import Any

import lifelib
import modelx


@cache
def _book() -> tuple[Any, Any, Any, float]:
    """The projection, its base mortality and rates, and its base value.

    The model cannot be pickled, so each worker loads its own.
    """
    model = modelx.read_model(Path(lifelib.__file__).parent / "libraries/basiclife/BasicTerm_M")
    book = model.Projection
    value = float(book.pv_net_cf().sum())
    # Policies are already sold: left as a formula, the premium would follow the shocks.
    book.sold_premium = book.premium_pp()
    book.premium_pp.formula = "lambda: sold_premium"
    book.lapse_factor = book.expense_factor = 1.0
    for name, factor in (("lapse_rate", "lapse_factor"), ("expense_maint", "expense_factor")):
        cells = book.cells[name]
        cells.copy(book, f"base_{name}")
        arguments = ", ".join(cells.parameters)
        cells.formula = f"lambda {arguments}: {factor} * base_{name}({arguments})"
    return book, book.mort_table.copy(), book.disc_rate_ann.copy(), value


def loss(mortality: float, lapse: float, expense: float, rate: float) -> float:
    """The fall in the present value of the book's net cash flows."""
    book, base_mortality, base_rates, base_value = _book()
    book.mort_table = (mortality * base_mortality).clip(upper=1)
    book.disc_rate_ann = base_rates + rate
    book.lapse_factor, book.expense_factor = lapse, expense
    return base_value - float(book.pv_net_cf().sum())
