"""Ready-made losses. Each model has `simulator` and `inputs`, the two arguments of `fit`."""

from surrogate_is.models.credit import CreditPortfolio
from surrogate_is.models.insurer import AssetLiabilityModel

__all__ = ["AssetLiabilityModel", "CreditPortfolio"]
