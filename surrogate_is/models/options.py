"""The option books of Bardou, Frikha and Pagès."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import signal, stats

from surrogate_is.inputs import Inputs
from surrogate_is.models.base import Model, check_between
from surrogate_is.utils.checks import Floats, check_count, check_number, check_positive


@dataclass(frozen=True, kw_only=True)
class OptionBook(Model):
    """Short calls and puts on independent Black-Scholes assets, held to maturity.

    The loss is what the options pay, less the premium with its interest. The defaults are the
    paper's example 2, before premiums. There is one standard normal input per asset.

    Parameters
    ----------
    assets : int
    calls, puts : float
        How many of each are sold on every asset. A negative number is a long position.
    call_strike, put_strike, spot, volatility, maturity, rate : float
    premium : float
        What the whole book was sold for.
    """

    assets: int = 5
    calls: float = 10.0
    puts: float = 10.0
    call_strike: float = 130.0
    put_strike: float = 110.0
    spot: float = 120.0
    volatility: float = 0.2
    maturity: float = 0.25
    rate: float = 0.05
    premium: float = 0.0

    def __post_init__(self) -> None:
        check_count("assets", self.assets, 1, 2000)
        self._check(check_number, "calls", "puts", "rate", "premium")
        self._check(check_positive, "call_strike", "put_strike", "spot", "volatility", "maturity")

    @classmethod
    def short_put(cls) -> Self:
        """The paper's example 1: a one-year put at 110 on a stock at 100, sold for 10.7."""
        return cls(assets=1, calls=0, puts=1, spot=100, maturity=1, premium=10.7)

    def _make_inputs(self) -> Inputs:
        return Inputs([stats.norm()] * int(self.assets))

    def _loss(self, x: Floats) -> Floats:
        drift = (self.rate - self.volatility**2 / 2) * self.maturity
        prices = self.spot * np.exp(drift + self.volatility * math.sqrt(self.maturity) * x)
        paid = self.calls * (prices - self.call_strike).clip(min=0)
        paid += self.puts * (self.put_strike - prices).clip(min=0)
        return paid.sum(axis=1) - self.premium * math.exp(self.rate * self.maturity)


@dataclass(frozen=True, kw_only=True)
class PowerPlant(Model):
    """A short gas-fired plant, hedged with daily calls on power: the paper's example 3.

    The log prices are Ornstein-Uhlenbeck processes that revert to where they start. The paper
    does not give their parameters, so the volatilities and `reversion` are this package's own. The
    inputs are standard normals: each day's shock to power, then each day's own shock to gas.

    Parameters
    ----------
    days : int
    power_price, gas_price, heat_rate, generation_cost : float
        A day's margin is power_price - heat_rate * gas_price - generation_cost, if positive.
    strike : float
    plant_premium, call_premium : float
        What the plant was sold for, and what all the calls together cost.
    power_volatility, gas_volatility, reversion, rate : float
        Per year.
    correlation : float
        Between the shocks to the two prices.
    """

    days: int = 30
    power_price: float = 40.0
    gas_price: float = 3.0
    heat_rate: float = 10.0
    generation_cost: float = 5.0
    strike: float = 60.0
    plant_premium: float = 149.9
    call_premium: float = 3.8
    power_volatility: float = 0.7
    gas_volatility: float = 0.4
    reversion: float = 10.0
    rate: float = 0.05
    correlation: float = 0.4

    def __post_init__(self) -> None:
        check_count("days", self.days, 1, 1000)
        check_between("correlation", self.correlation, -1, 1)
        self._check(check_number, "generation_cost", "plant_premium", "call_premium", "rate")
        self._check(check_positive, "power_price", "gas_price", "heat_rate", "strike")
        self._check(check_positive, "power_volatility", "gas_volatility", "reversion")

    def _make_inputs(self) -> Inputs:
        days = range(1, int(self.days) + 1)
        names = [f"{market}{day}" for market in ("power", "gas") for day in days]
        return Inputs(dict.fromkeys(names, stats.norm()))

    def _loss(self, x: Floats) -> Floats:
        power_shocks, own_shocks = np.hsplit(x, 2)
        own_share = math.sqrt(1 - self.correlation**2)
        gas_shocks = self.correlation * power_shocks + own_share * own_shocks
        power = self.power_price * self._growth(self.power_volatility * power_shocks)
        gas = self.gas_price * self._growth(self.gas_volatility * gas_shocks)
        margins = (power - self.heat_rate * gas - self.generation_cost).clip(min=0)
        owed = margins - (power - self.strike).clip(min=0)
        interest = np.exp(self.rate * np.arange(self.days, -1, -1) / 365)
        return owed @ interest[1:] - (self.plant_premium - self.call_premium) * interest[0]

    def _growth(self, shocks: Floats) -> Floats:
        """Each day's price over today's, by the exact transition of the process."""
        kept = math.exp(-self.reversion / 365)
        deviation = math.sqrt((1 - kept**2) / (2 * self.reversion))
        return np.exp(signal.lfilter([deviation], [1, -kept], shocks, axis=1))


@dataclass(frozen=True, kw_only=True)
class NIGCall(Model):
    """Short one-year calls on exp(X), with X normal inverse Gaussian: the paper's example 4.

    With the defaults the loss has a mean but no variance. The one input is `log_price`.

    Parameters
    ----------
    alpha, beta, delta, mu : float
        The law of X: the steepness of its tails, its skew, its scale and its location.
    calls, strike, rate : float
    premium : float
        What all the calls together were sold for.
    """

    alpha: float = 2.0
    beta: float = 0.2
    delta: float = 0.8
    mu: float = 0.04
    calls: float = 50.0
    strike: float = 0.6
    rate: float = 0.05
    premium: float = 42.0

    def __post_init__(self) -> None:
        self._check(check_positive, "alpha", "delta", "strike")
        self._check(check_number, "beta", "mu", "calls", "rate", "premium")
        if abs(self.beta) >= self.alpha:
            raise ValueError(f"beta={self.beta} is too large. Keep it within alpha={self.alpha}.")

    def _make_inputs(self) -> Inputs:
        shapes = self.alpha * self.delta, self.beta * self.delta
        return Inputs({"log_price": stats.norminvgauss(*shapes, loc=self.mu, scale=self.delta)})

    def _loss(self, x: Floats) -> Floats:
        paid = self.calls * (np.exp(x[:, 0]) - self.strike).clip(min=0)
        return paid - self.premium * math.exp(self.rate)
