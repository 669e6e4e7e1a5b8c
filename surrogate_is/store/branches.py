"""The runs that what-ifs make, which are kept beside the study's own: one ledger for each law."""

from contextlib import suppress

import numpy as np

from surrogate_is.store.identity import Identity, StudyChanged
from surrogate_is.store.ledger import Ledger
from surrogate_is.store.stored import StoredLedger, count_branches


class Branches:
    """A what-if is known by its law, however that is written, and not by a name."""

    def __init__(self, study: Ledger) -> None:
        self.study = study
        self._in_memory: list[tuple[Identity, Ledger]] = []

    def of(self, identity: Identity) -> Ledger:
        """The ledger that has this law's runs, or else a new one."""
        study = self.study
        # Unlike the study's, so that a stochastic simulator gets fresh seeds.
        entropy = int.from_bytes(np.random.default_rng([study.entropy, 4]).bytes(16), "little")
        if isinstance(study, StoredLedger):
            for branch in range(1, count_branches(study.path) + 1):
                # The last of these is past those that exist, and so belongs to no other law.
                with suppress(StudyChanged):
                    return StoredLedger(
                        study.path, identity, entropy, False, study.tolerant, branch
                    )
        self._in_memory = [(known, one) for known, one in self._in_memory if one.rounds]
        for known, ledger in self._in_memory:
            if not identity.changes(known.facts(), ledger.rounds):
                return ledger
        self._in_memory.append((identity, Ledger(entropy, False, study.tolerant)))
        return self._in_memory[-1][1]
