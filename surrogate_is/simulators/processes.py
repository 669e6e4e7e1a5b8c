"""Running one program, so that nothing of it is left afterwards."""

import math
import os
import re
import select
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import psutil

from surrogate_is.simulators.orphans import GRACE_SECONDS, end, guard, marked

STDOUT, STDERR = "stdout.txt", "stderr.txt"

SCHEDULER_SIGNALS = frozenset(
    getattr(signal, name)
    for name in ("SIGTERM", "SIGHUP", "SIGINT", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
)
"""What schedulers and terminals send to stop a job. They say nothing of the run that they end."""
MOST_REPEATS = 3
"""A run that such a signal ends more often than this is sending it to itself, and has failed."""
SETTLING_SECONDS = 0.5
"""A scheduler's signal reaches all the processes of a job within this time."""

is_abandoned: ContextVar[Callable[[], bool]] = ContextVar("is_abandoned", default=lambda: False)
"""Says whether anyone still waits for the run that this thread is making."""

# A shell, or a Java program, reports a signal as this plus its number.
_SIGNALLED = 128
_SIGKILL = 9
POLL_SECONDS = 0.05
# In a longer run, the number of an older process may have gone to a new one, so all are searched.
_BRIEF_SECONDS = 5.0
# A solver that is out of time may still want to write its logs, which are kept for the user.
_TIMEOUT_GRACE_SECONDS = 2 * GRACE_SECONDS


class Abandoned(Exception):
    """The study was stopped, so this run neither finished nor failed."""


@dataclass(frozen=True)
class Exit:
    """How a program ended."""

    code: int | None
    """As in `subprocess`. None after a timeout, or if it is not known."""
    catches_sigterm: bool = False
    """Whether it had a handler, with which it could have answered a scheduler by any code."""

    @property
    def by_scheduler(self) -> bool:
        """Whether one of the `SCHEDULER_SIGNALS` ended it."""
        code = self.code or 0
        return bool({-code, code - _SIGNALLED} & SCHEDULER_SIGNALS)

    @property
    def is_unsettled(self) -> bool:
        """Whether a scheduler may be behind it, though the code does not say so."""
        return self.catches_sigterm or self.code in (-_SIGKILL, _SIGNALLED + _SIGKILL)

    def __str__(self) -> str:
        if self.code is not None and self.code < 0:
            return f"was ended by signal {-self.code} ({signal.strsignal(-self.code)})"
        return f"ended with exit code {self.code}"


def run_program(
    arguments: list[str], folder: Path, timeout: float | None, stdin: str | None = None
) -> Exit:
    """Run a command in `folder`, with its logs there. Whatever it started ends with it."""
    pause(0)
    mark, older = guard.new_mark(), set(psutil.pids())
    with (
        (folder / stdin if stdin else Path(os.devnull)).open("rb") as feed,
        (folder / STDOUT).open("wb") as out,
        (folder / STDERR).open("wb") as err,
    ):
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            env=os.environ | marked(mark),
            stdin=feed,
            stdout=out,
            stderr=err,
            start_new_session=True,
        )
    started = time.monotonic()
    has_ended = is_late = catches = False
    try:
        guard.toggle(process.pid)
        with _waiter(process) as ends_soon:
            while not has_ended and not is_late:
                has_ended = ends_soon()
                is_late = not has_ended and time.monotonic() - started > (timeout or math.inf)
                catches = catches or _catches_sigterm(process.pid)
                pause(0)
    finally:
        if has_ended:
            process.wait()
        grace = _TIMEOUT_GRACE_SECONDS if is_late else GRACE_SECONDS
        is_brief = time.monotonic() - started < _BRIEF_SECONDS
        end(mark, [process.pid], older if is_brief else (), grace)
        guard.toggle(process.pid)
        process.wait()
    return Exit(None) if is_late else Exit(process.returncode, catches)


def pause(seconds: float) -> None:
    """Wait, and raise `Abandoned` as soon as nobody needs this thread's run."""
    until = time.monotonic() + seconds
    while not is_abandoned.get()():
        if time.monotonic() >= until:
            return
        time.sleep(POLL_SECONDS)
    raise Abandoned


@contextmanager
def _waiter(process: "subprocess.Popen[bytes]") -> Iterator[Callable[[], bool]]:
    """A function that waits a moment for the process, and says whether it has ended."""

    def by_polling() -> bool:
        with suppress(subprocess.TimeoutExpired):
            process.wait(POLL_SECONDS)
        return process.returncode is not None

    try:
        # Linux wakes us at once, where polling would add milliseconds to every run.
        handle = os.pidfd_open(process.pid)
    except (AttributeError, OSError):
        yield by_polling
        return
    try:
        events = select.poll()
        events.register(handle, select.POLLIN)
        yield lambda: bool(events.poll(1000 * POLL_SECONDS))
    finally:
        os.close(handle)


def _catches_sigterm(pid: int) -> bool:
    """Whether a process, or one under it, has a handler. Only Linux tells; elsewhere any may."""
    try:
        caught = re.search(rb"SigCgt:\s*(\w+)", Path(f"/proc/{pid}/status").read_bytes())
        if caught is None or int(caught[1], 16) >> (signal.SIGTERM - 1) & 1:
            return True
        children = Path(f"/proc/{pid}/task/{pid}/children").read_bytes().split()
    except OSError:
        return not psutil.LINUX
    return any(_catches_sigterm(int(child)) for child in children)
