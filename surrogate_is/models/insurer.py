"""An insurer's balance sheet over one year."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

from surrogate_is.inputs import Inputs
from surrogate_is.models.base import Model, check_between
from surrogate_is.utils.checks import Floats, check_positive

_RANGES = {
    "equity_share": (0, 1),
    "equity_premium": (-1, 1),
    "rate": (-0.1, 1),
    "bond_duration": (1, 100),
    "reserves": (0, math.inf),
    "guaranteed_rate": (-0.1, 1),
    "participation": (0, 1),
    "guarantee_term": (0, 100),
    "premium_loading": (-1, 10),
    "correlation": (-0.99, 0.99),
}


@dataclass(frozen=True, kw_only=True)
class AssetLiabilityModel(Model):
    """The fall in an insurer's own funds over one year. Its VaR at 99.5% is the Solvency capital.

    The assets are equity and a zero-coupon bond, on a flat curve. Savings policies are credited a
    share of the assets' return, but never less than a guaranteed rate. The guarantee's later years
    are valued as a floor on the interest rate, so a fall in rates lifts the liabilities. A book of
    risk policies earns its premium and pays its claims at the year's end.

    The inputs are `equity` (the log return), `rate` (the interest rate in a year), `claim_count`
    (Poisson) and `claim_size` (the year's mean claim, lognormal). Rates are continuously
    compounded, and the loss is discounted to today.

    Parameters
    ----------
    assets, reserves : float
        Today's market value of the assets, and the policyholders' accounts.
    equity_share, equity_premium, equity_volatility : float
        The share of the assets in equity, its mean return above `rate`, and its volatility.
    rate, rate_volatility, bond_duration : float
        Today's interest rate, the deviation of its yearly change, and the bond's term in years.
    correlation : float
        Between `equity` and `rate`.
    guaranteed_rate, participation, guarantee_term : float
        The least yearly crediting, the policyholders' share of the return, and the years for
        which the guarantee runs after this one.
    claim_frequency, claim_size, claim_volatility : float
        The mean number of claims, their mean size, and the deviation of the log of that size.
    premium_loading : float
        How far the premium exceeds the mean claims, as a fraction of them.

    Examples
    --------
    >>> AssetLiabilityModel(equity_share=0.1).inputs.names
    ('equity', 'rate', 'claim_count', 'claim_size')
    """

    assets: float = 1000.0
    reserves: float = 800.0
    equity_share: float = 0.2
    equity_premium: float = 0.04
    equity_volatility: float = 0.2
    rate: float = 0.025
    rate_volatility: float = 0.008
    bond_duration: float = 6.0
    correlation: float = 0.2
    guaranteed_rate: float = 0.015
    participation: float = 0.8
    guarantee_term: float = 12.0
    claim_frequency: float = 40.0
    claim_size: float = 2.0
    claim_volatility: float = 0.2
    premium_loading: float = 0.1

    def __post_init__(self) -> None:
        self._check(check_positive, "assets", "equity_volatility", "rate_volatility")
        self._check(check_positive, "claim_frequency", "claim_size", "claim_volatility")
        for name, (least, most) in _RANGES.items():
            check_between(name, getattr(self, name), least, most)

    @property
    def own_funds(self) -> float:
        """Today's assets less today's liabilities."""
        return self.assets - self.reserves * float(self._liability_factor(np.array(self.rate)))

    def _make_inputs(self) -> Inputs:
        drift = self.rate + self.equity_premium - self.equity_volatility**2 / 2
        median_claim = self.claim_size * math.exp(-(self.claim_volatility**2) / 2)
        marginals = {
            "equity": stats.norm(drift, self.equity_volatility),
            "rate": stats.norm(self.rate, self.rate_volatility),
            "claim_count": stats.poisson(self.claim_frequency),
            "claim_size": stats.lognorm(self.claim_volatility, scale=median_claim),
        }
        markets = [[1, self.correlation], [self.correlation, 1]]
        return Inputs(marginals, linalg.block_diag(markets, np.eye(2)))

    def _loss(self, x: Floats) -> Floats:
        equity, rate, claim_count, claim_size = x.T
        bond = self.bond_duration * self.rate - (self.bond_duration - 1) * rate
        growth = self.equity_share * np.exp(equity) + (1 - self.equity_share) * np.exp(bond)
        credited = np.maximum(math.expm1(self.guaranteed_rate), self.participation * (growth - 1))
        liabilities = self.reserves * (1 + credited) * self._liability_factor(rate)
        premium = (1 + self.premium_loading) * self.claim_frequency * self.claim_size
        funds = self.assets * growth + premium - claim_count * claim_size - liabilities
        return self.own_funds - math.exp(-self.rate) * funds

    def _liability_factor(self, rate: Floats) -> Floats:
        """The value of a unit of reserves, with a Bachelier floor at the middle of the term."""
        gap = self.guaranteed_rate - rate
        deviation = max(self.rate_volatility * math.sqrt(self.guarantee_term / 2), 1e-12)
        density = np.exp(-((gap / deviation) ** 2) / 2) / math.sqrt(2 * math.pi)
        floor = gap * special.ndtr(gap / deviation) + deviation * density
        return np.exp(self.guarantee_term * floor)
