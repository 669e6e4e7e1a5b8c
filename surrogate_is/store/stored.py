"""A ledger that survives its process."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from surrogate_is.errors import StoreError
from surrogate_is.simulators.base import Runs
from surrogate_is.simulators.outcome import Outcome
from surrogate_is.store.database import Database, damaged, write_lock
from surrogate_is.store.identity import Identity, differences
from surrogate_is.store.ledger import Batch, Ledger
from surrogate_is.versions import library_versions


class StoredLedger(Ledger):
    """Saves each batch before it runs, and each loss as it arrives.

    The file is open and locked only inside `writing`, so an idle estimator in a notebook stands
    in nobody's way. What others saved meanwhile is read in on entry.
    """

    def __init__(
        self, path: Path, identity: Identity, entropy: int, forgetful: bool, tolerant: bool
    ) -> None:
        super().__init__(entropy, forgetful, tolerant)
        self.path, self.identity = path.absolute(), identity
        self.facts: dict[str, Any] = {}
        self._database: Database | None = None
        self._token: str | None = None
        with Database.open(self.path, write=False) as database:
            if database is not None:
                self._load(database)
        if identity.accept_changes and self.rounds:
            with self.writing():
                pass

    @contextmanager
    def writing(self) -> Iterator[None]:
        with write_lock(self.path), Database.open(self.path, write=True) as database:
            assert database is not None
            self._load(database)
            self._database, before = database, self.identity.facts()
            try:
                self._sign(before)
                yield
                # After an interruption the file may hold a run that this ledger does not.
                self._token = self.facts["writer"]
            finally:
                with suppress(StoreError):  # It must not hide the error that ended the work.
                    self._note_volatile_parts(before)
                self._database = None

    def _load(self, database: Database) -> None:
        """Read the store, unless this ledger was the last to write to it."""
        with database.transaction():
            facts = database.read_facts()
            if self.rounds and facts.get("writer", 0) == self._token:
                self.identity.check(self.path, facts, self.rounds)
                return
            database.verify()
            self.rounds, self.line_names, self.facts, self._token = [], None, {}, None
            for stored in database.read_batches(only_last=self.forgetful):
                self._enter_batch(*stored)
            if not self.rounds:
                return
            lines = facts.get("line_names")
            outcome = database.read_outcome(self.rounds[0].start, tuple(lines or ()))
        try:
            self._enter_outcome(outcome)
        except ValueError as error:
            raise damaged(self.path, "it has losses of runs that it does not know") from error
        if not {"method", "atoms", "entropy"} <= set(facts):
            raise damaged(self.path, "it does not say which study it belongs to")
        self.identity.check(self.path, facts, self.rounds)
        self.facts, self.entropy = facts, facts["entropy"]
        self.line_names = None if lines is None else tuple(lines)

    def _sign(self, identity: dict[str, Any]) -> None:
        """Record whose study this is, and who wrote to it last."""
        versions = self.facts.get("versions", [])
        current = library_versions()
        token = np.random.default_rng().bytes(8).hex()
        versions = versions if current in versions else [*versions, current]
        self._save_facts(
            identity | {"entropy": self.entropy, "versions": versions, "writer": token}
        )

    def _note_volatile_parts(self, before: dict[str, Any]) -> None:
        """Whatever changed while the simulator ran is a counter or a cache, not a parameter."""
        if self.identity.simulator is not None:
            known = self.facts.get("volatile", [])
            if moved := differences(before["simulator"], self.identity.simulator.identity(), known):
                self._save_facts({"volatile": known + moved})

    def _save_facts(self, facts: dict[str, Any]) -> None:
        with self._open().transaction():
            self._open().write_facts(facts)
        self.facts |= facts

    def _save_batch(self, index: int, batch: Batch, runs: Runs) -> None:
        with self._open().transaction():
            self._open().write_batch(index, batch, runs)

    def _save_outcome(self, outcome: Outcome) -> None:
        first_loss = not self.has_losses and not np.isnan(outcome.losses).all()
        with self._open().transaction():
            self._open().write_facts({"line_names": outcome.line_names} if first_loss else {})
            self._open().write_outcome(outcome)

    def _open(self) -> Database:
        assert self._database is not None, "A ledger is changed only inside writing()."
        return self._database
