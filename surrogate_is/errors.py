"""The package's own warning and error classes."""


class RiskWarning(UserWarning):
    """A reason to doubt an estimate, or the way that it was asked for."""


class SimulatorError(RuntimeError):
    """A simulator run gave no usable loss."""


class StoreError(RuntimeError):
    """A store cannot be used: it is busy, full, damaged, too new, or of another study."""
