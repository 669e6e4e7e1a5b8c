"""Adapters around users' simulators."""

from surrogate_is.simulators.command.simulator import CommandSimulator
from surrogate_is.simulators.fmu.simulator import FMUSimulator
from surrogate_is.simulators.function import FunctionSimulator
from surrogate_is.simulators.umbridge import UMBridgeSimulator

__all__ = ["CommandSimulator", "FMUSimulator", "FunctionSimulator", "UMBridgeSimulator"]
