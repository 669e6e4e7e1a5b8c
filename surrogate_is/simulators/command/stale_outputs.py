"""Stale outputs: telling what a run wrote from what was there before it."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from surrogate_is.provenance.fingerprint import is_users_file
from surrogate_is.simulators.command.outputs import Output

# Copies are dated back to this second, so that any write shows, however coarse the clock.
# It lies in 1990, since archives cannot hold dates before 1980.
_LONG_AGO = 631_152_000
_LATER = _LONG_AGO + 60
_NOT_DATA = (".py", ".pyc")
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/")
_opened: ContextVar[set[Path] | None] = ContextVar("opened", default=None)


class NotWritten(Exception):
    """The loss would come from the files named, which this run did not write."""


class StaleOutputCheck:
    """Notes what a run's folder holds before the program starts, which is then no output.

    Parameters
    ----------
    folder : Path
    copies : dict
        The sources of what was copied in, by name.
    templates : list of str
        The names of what was filled in for this run.
    rewritten : set of Path
        The copies that any run has written over, which shows them to be output. It is added to.
    """

    def __init__(
        self,
        folder: Path,
        copies: Mapping[str, Path],
        templates: Iterable[str],
        rewritten: set[Path],
    ) -> None:
        self.folder, self.remarks = folder.resolve(), dict[str, str]()
        self._rewritten, self._templates = rewritten, set(map(Path, templates))
        self._sources = {
            file.relative_to(folder): source / file.relative_to(folder / name)
            for name, source in copies.items()
            for file in (_files_in(folder / name) if source.is_dir() else [folder / name])
            if not file.is_symlink()
        }
        self._started = folder.stat().st_mtime
        for name in (*self._sources, *self._templates):
            # Templates come last, as they were written, for programs such as make.
            os.utime(folder / name, (_LONG_AGO, _LATER if name in self._templates else _LONG_AGO))

    def read(self, output: Output) -> Any:
        """The loss, as `output` reads it. Raise `NotWritten` if it is not this run's."""
        if output.function is not None:
            return self._read_by_function(output)
        if not self._is_written(self.folder / output.file):
            raise NotWritten(output.file)
        loss = output.read(self.folder)
        if (source := self._sources.get(Path(output.file))) and self._is_old(output, source, loss):
            raise NotWritten(f"a new loss to {output.file}")
        return loss

    def _is_written(self, path: Path) -> bool:
        if not path.is_file():
            return False
        modified = path.stat().st_mtime
        if path.resolve().is_relative_to(self.folder):
            # A program that moves or links a copy keeps its date, and has still not written it.
            return modified not in (_LONG_AGO, _LATER)
        return modified >= self._started

    def _is_old(self, output: Output, source: Path, loss: Any) -> bool:
        """Whether the program only added lines to a copy, and `loss` was in it already."""
        with (self.folder / output.file).open("rb") as new, source.open("rb") as old:
            while piece := old.read(2**20):
                if new.read(len(piece)) != piece:
                    return False
            if not new.peek(1):
                return False
            old.seek(0)
            return _loss_in(output, old) == loss and _loss_in(output, new) != loss

    def _read_by_function(self, output: Output) -> Any:
        """A reader may consult old files, but something that it reads must be new."""
        _track_opened_files()
        files = [file for file in _files_in(self.folder) if not file.is_symlink()]
        for file in files:
            with suppress(OSError):
                os.utime(file, ns=(0, file.stat().st_mtime_ns))
        opened: set[Path] = set()
        token = _opened.set(opened)
        try:
            loss = output.read(self.folder)
        finally:
            _opened.reset(token)
        # Compiled libraries open files unseen, but most disks note the time of a read.
        opened |= {file for file in files if file.exists() and file.stat().st_atime > 0}
        written = {path for path in {*files, *opened} if self._is_written(path)}
        self._rewritten |= {name for name in self._sources if self.folder / name in written}
        old = {self._name(path) for path in opened - written if self._could_be_output(path)}
        if old & self._rewritten or (old and not any(p.stat().st_size for p in opened & written)):
            stale = ", ".join(sorted(map(str, old & self._rewritten or old)))
            raise NotWritten(f"{stale}, which its reader reads")
        for name in old:
            self.remarks[f"old file {name}"] = (
                f"The output's reader read {name}, which the run had not written. That is right "
                "if it is data. If it is output, those losses are stale: keep it out of the runs."
            )
        return loss

    def _could_be_output(self, path: Path) -> bool:
        if not path.is_file() or path.suffix in _NOT_DATA:
            return False
        if path.is_relative_to(self.folder):
            return self._name(path) not in self._templates
        return is_users_file(str(path)) and not str(path).startswith(_SYSTEM_FOLDERS)

    def _name(self, path: Path) -> Path:
        return path.relative_to(self.folder) if path.is_relative_to(self.folder) else path


def _files_in(folder: Path) -> list[Path]:
    return [Path(parent, name) for parent, _, names in os.walk(folder) for name in names]


def _loss_in(output: Output, stream: Any) -> Any:
    """What `output` would read from the rest of `stream`, or None."""
    with tempfile.TemporaryDirectory() as folder, suppress(ValueError):
        path = Path(folder, output.file)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
        return output.read(Path(folder))
    return None


@cache
def _track_opened_files() -> None:
    """From now on, note the files that Python opens while a reader is at work."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := _opened.get()) is not None:
            file, _, flags = arguments
            if not isinstance(file, int) and not flags & os.O_WRONLY:
                opened.add(Path(os.path.realpath(os.fsdecode(file))))

    sys.addaudithook(hook)
