"""Adapters around users' simulators."""

from surrogate_is.simulators.command import CommandSimulator
from surrogate_is.simulators.function import FunctionSimulator

__all__ = ["CommandSimulator", "FunctionSimulator"]
