"""`SurrogateIS` and OpenTURNS's active Kriging on the standard limit states, at equal calls."""

import argparse
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

import surrogate_is as sis
from pipelines.benchmark import active_kriging
from pipelines.benchmark.laws import Array
from pipelines.benchmark.limit_states import LIMIT_STATES, REFERENCE_ERROR, LimitState
from pipelines.benchmark.scoring import repeat, warning_table
from pipelines.tables import Table, print_tables

# An error that few reliability studies would mind.
_CLOSE = 0.05


@dataclass(frozen=True)
class Answer:
    """NaN is a figure that the method did not give."""

    value: float
    low: float
    high: float
    warnings: list[str]
    calls: int

    def holds(self, truth: float) -> bool:
        return self.low <= truth * (1 + REFERENCE_ERROR) and self.high >= truth * (
            1 - REFERENCE_ERROR
        )


class Study(NamedTuple):
    problem: str
    method: str
    budget: int
    seed: int


class Outcome(NamedTuple):
    answer: Answer
    cpu_seconds: float


def ours(problem: LimitState, budget: int, seed: int) -> Answer:
    measure, batches = sis.TailProbability(0.0), []

    def counted(values: Array) -> Array:
        batches.append(len(values))
        return problem.margins(values)

    estimator = sis.SurrogateIS(measure, budget, tail="lower", random_state=seed)
    result = estimator.fit(counted, problem.inputs).estimate()
    found = result[measure]
    return Answer(found.value, found.low, found.high, list(result.warnings), sum(batches))


def kriging(problem: LimitState, budget: int, seed: int) -> Answer:
    model, calls, troubles = active_kriging.learn(problem, budget, seed)
    value = active_kriging.probability_of(model, problem, seed)
    return Answer(value, math.nan, math.nan, troubles, calls)


METHODS = {"ours": ours, "kriging": kriging}
_LABELS = {"ours": "SurrogateIS", "kriging": "Kriging"}


class Cell(NamedTuple):
    """One method's studies of one problem. Errors and widths are relative to the reference."""

    error: float
    unanswered: int
    calls: float
    half_width: float
    coverage: float
    silent_misses: float
    cpu_seconds: float

    @classmethod
    def of(cls, outcomes: Sequence[Outcome], truth: float) -> "Cell":
        answers, seconds = zip(*outcomes, strict=True)
        values, lows, highs = np.array([(a.value, a.low, a.high) for a in answers]).T / truth
        unanswered = np.isnan(values)
        # Leaving these out would reward giving up, so they are as wrong as an answer of zero.
        errors = np.where(unanswered, 1, values - 1)
        holds = np.array([answer.holds(truth) for answer in answers])
        silent = np.array([not answer.warnings for answer in answers])
        return cls(
            float(np.sqrt(np.mean(errors**2))),
            int(unanswered.sum()),
            float(np.median([answer.calls for answer in answers])),
            float(np.median(highs - lows) / 2),
            float(holds.mean()),
            float(np.mean(~holds & silent)),
            float(np.median(seconds)),
        )


def tables(
    problems: list[str],
    budget: int,
    runs: int,
    first_seed: int,
    method: str,
    jobs: int,
    record: Path | None,
) -> Iterator[Table]:
    names = list(dict.fromkeys(problems or LIMIT_STATES))
    methods = list(METHODS) if method == "both" else [method]
    seeds = range(first_seed, first_seed + runs)
    # Seed by seed, so that an interrupted record has some of every problem.
    studies = [Study(name, one, budget, s) for s in seeds for name in names for one in methods]
    outcomes = _outcomes(studies, jobs, record)

    def cell(name: str, one: str) -> Cell:
        found = [outcomes[Study(name, one, budget, seed)] for seed in seeds]
        return Cell.of(found, LIMIT_STATES[name].probability)

    cells = {name: {one: cell(name, one) for one in methods} for name in names}
    title = f"{budget:,} calls, seeds {seeds[0]} to {seeds[-1]}; no answer counts as 100% off"
    yield Table(title, [_problem_row(name, cells[name]) for name in names])
    yield Table("Summary", [_summary_row(one, [cells[n][one] for n in names]) for one in methods])
    if answers := [(s.problem, outcomes[s].answer) for s in studies if s.method == "ours"]:
        holds = [answer.holds(LIMIT_STATES[name].probability) for name, answer in answers]
        yield warning_table(holds, [answer.warnings for _, answer in answers])


