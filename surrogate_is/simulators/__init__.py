"""Adapters around users' simulators, and the means to run them and keep their losses."""

from surrogate_is.simulators.command import CommandSimulator
from surrogate_is.simulators.function import FunctionSimulator

__all__ = ["CommandSimulator", "FunctionSimulator"]
