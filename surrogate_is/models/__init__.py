"""Ready-made losses. Each model has `simulator` and `inputs`, the two arguments of `fit`."""

from surrogate_is.models.credit import CreditPortfolio
from surrogate_is.models.insurer import AssetLiabilityModel
from surrogate_is.models.options import NIGCall, OptionBook, PowerPlant
from surrogate_is.models.sums import IndependentSum

__all__ = [
    "AssetLiabilityModel",
    "CreditPortfolio",
    "IndependentSum",
    "NIGCall",
    "OptionBook",
    "PowerPlant",
]