def _problem_row(name: str, cells: dict[str, Cell]) -> dict[str, object]:
    problem = LIMIT_STATES[name]
    row = {"problem": name, "inputs": len(problem.marginals), "p": f"{problem.probability:.2e}"}
    if cell := cells.get("ours"):
        row |= {
            "SurrogateIS RMSE": f"{cell.error:.2%}",
            "half-width": f"{cell.half_width:.2%}",
            "coverage": f"{cell.coverage:.0%}",
            "silent misses": f"{cell.silent_misses:.0%}",
            "CPU s": f"{cell.cpu_seconds:.1f}",
        }
    if cell := cells.get("kriging"):
        row |= {
            "Kriging RMSE": f"{cell.error:.2%}",
            "no answer": cell.unanswered,
            "calls used": f"{cell.calls:.0f}",
        }
    return row


def _summary_row(method: str, cells: list[Cell]) -> dict[str, object]:
    errors, unanswered, _, half_widths, coverages, silent, seconds = np.array(cells).T
    of_intervals = {
        "median half-width": f"{np.median(half_widths):.2%}",
        "coverage": f"{coverages.mean():.1%}",
        "worst coverage": f"{coverages.min():.0%}",
        "silent misses": f"{silent.mean():.1%}",
    }
    return {
        "method": _LABELS[method],
        "median RMSE": f"{np.median(errors):.2%}",
        "worst RMSE": f"{errors.max():.2%}",
        f"within {_CLOSE:.0%}": f"{np.sum(errors <= _CLOSE)} of {len(cells)}",
        "no answer": int(unanswered.sum()),
        **(of_intervals if method == "ours" else dict.fromkeys(of_intervals)),
        "median CPU s": f"{np.median(seconds):.1f}",
    }


def _outcomes(studies: list[Study], jobs: int, record: Path | None) -> dict[Study, Outcome]:
    """Those on record and the rest, each of which is recorded as soon as it ends."""
    outcomes = _resume(record) if record else {}
    waiting = [delayed(_run)(study) for study in studies if study not in outcomes]
    for study, outcome in Parallel(jobs, return_as="generator_unordered")(waiting):
        outcomes[study] = outcome
        if record:
            with record.open("a") as file:
                file.write(_to_line(study, outcome))
    return outcomes


def _run(study: Study) -> tuple[Study, Outcome]:
    name, method, budget, seed = study
    seeds = range(seed, seed + 1)
    (answer,), seconds = repeat(METHODS[method], LIMIT_STATES[name], budget, seeds, jobs=1)
    if answer.calls > budget:
        raise RuntimeError(f"{study} made {answer.calls} calls, which is over its budget.")
    return study, Outcome(answer, seconds)


def _resume(record: Path) -> dict[Study, Outcome]:
    """Read the record, and leave it ready for more. A path that cannot take it fails here."""
    with record.open("a+") as file:
        file.seek(0)
        lines = file.readlines()
        if lines and not lines[-1].endswith("\n"):
            file.write("\n")
    outcomes = {}
    for line in lines:
        try:
            fields = json.loads(line)
        except json.JSONDecodeError:
            continue  # An interruption tore it, so that study is run again.
        study = Study(*(fields.pop(key) for key in Study._fields))
        seconds = fields.pop("cpu_seconds")
        answer = Answer(**{key: math.nan if one is None else one for key, one in fields.items()})
        outcomes[study] = Outcome(answer, seconds)
    return outcomes


def _to_line(study: Study, outcome: Outcome) -> str:
    fields: dict[str, Any] = study._asdict() | asdict(outcome.answer)
    # JSON has no NaN.
    fields |= {key: None for key in ("value", "low", "high") if math.isnan(fields[key])}
    return json.dumps(fields | {"cpu_seconds": outcome.cpu_seconds}) + "\n"


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text}")
    return int(text)


def _known(name: str) -> str:
    # `choices` would refuse an empty list of problems before Python 3.12.
    if name not in LIMIT_STATES:
        raise argparse.ArgumentTypeError(f"{name} is not one of {', '.join(LIMIT_STATES)}")
    return name


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("problems", nargs="*", type=_known, metavar="PROBLEM", help="all of them by default")
    add("--budget", type=_positive, default=100, help="simulator calls in each study")
    add("--runs", type=_positive, default=20, help="studies of each problem by each method")
    add("--first-seed", type=int, default=1000, help="the others follow it")
    add("--method", choices=[*METHODS, "both"], default="both")
    add("--jobs", type=int, default=-1, help="worker processes; -1 is one per core")
    add(
        "--record",
        type=Path,
        metavar="FILE",
        help="append each study as a JSON line, and reuse those there, whatever code made them",
    )
    print_tables(tables, parser)
