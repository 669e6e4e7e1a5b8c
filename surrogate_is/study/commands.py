"""What each command that takes a study does. Each returns the text for standard output."""

import json
import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from surrogate_is.errors import SimulatorError, StoreError
from surrogate_is.estimators.driver import Driver
from surrogate_is.estimators.surrogate.plan import SurrogatePlan
from surrogate_is.plots.report import render_report
from surrogate_is.results.result import Result
from surrogate_is.results.summing import describe_sum
from surrogate_is.simulators.base import Runs
from surrogate_is.simulators.fingerprint import digest
from surrogate_is.simulators.outcome import Outcome
from surrogate_is.simulators.survey import listed
from surrogate_is.store.stored import StoredLedger
from surrogate_is.store.watch import SimulatorRefused, Watch
from surrogate_is.study.exchange import tell_table, write_runs
from surrogate_is.study.file import Study
from surrogate_is.workers.job import Job

# With more batches than this, it is worth saying that there can be fewer.
_FEW_BATCHES = 3


def check(study: Study, arguments: Namespace) -> str:
    simulator = study.simulator()
    driver = study.open(simulator)
    summary = (
        f"{study.path} is valid: {len(study.inputs.names)} inputs, "
        f"{', '.join(map(repr, driver.plan.task.measures))}, {driver.budget:,} calls."
    )
    summary += f"\n{expected}" if (expected := _batches_to_come(driver)) else ""
    if simulator is None:
        return f"{summary}\nIt has no simulator, so use ask and tell."
    medians = study.inputs.transform(np.zeros((1, study.inputs.dimension)))
    runs = Runs(np.array([0]), medians, np.array([1]), study.inputs.names)
    outcomes: list[Outcome] = []

    def receive(outcome: Outcome) -> bool:
        outcomes.append(outcome)
        return True

    job = Job(simulator, simulator.survey(study.path.parent))
    with study.workers(), study.estimator._workers().start(job) as crew:
        start = time.perf_counter()
        crew.execute(iter([runs]), receive)
        seconds = time.perf_counter() - start
    _warn(getattr(outcomes[0], "remarks", {}).values())
    _warn([] if driver.watch is None else [*driver.watch.doubts, *driver.watch.notes()])
    for failure in outcomes[0].failures.values():
        raise SimulatorError(
            f"The simulator {failure.reason}.\nThis was the trial {runs.describe(0)}.\n"
            f"{failure.evidence}".strip()
        )
    loss = float(outcomes[0].losses[0])
    summed = f"; {describe_sum(lines)}" if len(lines := outcomes[0].line_names) > 1 else ""
    trial = f"A trial run at the inputs' medians gave {loss!r} in {seconds:.2g} s{summed}."
    return f"{summary}\n{trial}"


def run(study: Study, arguments: Namespace) -> str:
    simulator = study.simulator()
    driver = study.open(simulator, accept_changes=arguments.accept_changes)
    study.estimator.progress = True
    complete = study.is_complete(driver)
    if simulator is None and not complete:
        raise ValueError(f"{study.path} has no [simulator]. Add one, or use ask and tell.")
    with nullcontext() if complete else study.workers():
        result = study.estimator.estimate(rtol=study.rtol)
    _warn([] if driver.watch is None else driver.watch.notes())
    return _describe(study, driver, result, arguments)


def ask(study: Study, arguments: Namespace) -> str:
    _refuse_to_overwrite(study, arguments.out)
    driver = study.open()
    with driver.ledger.writing():
        runs = driver.ledger.rounds[-1].runs.take([]) if study.is_complete(driver) else driver.ask()
    write_runs(driver, runs, arguments.out)
    after = _batches_to_come(driver) if len(runs) else "The study is complete."
    after = after or (
        "This is the last batch." if driver.ledger.n_proposed >= driver.budget else ""
    )
    print(f"Wrote {len(runs):,} runs to {arguments.out}. {after}".strip(), file=sys.stderr)
    return ""


def tell(study: Study, arguments: Namespace) -> str:
    driver = study.open()
    with driver.ledger.writing():
        count = tell_table(driver, arguments.file)
    return f"Recorded {count:,} new losses. {_progress(study, driver)}"


def status(study: Study, arguments: Namespace) -> str:
    study, driver, doubts = _open_for_reading(study)
    result = driver.result() if driver.has_result else None
    return _describe(study, driver, result, arguments, doubts)


