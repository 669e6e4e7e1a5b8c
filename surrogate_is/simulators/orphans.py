"""Orphan processes: finding and ending whatever a run started, however it has detached itself.

Each program inherits a mark in its environment, and passes it on to all that it starts. Run as a
script, this file is the guard: it waits for its owner to die, even by kill -9, and then ends every
process with the owner's mark. So that the guard starts quickly, nothing here imports the package.
"""

import itertools
import os
import secrets
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Collection
from contextlib import suppress

import psutil

GRACE_SECONDS = 1.0
"""From SIGTERM to SIGKILL: enough to give back a licence, and too short to keep anyone waiting."""

_MARKS = "SURROGATE_IS_MARKS"
_POLL_SECONDS = 0.01
# Woken by every run, the guard would add a millisecond to each.
_GUARD_SLEEP_SECONDS = 0.1
_MORE_THAN_A_PIPE_HOLDS = 2**21
# A daemon forks twice. The limit is for busy machines, where new processes never stop coming.
_MOST_LOOKS = 3


class Guard:
    """Hands out this process's marks, and keeps its guard alive."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._owner, self._numbers = secrets.token_hex(8), itertools.count()
        self._process: subprocess.Popen[bytes] | None = None

    def new_mark(self) -> str:
        """A mark that is part of no other, and whose bearers cannot outlive this process."""
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._process = subprocess.Popen(
                    # -P keeps this folder off the path, where its files could hide the library's.
                    [sys.executable, "-P", __file__, self._owner],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.path.dirname(psutil.__path__[0])},  # noqa: PTH120
                    start_new_session=True,
                )
            return f"{self._owner}-{next(self._numbers)}."

    def toggle(self, session: int) -> None:
        """Start or stop guarding a session, whose programs may have cleared their environment."""
        if self._process is not None and self._process.stdin is not None:
            with suppress(OSError):
                self._process.stdin.write(b"%d\n" % session)

    def disown(self) -> None:
        """In a forked child, whose copy of the pipe would hide its parent's death."""
        if self._process is not None and self._process.stdin is not None:
            self._process.stdin.close()
            self._process.poll()
        Guard.__init__(self)


guard = Guard()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=guard.disown)


def marked(mark: str) -> dict[str, str]:
    """What to add to a program's environment. A study inside a run keeps that run's mark too."""
    return {_MARKS: f"{os.environ.get(_MARKS, '')} {mark}".strip()}


def end(
    mark: str,
    sessions: Collection[int] = (),
    older: Collection[int] = (),
    grace: float = GRACE_SECONDS,
) -> None:
    """End each process with `mark` or in one of `sessions`: SIGTERM, then SIGKILL after `grace`.

    The processes in `older` came before the mark, and skipping them makes this cheap.
    """
    deadline = time.monotonic() + grace
    warned: set[psutil.Process] = set()
    sessions = set(sessions)
    while alive := _find(mark, sessions, older) | set(filter(_is_alive, warned)):
        is_late = time.monotonic() > deadline
        for process in alive if is_late else alive - warned:
            with suppress(psutil.Error):
                process.kill() if is_late else process.terminate()
        if time.monotonic() > deadline + GRACE_SECONDS:
            return  # What is left is stuck in the kernel, or belongs to another user.
        warned |= alive
        time.sleep(_POLL_SECONDS)


def _find(mark: str, sessions: set[int], older: Collection[int]) -> set[psutil.Process]:
    """The processes to end. The sessions that they lead are added to `sessions`."""
    found, seen = set(), set(older)
    # A process that detaches itself may hand over to its child while we look, so look again.
    for _ in range(_MOST_LOOKS):
        if not (pids := set(psutil.pids()) - seen):
            break
        seen |= pids
        for pid in sorted(pids):
            with suppress(psutil.Error, OSError):
                process = psutil.Process(pid)
                session = os.getsid(pid) if hasattr(os, "getsid") else pid
                if session in sessions or mark in _marks_of(process):
                    found |= {process, *process.children(recursive=True)}
                    sessions |= {session} & {pid}
    return set(filter(_is_alive, found))


def _marks_of(process: psutil.Process) -> str:
    # A process that is in the middle of starting a program shows no environment for a moment.
    busy = (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)
    for _ in range(_MOST_LOOKS):
        if (found := process.environ()) or process.status() not in busy:
            break
        time.sleep(_POLL_SECONDS)
    return (found or process.environ()).get(_MARKS, "")


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _stand_guard(owner: str) -> None:
    # A scheduler signals every process of a job, and this one has to be the last to go.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    sessions: set[int] = set()
    # The pipe closes when the owner dies.
    while news := os.read(sys.stdin.fileno(), _MORE_THAN_A_PIPE_HOLDS):
        for word in news.split():
            sessions ^= {int(word)}
        time.sleep(_GUARD_SLEEP_SECONDS)
    end(owner, sessions)


if __name__ == "__main__":
    _stand_guard(sys.argv[1])
