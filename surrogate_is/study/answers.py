"""A study's results and those of its what-ifs, as text and as JSON."""

import json
from dataclasses import dataclass
from typing import Any

from surrogate_is.engine.driver import Driver
from surrogate_is.results.result import Result
from surrogate_is.study.config.file import Study
from surrogate_is.study.config.settings import naming


@dataclass(frozen=True, eq=False)
class Answers:
    """What is known so far.

    `result` is None until a round that counts has finished. The study has `warnings` either way.
    """

    study: Study
    driver: Driver
    result: Result | None
    what_ifs: dict[str, Result]
    warnings: list[str]

    @classmethod
    def stored(cls, study: Study, driver: Driver, warnings: list[str]) -> "Answers":
        """From the runs in the store, and no others."""
        if not driver.has_result:
            return cls(study, driver, None, {}, warnings)
        result = driver.result()
        result.warnings[:0] = warnings
        return cls.of(study, driver, result, may_run=False)

    @classmethod
    def of(cls, study: Study, driver: Driver, result: Result, *, may_run: bool) -> "Answers":
        """With `may_run`, the what-ifs get their `calls`."""
        estimator, what_ifs = study.estimator, {}
        for name, what_if in study.what_ifs.items():
            with naming(f"[what_if.{name}]"):
                what_ifs[name] = estimator._what_if(what_if.inputs, what_if.calls, run=may_run)
        return cls(study, driver, result, what_ifs, result.warnings)

    def as_json(self) -> str:
        complete = self.study.is_complete(self.driver)
        fields: dict[str, Any] = {"complete": complete, "estimates": []}
        if self.result is not None:
            # Contributions take seconds, and a study that is under way gets polled.
            fields |= json.loads(self.result.to_json()) if complete else self.result._fields()
        fields |= {"n_calls": self.driver.n_calls, "warnings": list(self.warnings)}
        if self.study.what_ifs:
            fields["what_if"] = {name: [] for name in self.study.what_ifs}
        for name, result in self.what_ifs.items():
            fields["what_if"][name] = result._fields()["estimates"]
            fields["warnings"] += [f"What if {name}: {warning}" for warning in result.warnings]
        return json.dumps(fields)

    def as_text(self) -> str:
        parts = ["No results yet." if self.result is None else str(self.result)]
        parts += [f"What if {name}:\n{result}" for name, result in self.what_ifs.items()]
        text = "\n\n".join(parts)
        if self.result is not None and self.study.is_complete(self.driver):
            return text
        so_far = "" if self.result is None else "Results so far:\n"
        return f"{progress(self.study, self.driver)}\n{so_far}{text}"


def progress(study: Study, driver: Driver) -> str:
    if study.is_complete(driver):
        return f"The study is complete, at {driver.n_calls:,} runs."
    failed = sum(len(round_.failures) for round_ in driver.ledger.rounds)
    return (
        f"{driver.n_calls:,} of {max(driver.budget, driver.ledger.n_proposed):,} runs are finished,"
        f" {driver.ledger.n_pending:,} are waiting" + (f", {failed:,} failed." if failed else ".")
    )
