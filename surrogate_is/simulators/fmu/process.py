"""Keeping FMUs in processes of their own, since compiled code may crash, hang or leak."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from surrogate_is.simulators.external import LOG_BYTES, AttemptFailed, last_lines, within
from surrogate_is.simulators.orphans import GRACE_SECONDS, end, guard, marked
from surrogate_is.simulators.processes import Exit

# Bounds what an FMU can leak, at the cost of a few milliseconds a run.
MOST_SIMULATIONS = 200


class Hosts:
    """The processes of one FMU, one for each simulation under way. A copy starts without any."""

    def __init__(self, path: Path, most_simulations: int) -> None:
        self._path, self._most_simulations = path, most_simulations
        self._idle: list[_Host] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Hosts, (self._path, self._most_simulations)

    def simulate(self, options: dict[str, Any], timeout: float | None) -> tuple[Any, str]:
        """The trace that FMPy gives with these options, and the end of the FMU's log."""
        try:
            host = self._idle.pop()
        except IndexError:
            return self._simulate_on(_Host(self._path), options, timeout)
        try:
            return self._simulate_on(host, options, timeout)
        except AttemptFailed as error:
            if error.ending is None or error.ending.by_scheduler:
                raise
        # Earlier runs may have worn the process out. Only a crash of a new one is this run's own.
        return self._simulate_on(_Host(self._path), options, timeout)

    def close(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _simulate_on(
        self, host: "_Host", options: dict[str, Any], timeout: float | None
    ) -> tuple[Any, str]:
        is_sound = False
        try:
            answer = host.simulate(options, timeout), host.evidence()
            is_sound = host.n_simulations < self._most_simulations
            return answer
        finally:
            self._idle.append(host) if is_sound else host.close()


class _Host:
    """One process. It ends with `close`, with this object, or with its parent."""

    def __init__(self, path: Path) -> None:
        self.n_simulations = 0
        folder, mark = tempfile.mkdtemp(prefix="surrogate-is-fmu-"), guard.new_mark()
        self._log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", Path(__file__).with_name("host.py"), path, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | marked(mark),
            start_new_session=True,
        )
        self.close = weakref.finalize(self, _close, self._process, mark, folder, self._log)

    def simulate(self, options: dict[str, Any], timeout: float | None) -> Any:
        requests, answers = self._process.stdin, self._process.stdout
        assert requests is not None and answers is not None
        try:
            if not self.n_simulations:
                within(None, lambda: pickle.load(answers))
            self._log.truncate(0)
            requests.write(pickle.dumps(options))
            requests.flush()
            answer = within(timeout, lambda: pickle.load(answers))
        except AttemptFailed as error:
            raise AttemptFailed(error.reason, self.evidence()) from None
        except (EOFError, OSError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(GRACE_SECONDS)
            ending = Exit(self._process.returncode)
            reason = f"lost its process, which {ending}"
            raise AttemptFailed(reason, self.evidence(), ending) from None
        self.n_simulations += 1
        if isinstance(answer, str):
            raise AttemptFailed(f"stopped with an error: {answer}", self.evidence())
        return answer

    def evidence(self) -> str:
        self._log.seek(max(self._log.seek(0, os.SEEK_END) - LOG_BYTES, 0))
        lines = last_lines(self._log.read().decode(errors="replace"))
        return lines and f"The end of its log:\n{lines}"


def _close(process: "subprocess.Popen[bytes]", mark: str, folder: str, log: IO[bytes]) -> None:
    end(mark, [process.pid])
    process.wait()
    for stream in filter(None, (process.stdin, process.stdout, log)):
        with suppress(OSError):
            stream.close()
    shutil.rmtree(folder, ignore_errors=True)