def report(study: Study, arguments: Namespace) -> str:
    study, driver, doubts = _open_for_reading(study)
    ledger = driver.ledger
    assert isinstance(ledger, StoredLedger)
    if not driver.has_result:
        raise ValueError(
            f"There is nothing to report yet: {_progress(study, driver)} Run it first."
        )
    _refuse_to_overwrite(study, arguments.out)
    versions = [", ".join(map(" ".join, used.items())) for used in ledger.facts["versions"]]
    digests = ledger.facts.get("simulator", {})
    facts = {
        "command": shlex.join(["surrogate-is", "run", study.path.name]),
        "method": type(study.estimator).__name__,
        "seed": str(ledger.entropy),
        "store": ledger.path.name,
        "simulator's digest": digest(sorted(digests.items())) if digests else "run elsewhere",
        "runs chosen with": "; then ".join(versions),
    }
    failures = [
        (one.runs.describe(run_id - one.start), why)
        for one in ledger.rounds
        for run_id, why in sorted(one.failures.items())
    ]
    result = driver.result()
    result.warnings[:0] = doubts
    page = render_report(
        f"Tail risk report: {study.path.stem}",
        _progress(study, driver),
        study.estimator,
        result,
        failures=failures,
        facts=facts,
        study_text=study.text,
    )
    arguments.out.write_text(page, encoding="utf-8", errors="replace")
    return f"Wrote {arguments.out}."


def _batches_to_come(driver: Driver) -> str:
    if not (sizes := driver.batches_to_come()):
        return ""
    more = " more" * bool(driver.ledger.rounds)
    count = f"{len(sizes)}{more} batch{'es' * (len(sizes) > 1)}"
    fewer = isinstance(driver.plan, SurrogatePlan) and len(sizes) > _FEW_BATCHES
    return (
        f"Expect {'at most ' * driver.may_stop_early}{count}, of {', '.join(map(str, sizes))} runs."
        + " For fewer, set rounds under [options]." * (fewer and not more)
    )


def _refuse_to_overwrite(study: Study, out: Path) -> None:
    if out.resolve() in (study.path.resolve(), Path(str(study.estimator.store)).resolve()):
        raise ValueError(f"--out {out} is the study's own file or store. Give another path.")


def _warn(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        print(f"warning: {doubt}", file=sys.stderr)


def _open_for_reading(study: Study) -> tuple[Study, Driver, list[str]]:
    """The study that the store is of, its driver, and a warning for each change since then."""
    stale = "These results are of the stored runs, not of the study as it stands."
    try:
        stored, driver, doubts = study, study.open(), []
    except StoreError:
        stored, driver, changed = study.open_as_stored()
        doubts = [f"The study has changed since its runs were made: {listed(changed)}. {stale}"]
    try:
        if simulator := study.simulator():
            driver.watch = Watch(simulator, driver.ledger, accept_changes=False)
    except SimulatorRefused as refusal:
        doubts.append(
            f"The simulator has changed since its runs were made: {listed(refusal.parts)}. {stale} "
            "If the change leaves their losses right, go on with run --accept-changes."
        )
    except (Exception, SystemExit) as error:
        _warn([f"The simulator cannot be loaded here, so it was not checked: {error}"])
    _warn(doubts)
    return stored, driver, doubts


def _describe(
    study: Study,
    driver: Driver,
    result: Result | None,
    arguments: Namespace,
    doubts: Sequence[str] = (),
) -> str:
    if result is not None:
        result.warnings[:0] = doubts
    if arguments.json:
        fields = json.loads(result.to_json()) if result else {"warnings": doubts, "estimates": []}
        return json.dumps(
            {"complete": study.is_complete(driver), **fields, "n_calls": driver.n_calls}
        )
    if result is not None and study.is_complete(driver):
        return str(result)
    so_far = "No results yet." if result is None else f"Results so far:\n{result}"
    return f"{_progress(study, driver)}\n{so_far}"


def _progress(study: Study, driver: Driver) -> str:
    if study.is_complete(driver):
        return f"The study is complete, at {driver.n_calls:,} runs."
    failed = sum(len(one.failures) for one in driver.ledger.rounds)
    return (
        f"{driver.n_calls:,} of {max(driver.budget, driver.ledger.n_proposed):,} runs are finished,"
        f" {driver.ledger.n_pending:,} are waiting" + (f", {failed:,} failed." if failed else ".")
    )
