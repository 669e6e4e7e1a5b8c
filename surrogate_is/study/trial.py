"""The one run that `check` makes, to show that the simulator is wired up. It is not stored."""

import time

import numpy as np

from surrogate_is.errors import SimulatorError
from surrogate_is.inputs import Inputs
from surrogate_is.inputs.table import ScenarioTable, points_at
from surrogate_is.results.summing import describe_sum
from surrogate_is.simulators.base import Simulator
from surrogate_is.simulators.outcome import Outcome
from surrogate_is.simulators.runs import Runs
from surrogate_is.study.config.file import Study
from surrogate_is.utils.checks import Floats
from surrogate_is.workers.job import Job


def typical_run(inputs: Inputs) -> Runs:
    """The inputs' medians. Those of a table need not go together, so there, the nearest row."""
    point: Floats = np.zeros((1, inputs.dimension))
    if isinstance(inputs, ScenarioTable):
        distances = np.where(inputs.masses > 0, 0.0, np.inf)
        for column in inputs.values.T:
            distances += np.abs(column - np.median(column)) / (column.std() or 1.0)
        point = points_at(np.array([distances.argmin()]))
    values, scenario = inputs.transform(point), inputs._ids_at(point)
    return Runs(np.array([0]), values, np.array([1]), inputs.names, scenario, dict(inputs.codes))


def make_trial(study: Study, simulator: Simulator, run: Runs) -> tuple[Outcome, float]:
    """The run's outcome, and the seconds that it took."""
    outcomes: list[Outcome] = []

    def receive(outcome: Outcome) -> bool:
        outcomes.append(outcome)
        return True

    job = Job(simulator, simulator.manifest(study.path.parent))
    with study.workers(), study.estimator._workers().start(job) as crew:
        start = time.perf_counter()
        crew.execute(iter([run]), receive)
        return outcomes[0], time.perf_counter() - start


def describe_trial(run: Runs, outcome: Outcome, seconds: float) -> str:
    """A sentence on the trial, or an error if it failed."""
    for failure in outcome.failures.values():
        raise SimulatorError(
            f"The simulator {failure.reason}.\nThis was the trial {run.describe(0)}.\n"
            f"{failure.evidence}".strip()
        )
    where = "at the inputs' medians" if run.ids is None else f"of the scenario {run.ids.item()!r}"
    summed = f"; {describe_sum(lines)}" if len(lines := outcome.line_names) > 1 else ""
    return f"A trial run {where} gave {float(outcome.losses[0])!r} in {seconds:.2g} s{summed}."
