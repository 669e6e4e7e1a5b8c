"""Child processes that never outlive their purpose."""

import os
import signal
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import psutil

from surrogate_is.simulators.outputs import STDERR, STDOUT


class Cancelled(Exception):
    """The batch was stopped, so this run neither finished nor failed."""


class Processes:
    """The commands that one batch has running, so that another thread can end them all."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: set[subprocess.Popen[bytes]] = set()
        self._cancelled = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Processes, ()

    def run(self, arguments: list[str], folder: Path, timeout: float | None) -> int | None:
        """Run a command in `folder`, with its logs there. Return its exit code, or None if late."""
        late = threading.Event()
        with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err, self._lock:
            if self._cancelled:
                raise Cancelled
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
            self._running.add(process)

        def expire() -> None:
            late.set()
            _kill_tree(process)

        # Popen.wait(timeout) polls, which would add up to 50 ms to every run.
        timer = threading.Timer(timeout or 0, expire)
        try:
            if timeout is not None:
                timer.start()
            process.wait()
        finally:
            timer.cancel()
            if process.returncode != 0:
                _kill_tree(process)
                process.wait()
            with self._lock:
                self._running.discard(process)
        if process.returncode != 0 and self._cancelled:
            raise Cancelled
        return None if late.is_set() and process.returncode != 0 else process.returncode

    def cancel(self) -> None:
        """End every running command, and start no more."""
        with self._lock:
            self._cancelled = True
            for process in self._running:
                _kill_tree(process)


def _kill_tree(process: "subprocess.Popen[bytes]") -> None:
    """Descendants may have left the process group, and members of the group may be orphans."""
    if process.returncode is None:
        descendants = []
        with suppress(psutil.Error):
            descendants = psutil.Process(process.pid).children(recursive=True)
        # The command goes first. If it saw its children die, it might exit as though it were done.
        process.kill()
        for descendant in descendants:
            with suppress(psutil.Error):
                descendant.kill()
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
