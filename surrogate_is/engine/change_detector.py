"""Keeping a study to one simulator: when it is resumed, and while it runs."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from surrogate_is.errors import StoreError
from surrogate_is.provenance.fingerprint import stamp
from surrogate_is.provenance.manifest import (
    DATA_FILE,
    Kind,
    Manifest,
    ModelChanged,
    content_of,
    differences,
    is_under,
    listed,
)
from surrogate_is.simulators.base import Simulator
from surrogate_is.simulators.outcome import Outcome
from surrogate_is.store import legacy
from surrogate_is.store.identity import AFRESH
from surrogate_is.store.ledger import Ledger
from surrogate_is.store.stored import StoredLedger

# Which kind of digests a store holds. Those of format 1 have no such fact.
_SCHEME = 2


class SimulatorRefused(StoreError):
    """A store's losses were made by a simulator that differed in these `parts`."""

    def __init__(self, parts: list[str], message: str) -> None:
        super().__init__(parts, message)
        self.parts = parts

    def __str__(self) -> str:
        return self.args[1]


class ChangeDetector:
    """Compares a simulator with what the ledger's facts say of it, and keeps those up to date.

    A value that the runs themselves change is *volatile*: a counter, a cache or a log, which says
    nothing of the model. A file that the simulator names is *untried* until a run has succeeded.
    If it has changed by then and goes on changing, the runs write it. Otherwise it is data, and may
    never change.

    Attributes
    ----------
    warnings : list of str
        A warning about what cannot be checked, if a store relies on the check.
    is_vouched_for : bool
        Whether the user accepted the changes that there were at the start.
    """

    def __init__(self, simulator: Simulator, ledger: Ledger, accept_changes: bool) -> None:
        self.simulator, self.ledger, self.is_vouched_for = simulator, ledger, accept_changes
        self.store = ledger.path if isinstance(ledger, StoredLedger) else None
        self.home = self.store.parent if self.store else Path.cwd()
        self.warnings: list[str] = []
        self._newly_checked: list[str] = []
        self._may_be_mended = False
        # Untried files that have changed once: their state then, and the latest run begun by then.
        self._changed_once: dict[str, tuple[object, int]] = {}
        self._held: list[Outcome] = []
        if accept_changes and ledger.rounds:
            with ledger.writing():
                self._record(self._manifest(), is_new=True)
        elif self.store is not None and (changed := self.changes(self._manifest())):
            raise self._refusal(changed)

    def changes(self, manifest: Manifest) -> list[str]:
        """The parts that differ from those of the simulator that made the losses."""
        facts = self.ledger.facts
        if "simulator" not in facts or not self.ledger.has_losses:
            return []
        stored = facts["simulator"]
        if facts.get("digests") != _SCHEME:
            changed, self._newly_checked = legacy.simulator_changes(facts, self.simulator, manifest)
            return changed
        unknown = [*facts["unchecked"], *manifest.unchecked]
        # A process that was killed had no time to note which files its runs wrote.
        excused = facts["untried"] if facts.get("running_from") is not None else []
        return [
            part
            for part in differences(stored, manifest.digests, facts["volatile"], manifest.is_code)
            if part not in excused
            and (
                (part in stored and part in manifest.digests)
                or not (part.startswith(DATA_FILE) or is_under(part, unknown))
            )
        ]

    def notes(self) -> list[str]:
        """What a user of the store should know, though the losses so far are sound."""
        notes = []
        # A file that the runs made from nothing is plainly their output, and not worth a word.
        volatile = [
            part
            for part in self._volatile()
            if not part.startswith(DATA_FILE) or part in self.ledger.facts["simulator"]
        ]
        if self.store is not None and volatile:
            notes.append(
                "Changes cannot be checked in what changes as the simulator runs, which is taken "
                f"for a counter, a cache or a log: {listed(volatile)}."
            )
        if self._newly_checked:
            notes.append(
                "Changes cannot be checked in what the release that made this store did not "
                f"record: {listed(self._newly_checked)}. From its next run on, they can."
            )
        return notes

    def admit(self) -> Manifest:
        """Refuse a simulator that has changed, and record one that has not."""
        manifest = self._manifest()
        changed = self.changes(manifest)
        is_edit = any(manifest.kinds.get(part) in (Kind.CODE, Kind.SETTING) for part in changed)
        is_edit = is_edit or any(part.startswith(DATA_FILE) for part in changed)
        # Without a store there is no other way to go on, once the cause of a failure is mended.
        if changed and (self.store is not None or (is_edit and not self._may_be_mended)):
            raise self._refusal(changed)
        self._warn_of(changed)
        self._record(manifest, is_new=bool(changed) or not self.ledger.has_losses)
        return manifest

    @contextmanager
    def running(self) -> Iterator[Manifest]:
        """The context in which runs are made, of the simulator as its manifest has it now."""
        manifest, ledger = self.admit(), self.ledger
        ledger.note({"running_from": ledger.n_proposed - ledger.n_pending})
        self._may_be_mended, self._changed_once, self._held = True, {}, []
        try:
            yield manifest
            self._may_be_mended = False
        except ModelChanged:
            self._may_be_mended = False
            raise
        finally:
            # Neither may hide the error that ended the work.
            with suppress(StoreError, OSError):
                self._note_volatile(manifest)
            with suppress(StoreError):
                ledger.note({"running_from": None})

    def verify(self, manifest: Manifest, outcome: Outcome, last_begun: int) -> list[Outcome]:
        """The outcomes that are now sure to be of the simulator in `manifest`.

        Raises `ModelChanged` if there will be none. `last_begun` is the latest run that was begun.
        """
        changed = self._changed_parts(manifest)
        untried = self.ledger.facts["untried"]
        edited = [part for part in changed if part not in untried]
        logs = []
        for part in {*changed, *self._changed_once} - set(edited):
            state = _state_of(manifest.files[part])
            first_state, begun_by_then = self._changed_once.setdefault(part, (state, last_begun))
            if state != first_state:
                logs.append(part)
            elif outcome.run_id[0] > begun_by_then and not outcome.failures:
                edited.append(part)  # A whole run has come and gone without writing it.
        if edited:
            self.ledger.note({"untried": []})
            raise ModelChanged(edited)
        self._mark_as_logs(logs)
        self._held.append(outcome)
        if self._changed_once:
            return []
        if not outcome.failures:
            self.ledger.note({"untried": []})
        return self.release()

    def release(self) -> list[Outcome]:
        """What `verify` has held back. At the end of a batch, no later run can decide it."""
        if any(not outcome.failures for outcome in self._held):
            self._warn_of(sorted(self._changed_once))
        self._mark_as_logs(list(self._changed_once))
        held, self._held = self._held, []
        return held

    def _changed_parts(self, manifest: Manifest) -> list[str]:
        """The files and definitions that have changed, found at little cost."""
        volatile = self.ledger.facts["volatile"]
        changed = [
            part
            for part, path in manifest.files.items()
            if part not in volatile and content_of(path) != manifest.digests[part]
        ]
        if tripped := manifest.tripped():
            now = self.simulator.manifest(self.home)
            moved = differences(manifest.digests, now.digests, volatile, now.is_code)
            changed += [part for part in moved if is_under(part, tripped)]
            manifest.tripwires = manifest.tripwires if changed else now.tripwires
        return changed

    def _mark_as_logs(self, parts: list[str]) -> None:
        for part in parts:
            del self._changed_once[part]
            self.ledger.note({"volatile": [*self.ledger.facts["volatile"], part]})

    def _manifest(self) -> Manifest:
        manifest = self.simulator.manifest(self.home)
        if self.store is not None:
            unchecked = dict(manifest.unchecked)
            for part in self.ledger.facts.get("simulator", ()):
                is_gone = part.startswith(DATA_FILE) and part not in manifest.digests
                if is_gone and part not in self._volatile():
                    unchecked[part] = "now missing or empty"
            named = ", ".join(f"{part} ({why})" for part, why in sorted(unchecked.items()))
            self.warnings = [
                f"Changes cannot be checked in {named}. After changing any of that, start another "
                "store, or its losses will be stale."
            ] * bool(unchecked)
        return manifest

    def _record(self, manifest: Manifest, is_new: bool) -> None:
        """Record the simulator. Unless it `is_new`, what is known of its files still holds."""
        facts, volatile = self.ledger.facts, self._volatile() if self.ledger.has_losses else []
        files = [part for part in manifest.digests if part.startswith(DATA_FILE)]
        digests, untried = manifest.digests, files
        if not is_new and facts.get("digests") == _SCHEME:
            known = {p: d for p, d in facts["simulator"].items() if p.startswith(DATA_FILE)}
            digests = known | {p: d for p, d in digests.items() if p not in {*files} & {*volatile}}
            volatile += [part for part in files if known.get(part) != manifest.digests[part]]
            untried = facts["untried"]
        self.ledger.note(
            {
                "simulator": digests,
                "digests": _SCHEME,
                "unchecked": sorted(manifest.unchecked),
                "volatile": sorted(set(volatile)),
                "untried": untried,
            }
        )

    def _note_volatile(self, before: Manifest) -> None:
        """Note what the runs changed. Code, data files and what a user reassigned are not that."""
        facts, after = self.ledger.facts, self.simulator.manifest(self.home)
        fixed = [part for part in before.files if part not in facts["untried"]]
        fixed += [part for part in before.digests if before.is_code(part)]
        tripped = before.tripped()
        moved = {
            part
            for part in differences(before.digests, after.digests, facts["volatile"])
            if part not in fixed
            and not is_under(part, tripped)
            and (part in before.digests or not is_under(part, before.unchecked))
        }
        tops = sorted(part for part in moved if not is_under(part.rpartition(".")[0], moved))
        self.ledger.note({"volatile": facts["volatile"] + tops})
        # No code was seen to assign these, so another thread may have.
        self._warn_of([part for part in tops if before.kinds.get(part) is Kind.SETTING])

    def _volatile(self) -> list[str]:
        facts = self.ledger.facts
        if facts.get("digests") == _SCHEME:
            return list(facts["volatile"])
        return legacy.volatile_parts(facts, self.simulator)

    def _warn_of(self, changed: list[str]) -> None:
        if changed:
            remark = (
                f"The simulator changed during the study: {listed(changed)}. If that changes its "
                "losses, the result mixes two models, so start afresh."
            )
            self.ledger.remark({f"change of {listed(changed)}": remark})

    def _refusal(self, changed: list[str]) -> Exception:
        if self.store is None:
            return ModelChanged(changed)
        return SimulatorRefused(
            changed,
            f"The simulator has changed since the runs in {self.store} were made: "
            f"{listed(changed)}. Their losses may be stale. {AFRESH} If the change leaves them "
            "right, go on with fit(..., accept_changes=True) or surrogate-is run --accept-changes.",
        )


def _state_of(path: Path) -> object:
    """What any write to a file alters, even one that leaves its content as it was."""
    content = content_of(path)
    return content and (content, stamp(path.stat()))
