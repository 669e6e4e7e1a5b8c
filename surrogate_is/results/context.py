"""What a result knows of its study, as plain values that can be pickled and reported."""

from dataclasses import dataclass, field
from typing import Any

from surrogate_is.measures.base import Measure
from surrogate_is.utils.checks import Floats


@dataclass(frozen=True)
class Context:
    """The estimator's name, and the inputs as they were understood."""

    method: str = ""
    inputs: list[dict[str, Any]] = field(default_factory=list)
    dependence: str = ""
    table_rows: int | None = None
    correlation: tuple[str, tuple[str, ...], Floats] | None = None


@dataclass(frozen=True, eq=False)
class ProxyCheck:
    """A proxy's own figure for each measure of the total, and its value at each run."""

    values: dict[Measure, float]
    at_runs: Floats
