"""Losses that were computed elsewhere, checked and entered in the ledger."""

from typing import Any

import numpy as np

from surrogate_is.checks import check_array
from surrogate_is.simulators.outcome import Failure, Outcome
from surrogate_is.store.ledger import Ledger


def record_told(ledger: Ledger, run_id: Any, loss: Any) -> int:
    """Record all of the losses or none, and return how many were new."""
    ids = check_array("run_id", np.atleast_1d(run_id), ndim=1)
    places = [ledger.find(one) for one in ids.tolist()]
    try:
        told = Outcome.of(ids.astype(int), loss, one_run=len(ids) == 1)
    except ValueError:
        raise ValueError(f"loss does not match the {len(ids)} run ids. Give one of each.") from None
    told = ledger.aligned(told)
    first_rows: dict[int, int] = {}
    for row, (round_, at) in enumerate(places):
        one, known = int(ids[row]), float(round_.losses[at])
        if one in told.failures and not ledger.tolerant:
            raise ValueError(
                f"The loss of {round_.runs.describe(at)} is not a finite number. Nothing was "
                "recorded. Repeat that run, or set on_failure='bound' to go on without it."
            )
        if np.isnan(known):
            known = float(told.losses[first_rows.setdefault(one, row)])
        # A spreadsheet keeps 15 digits.
        if not np.isclose(told.losses[row], known, rtol=1e-14, atol=0, equal_nan=True):
            raise ValueError(
                f"Run {one} already has the loss {known!r}, and {float(told.losses[row])!r} "
                "conflicts with it. Nothing was recorded."
            )
    rows = list(first_rows.values())
    failures = dict.fromkeys(told.failures, Failure("was reported to have failed"))
    lines = None if told.lines is None else told.lines[rows]
    ledger.record(Outcome(told.run_id[rows], told.losses[rows], failures, lines, told.line_names))
    return len(rows)
