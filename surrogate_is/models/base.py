"""What every ready-made model provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

from surrogate_is.inputs import Inputs
from surrogate_is.simulators import FunctionSimulator
from surrogate_is.utils.checks import Floats, check_number


class Model(ABC):
    """A loss with the law of its inputs: `estimator.fit(model.simulator, model.inputs)`."""

    @cached_property
    def inputs(self) -> Inputs:
        """The law of the model's inputs."""
        return self._make_inputs()

    @property
    def simulator(self) -> FunctionSimulator:
        """The loss as a function of the inputs."""
        return FunctionSimulator(self._loss)

    @abstractmethod
    def _make_inputs(self) -> Inputs: ...

    @abstractmethod
    def _loss(self, x: Floats) -> Floats: ...

    def _check(self, check: Callable[[str, Any], Any], *names: str) -> None:
        for name in names:
            check(name, getattr(self, name))


def check_between(name: str, value: Any, least: float, most: float) -> float:
    """Return `value` as a float from `least` to `most`."""
    number = check_number(name, value)
    if not least <= number <= most:
        raise ValueError(f"{name}={value} is out of range. Use a value from {least:g} to {most:g}.")
    return number
