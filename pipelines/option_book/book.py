"""A dealer's book of American and barrier options on three shares, priced by QuantLib.

The positions and the market are illustrative. A scenario is an instant move in each share's log
price, in the log of its implied volatility, and in the interest rate.
"""

from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

TODAY = ql.Date(2, 1, 2025)
RATE, SPOT = 0.03, 100.0
# Each share's implied volatility and dividend yield.
SHARES = {"bank": (0.28, 0.04), "energy": (0.33, 0.03), "tech": (0.40, 0.0)}
FACTORS = [*SHARES, *(f"{share}_vol" for share in SHARES), "rate"]
# The moves from which a risk system takes its sensitivities: 1%, and ten basis points.
BUMPS = np.array([0.01] * (len(FACTORS) - 1) + [0.001])


class Position(NamedTuple):
    """Options sold have a negative `quantity`. One without a barrier is American."""

    share: str
    quantity: int
    kind: int
    strike: float
    days: int
    barrier_kind: int | None = None
    barrier: float = 0.0


PUT, CALL = ql.Option.Put, ql.Option.Call
BOOK = [
    Position("bank", -9000, PUT, 95, 180),
    Position("bank", -4000, CALL, 108, 90),
    Position("bank", 12000, PUT, 100, 120, ql.Barrier.DownOut, 82),
    Position("bank", 5000, CALL, 100, 180, ql.Barrier.UpOut, 125),
    Position("energy", 5000, PUT, 100, 270),
    Position("energy", -6000, CALL, 110, 60),
    Position("energy", -10000, PUT, 100, 90, ql.Barrier.DownIn, 85),
    Position("energy", 4000, CALL, 95, 180, ql.Barrier.DownOut, 88),
    Position("tech", -5000, PUT, 85, 45),
    Position("tech", 3000, CALL, 100, 360),
    Position("tech", -7000, CALL, 105, 90, ql.Barrier.UpIn, 120),
    Position("tech", 8000, PUT, 105, 60, ql.Barrier.DownOut, 80),
]


def loss(**moves: float) -> float:
    """The fall in the book's value in one scenario, with every option priced again."""
    return _value_today() - value(moves)


def delta_gamma(moves: np.ndarray) -> np.ndarray:
    """The loss to second order, for rows of moves in the order of `FACTORS`."""
    delta, gamma = _sensitivities()
    return -(moves @ delta + (moves @ gamma * moves).sum(axis=1) / 2)


def value(moves: dict[str, float]) -> float:
    """The book's value after `moves`, which has each of `FACTORS`."""
    quotes, options = _market()
    quotes["rate"].setValue(RATE + moves["rate"])
    for share, (volatility, _) in SHARES.items():
        quotes[share].setValue(SPOT * np.exp(moves[share]))
        quotes[f"{share}_vol"].setValue(volatility * np.exp(moves[f"{share}_vol"]))
    total = 0.0
    for position, (untouched, touched) in zip(BOOK, options, strict=True):
        option = touched if _is_touched(position, quotes[position.share].value()) else untouched
        total += 0.0 if option is None else position.quantity * option.NPV()
    return total


def _is_touched(position: Position, spot: float) -> bool:
    if position.barrier_kind in (ql.Barrier.DownIn, ql.Barrier.DownOut):
        return spot <= position.barrier
    return position.barrier_kind is not None and spot >= position.barrier


@cache
def _market() -> tuple[dict[str, Any], list[tuple[Any, Any]]]:
    """The quotes that a scenario moves, and the options that follow them.

    QuantLib's objects cannot be pickled, so each worker builds its own.
    """
    ql.Settings.instance().evaluationDate = TODAY
    quotes, days = {factor: ql.SimpleQuote() for factor in FACTORS}, ql.Actual365Fixed()
    handles = {factor: ql.QuoteHandle(quote) for factor, quote in quotes.items()}
    processes = {
        share: ql.BlackScholesMertonProcess(
            handles[share],
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, dividends, days)),
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, handles["rate"], days)),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(TODAY, ql.NullCalendar(), handles[f"{share}_vol"], days)
            ),
        )
        for share, (_, dividends) in SHARES.items()
    }
    return quotes, [_options(position, processes[position.share]) for position in BOOK]


def _options(position: Position, process: Any) -> tuple[Any, Any]:
    """The option, and the one that it becomes at its barrier, if any."""
    payoff, expiry = ql.PlainVanillaPayoff(position.kind, position.strike), TODAY + position.days
    if position.barrier_kind is None:
        american = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, expiry))
        american.setPricingEngine(ql.BaroneAdesiWhaleyApproximationEngine(process))
        return american, None
    exercise = ql.EuropeanExercise(expiry)
    barrier = ql.BarrierOption(position.barrier_kind, position.barrier, 0.0, payoff, exercise)
    barrier.setPricingEngine(ql.AnalyticBarrierEngine(process))
    if position.barrier_kind in (ql.Barrier.DownOut, ql.Barrier.UpOut):
        return barrier, None
    european = ql.VanillaOption(payoff, exercise)
    european.setPricingEngine(ql.AnalyticEuropeanEngine(process))
    return barrier, european


@cache
def _value_today() -> float:
    return value(dict.fromkeys(FACTORS, 0.0))


@cache
def _sensitivities() -> tuple[np.ndarray, np.ndarray]:
    """The value's first and second derivatives, cross terms included, by central differences."""

    def at(moves: np.ndarray) -> float:
        return value(dict(zip(FACTORS, moves, strict=True)))

    steps = np.diag(BUMPS)
    delta = np.array([at(step) - at(-step) for step in steps]) / (2 * BUMPS)
    gamma = [at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a, b in product(steps, steps)]
    return delta, np.reshape(gamma, steps.shape) / (4 * np.outer(BUMPS, BUMPS))
