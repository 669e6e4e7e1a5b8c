"""What an FMU says of itself: its variables, and the experiment that it suggests."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from surrogate_is.simulators.runs import Value
from surrogate_is.utils.checks import import_extra, nearest

_TRUTHS: dict[Value, bool] = {0: False, 1: True, "false": False, "true": True}
# FMI 1 and 2 have 32-bit whole numbers. FMI 3 names its own as NumPy does.
_WHOLE = {"Integer": "int32", "Enumeration": "int32"} | {
    f"{sign}Int{bits}": f"{sign.lower()}int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)
}
_NUMBERS = ("Real", "Float32", "Float64", *_WHOLE, "Boolean")


@dataclass(frozen=True)
class Variable:
    """One variable. `items` has an enumeration's values by name."""

    name: str
    kind: str
    is_settable: bool
    items: dict[str, int]

    def converted(self, value: Value) -> Value:
        """`value` as this variable takes it. FMPy by itself would turn 2.7 into 2, or into true."""
        if self.kind == "String":
            if not isinstance(value, float):
                return str(value)
            takes = "text"
        elif self.kind == "Boolean":
            if (key := value.lower() if isinstance(value, str) else value) in _TRUTHS:
                return _TRUTHS[key]
            takes = "0, 1, 'false' or 'true'"
        elif self.items:
            if (number := self.items.get(str(value), value)) in self.items.values():
                return int(number)
            takes = f"one of {', '.join(self.items)}, or its number"
        elif self.kind in _WHOLE:
            limits = np.iinfo(_WHOLE[self.kind])
            if not isinstance(value, str) and value % 1 == 0 and limits.min <= value <= limits.max:
                return int(value)
            takes = f"a whole number from {limits.min} to {limits.max}"
        elif not isinstance(value, str):
            return float(value)
        else:
            takes = "a number"
        raise ValueError(
            f"The input {self.name!r} is {value!r}, but the FMU's {self.kind} parameter of that "
            f"name takes {takes}."
        )


@dataclass(frozen=True)
class Model:
    """An FMU's description. The times and the step are those of its default experiment."""

    variables: dict[str, Variable]
    """Those that hold one value, by name."""
    start_time: float
    stop_time: float | None
    step: float | None
    step_is_fixed: bool
    """Whether `step` is the only one that it takes, or the finest that is of any use."""
    is_single_use: bool
    """Whether a process may make only one instance of it."""

    @classmethod
    def read(cls, path: Path) -> "Model":
        fmpy = import_extra("fmpy", "FMUSimulator")
        try:
            description = fmpy.read_model_description(str(path), validate=False)
            platforms = fmpy.supported_platforms(str(path))
        except Exception as error:
            raise ValueError(f"{path} cannot be read as an FMU: {error}") from error
        if fmpy.platform not in platforms:
            raise ValueError(
                f"{path} has no binary for {fmpy.platform}, only {', '.join(platforms) or 'none'}. "
                "Export it for this platform, or compile its sources with: fmpy compile"
            )
        stepped, experiment = description.coSimulation, description.defaultExperiment
        if (interface := stepped or description.modelExchange) is None:
            raise ValueError(f"{path} offers neither co-simulation nor model exchange.")
        own_step = _number(stepped, "fixedInternalStepSize")
        step = own_step or _number(experiment, "stepSize") or None
        is_rigid = stepped is not None and not stepped.canHandleVariableCommunicationStepSize
        scalars = [declared for declared in description.modelVariables if not declared.shape]
        return cls(
            {declared.name: _variable(declared) for declared in scalars},
            _number(experiment, "startTime") or 0.0,
            _number(experiment, "stopTime"),
            step,
            bool(own_step or (step and is_rigid)),
            bool(interface.canBeInstantiatedOnlyOncePerProcess),
        )

    def parameter(self, name: str) -> Variable:
        """The variable that the input `name` sets."""
        settable = [variable.name for variable in self.variables.values() if variable.is_settable]
        if name not in settable:
            fault = "is fixed or computed" if name in self.variables else "does not exist"
            raise ValueError(
                f"The input {name!r} sets the FMU's parameter of that name, which {fault}. "
                f"{nearest(name, settable) if settable else 'It has none that can be set.'}"
            )
        return self.variables[name]

    def check_output(self, name: str) -> None:
        numbers = [found.name for found in self.variables.values() if found.kind in _NUMBERS]
        if name not in numbers:
            raise ValueError(
                f"output names {name!r}, but the FMU has no such number. {nearest(name, numbers)}"
            )


def _number(element: Any, attribute: str) -> float | None:
    text = getattr(element, attribute, None)
    return None if text is None else float(text)


def _variable(declared: Any) -> Variable:
    # FMI 1 does not say how a variable is initialised, so there any with a start value counts.
    starts = declared.initial in ("exact", "approx") if declared.initial else declared.start
    is_settable = (
        (declared.causality == "input" or starts not in (None, False))
        and declared.variability != "constant"
        and declared.type in (*_NUMBERS, "String")
    )
    items = {item.name: int(item.value) for item in getattr(declared.declaredType, "items", [])}
    return Variable(declared.name, declared.type, is_settable, items)
