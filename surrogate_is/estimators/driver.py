"""The one loop that runs every plan: propose a batch, collect its losses, repeat."""

import warnings
from collections.abc import Callable
from contextlib import closing
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from surrogate_is.checks import Integers, check_array
from surrogate_is.errors import SimulatorError
from surrogate_is.estimators.plan import Plan
from surrogate_is.measures.result import Result
from surrogate_is.simulators.base import Outcome, Runs, Simulator
from surrogate_is.simulators.execution import execute
from surrogate_is.simulators.ledger import Ledger

_SEED_LIMIT = 2**31


class Driver:
    """Runs a plan against a ledger, with losses from a simulator or from `tell`."""

    def __init__(
        self, plan: Plan, ledger: Ledger, simulator: Simulator | None, budget: int
    ) -> None:
        self.plan = plan
        self.ledger = ledger
        self.simulator = simulator
        self.budget = budget

    @property
    def n_calls(self) -> int:
        """The number of finished runs."""
        return self.ledger.n_proposed - self.ledger.n_pending

    @property
    def complete(self) -> bool:
        """Whether the budget is spent."""
        return self.n_calls >= self.budget

    def rng(self, round_index: int) -> np.random.Generator:
        """The random numbers of one round, whatever the other rounds drew."""
        return np.random.default_rng([self.ledger.entropy, 1, round_index])

    def ask(self) -> Runs:
        """The runs that wait for a loss, from a new batch if none does and the budget allows."""
        ledger = self.ledger
        if not ledger.n_pending and not self.complete:
            self._open_round()
        return ledger.rounds[-1].runs.take(ledger.pending())

    def tell(self, run_id: Any, loss: Any) -> None:
        """Record losses computed elsewhere: all of them, or none if any is refused."""
        ids = check_array("run_id", np.atleast_1d(run_id), ndim=1)
        losses = check_array("loss", np.atleast_1d(loss), ndim=1)
        if len(ids) != len(losses):
            raise ValueError(f"Got {len(ids)} run ids and {len(losses)} losses. Give one of each.")
        known = {
            one: recorded
            for past in self.ledger.rounds
            for one, recorded in zip(past.runs.run_id.tolist(), past.losses.tolist(), strict=True)
        }
        fresh: dict[int, float] = {}
        for one, told in zip(ids.tolist(), losses.tolist(), strict=True):
            if one not in known:
                raise ValueError(f"run_id {one:g} is unknown. Use the ids that ask gave.")
            if np.isnan(known[one]):
                known[one] = fresh[int(one)] = told
            elif known[one] != told:
                raise ValueError(
                    f"Run {one:g} already has the loss {known[one]!r}, and {told!r} conflicts "
                    "with it. Nothing was recorded."
                )
        if fresh:
            self.ledger.record(Outcome(np.array(list(fresh)), np.array(list(fresh.values()))))

    def run_round(self, n_jobs: int | None, advance: Callable[[int], Any]) -> None:
        """Simulate the pending runs, and call `advance` with each number that has finished."""
        if self.simulator is None:
            raise RuntimeError(
                f"{self.budget - self.n_calls} runs remain, and fit was given no simulator. "
                "Call ask and tell until ask returns no runs."
            )
        self.ask()
        runs, pending = self.ledger.rounds[-1].runs, self.ledger.pending()
        size = self.simulator.chunk_size(len(runs))
        rows = np.flatnonzero(pending)
        chunks = [runs.take(r) for r in np.split(rows, np.flatnonzero(np.diff(rows // size)) + 1)]
        with warnings.catch_warnings(), closing(execute(self.simulator, chunks, n_jobs)) as stream:
            # joblib remarks on the tasks that a failure cancels.
            warnings.filterwarnings("ignore", message=r"\d+ tasks ", category=UserWarning)
            for outcome in stream:
                self.ledger.record(outcome)
                advance(len(outcome.run_id) - len(outcome.failures))
                if outcome.failures:
                    raise _first_error(outcome, runs)

    def result(self) -> Result:
        """The result of the rounds that are finished."""
        with one_thread():
            return self.plan.summarise(self.ledger.finished_rounds)

    def _open_round(self) -> None:
        ledger, inputs = self.ledger, self.plan.task.inputs
        index = ledger.rounds[-1].index + 1 if ledger.rounds else 0
        with one_thread():
            batch = self.plan.propose(ledger.rounds, self.budget, self.rng(index))
            values = inputs.transform(batch.points)
        ids = ledger.n_proposed + np.arange(len(values))
        ledger.add(batch, Runs(ids, values, _run_seeds(ledger.entropy, ids), inputs.names))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """A context without BLAS threads: their number changes rounding, and so the runs chosen."""
    return _thread_pools().limit(limits=1)


def _run_seeds(entropy: int, run_ids: Integers) -> Integers:
    """Seeds that look unrelated, yet never repeat: each step below is one-to-one on 31 bits."""
    offset = int(np.random.default_rng([entropy, 0]).integers(_SEED_LIMIT))
    # Zero maps only to itself, and is left out because many programs read it as "use the clock".
    seeds = (run_ids.astype(np.int64) + offset) % (_SEED_LIMIT - 1) + 1
    for odd_multiplier in (0x2C1B3C6D, 0x297A2D39, 0x45D9F3B3):
        seeds = (seeds ^ (seeds >> 15)) * odd_multiplier % _SEED_LIMIT
    return seeds


def _first_error(outcome: Outcome, runs: Runs) -> Exception:
    run_id, failure = next(iter(outcome.failures.items()))
    run = runs.describe(run_id - int(runs.run_id[0]))
    if failure.exception is not None:
        where = run if len(outcome.run_id) == 1 else f"{len(outcome.run_id)} runs, from {run}"
        failure.exception.add_note(f"The simulator raised this for {where}.")
        return failure.exception
    return SimulatorError(
        f"The simulator {failure.reason}, for {run}. Such runs are never dropped, because they "
        "tend to lie in the tail. Make the simulator handle these inputs, or bound the inputs."
    )
