"""What the pipelines share: scores over repeated runs, tables, and the command line."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

import surrogate_is as sis


class Table(NamedTuple):
    """Rows of cells by column name. Floats are shown to `digits` significant digits."""

    title: str
    rows: list[dict[str, object]]
    digits: int = 3

    def __str__(self) -> str:
        header = list(self.rows[0])
        lines = [header, ["---"] * len(header)]
        lines += [[self._show(row[column]) for column in header] for row in self.rows]
        return "\n".join([self.title, "", *(f"| {' | '.join(line)} |" for line in lines), ""])

    def _show(self, cell: object) -> str:
        if not isinstance(cell, float):
            return "" if cell is None else str(cell)
        return (
            f"{cell:,.0f}"
            if 10**self.digits <= abs(cell) + 0.5 < 1e6
            else f"{cell:.{self.digits}g}"
        )


class Score(NamedTuple):
    """How repeated estimates fare against the truth. Errors and widths are relative to it."""

    error: float
    coverage: float
    half_width: float

    @classmethod
    def of(cls, estimates: Sequence[sis.Estimate], truth: float) -> "Score":
        values, lows, highs = np.array([(e.value, e.low, e.high) for e in estimates]).T
        return cls(
            float(np.sqrt(np.mean((values / truth - 1) ** 2))),
            float(np.mean((lows <= truth) & (truth <= highs))),
            float(np.mean(highs - lows) / 2 / abs(truth)),
        )


def make_parser(description: str | None, repeats: int) -> argparse.ArgumentParser:
    """The options that every pipeline has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a rough run of a few seconds")
    parser.add_argument("--repeats", type=int, default=repeats, help="independent runs per figure")
    return parser


def print_tables(tables: Callable[..., Iterable[Table]], parser: argparse.ArgumentParser) -> None:
    """Call `tables` with the command line's options, and print each as it is done."""
    with warnings.catch_warnings():
        # Some rows are there to show a method failing.
        warnings.simplefilter("ignore", sis.RiskWarning)
        for table in tables(**vars(parser.parse_args())):
            print(table, flush=True)
