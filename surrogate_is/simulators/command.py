"""An external program as a simulator."""

import copy
import os
import shlex
import shutil
import signal
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from surrogate_is.checks import check_count, check_positive
from surrogate_is.simulators.base import Runs, Simulator
from surrogate_is.simulators.fingerprint import digest, digest_of_path, fingerprint
from surrogate_is.simulators.outcome import Failure, Outcome
from surrogate_is.simulators.outputs import STDERR, STDOUT, Output, tail
from surrogate_is.simulators.processes import Cancelled, Processes
from surrogate_is.simulators.templates import Template, check_placeholders, fill

PathLike = str | os.PathLike[str]
Sources = Mapping[str, PathLike] | Sequence[PathLike] | None

_SCRIPTS = {".py", ".sh", ".r", ".jl", ".m", ".pl", ".rb", ".js", ".jar", ".exe", ".bat", ".ps1"}
_LOG_BYTES = 2000


class CommandSimulator(Simulator):
    """Run a program once per run, each time in a fresh folder.

    Parameters
    ----------
    command : list of str
        The program and its arguments, run with no shell. `{{name}}`, `{{name:.6e}}`, `{{seed}}`
        and `{{run_id}}` are filled in, here and in the templates.
    templates : dict or list, optional
        Files to fill in, as {name in the run's folder: path}. A list keeps each file's name.
    files : dict or list, optional
        Files or folders to copy as they are, in the same form.
    output : dict or callable, optional
        Where the loss is. By default standard output is one number. A dict takes "file" to look
        there instead, and one of "regex", "json" and "column". A callable gets the run's folder,
        where standard output is in stdout.txt, and returns the loss.
    timeout : float, optional
        Seconds after which the program and all its children are ended, and the attempt fails.
    retries : int, default=0
        Further attempts before a run counts as failed.
    workdir : path, optional
        Where the folders are made; the system's temporary folder by default. Only those of
        failed runs are kept.

    Examples
    --------
    >>> simulator = CommandSimulator(["solver", "--load={{load}}"], output={"regex": r"max (.+)"})
    """

    runs_outside_python = True

    def __init__(
        self,
        command: Sequence[PathLike],
        templates: Sources = None,
        files: Sources = None,
        output: Mapping[str, Any] | Callable[[Path], Any] | None = None,
        timeout: float | None = None,
        retries: int = 0,
        *,
        workdir: PathLike | None = None,
    ) -> None:
        if isinstance(command, str) or not isinstance(command, Sequence) or not command:
            raise TypeError(
                f"command must be a list of arguments, since no shell splits it, got {command!r}. "
                'Write, for example, ["solver", "--load", "{{load}}"].'
            )
        self.command = [str(argument) for argument in command]
        self.templates = _sources("templates", templates)
        self.files = _sources("files", files)
        self.output = Output.from_option(output)
        self.timeout = None if timeout is None else check_positive("timeout", timeout)
        self.retries = check_count("retries", retries, 0, 100)
        self.workdir = None if workdir is None else Path(workdir).absolute()
        _check_inside("output's file", self.output.file)
        self._texts = {name: Template.read(path) for name, path in self.templates.items()}
        self._processes = Processes()
        program = Path(self.command[0])
        if self.command[0] != program.name:
            copied = {Path(name) for name in (*self.templates, *self.files)}
            if not copied & {program, *program.parents}:
                self.command[0] = str(program.absolute())

    def __repr__(self) -> str:
        return f"CommandSimulator({self.command!r})"

    def check(self, names: tuple[str, ...]) -> None:
        if clash := {"seed", "run_id"} & set(names):
            raise ValueError(
                f"An input named {clash.pop()!r} clashes with the run's own. Rename it."
            )
        known = [*names, "seed", "run_id"]
        # A template may have been edited since this object was made.
        self._texts = {name: Template.read(path) for name, path in self.templates.items()}
        for argument in self.command:
            check_placeholders(argument, known, "command")
        for name, template in self._texts.items():
            check_placeholders(template.text, known, f"The template {self.templates[name]}")

    def identity(self) -> dict[str, str]:
        parts = {"command": digest([_identify(i, one) for i, one in enumerate(self.command)])}
        for name, template in self._texts.items():
            parts[f"template {name}"] = digest(template.text)
        for name, path in self.files.items():
            parts[f"file {name}"] = digest_of_path(path)
        given = {key: value for key, value in vars(self.output).items() if value is not None}
        return parts | fingerprint("output", given)

    def for_batch(self) -> "CommandSimulator":
        twin = copy.copy(self)
        twin._processes = Processes()
        return twin

    def cancel(self) -> None:
        self._processes.cancel()

    def run(self, runs: Runs) -> Outcome:
        values = dict(zip(runs.names, runs.inputs[0].tolist(), strict=True))
        values |= {"seed": int(runs.seed[0]), "run_id": int(runs.run_id[0])}
        if self.workdir is not None:
            self.workdir.mkdir(parents=True, exist_ok=True)
        for attempt in range(self.retries + 1):
            folder = Path(tempfile.mkdtemp(prefix=f"run-{values['run_id']}-", dir=self.workdir))
            keep = False
            try:
                outcome = self._attempt(runs, values, folder)
                keep = bool(outcome.failures) and attempt == self.retries
            except Cancelled:
                return Outcome(runs.run_id[:0], np.empty(0))
            finally:
                if not keep:
                    shutil.rmtree(folder, ignore_errors=True)
            if not outcome.failures:
                return outcome
        (failure,) = outcome.failures.values()
        attempts = f" on the last of {self.retries + 1} attempts" if self.retries else ""
        return Outcome.failed(runs, Failure(failure.reason + attempts, _evidence(folder)))

    def _attempt(self, runs: Runs, values: dict[str, float], folder: Path) -> Outcome:
        def failed(reason: str) -> Outcome:
            return Outcome.failed(runs, Failure(reason))

        arguments = [fill(argument, values) for argument in self.command]
        self._prepare(folder, values)
        target = folder / self.output.file
        if target.exists():
            # A copy that the program leaves untouched must not pass for its output.
            os.utime(target, (0, 0))
        if (folder / arguments[0]).is_file():
            arguments[0] = str(folder / arguments[0])
        try:
            code = self._processes.run(arguments, folder, self.timeout)
        except OSError as error:
            return failed(f"could not be started as {shlex.join(arguments)}: {error.strerror}")
        if code is None:
            return failed(f"timed out after {self.timeout:g} s")
        if code < 0:
            return failed(f"was ended by signal {-code} ({signal.strsignal(-code)})")
        if code > 0:
            return failed(f"ended with exit code {code}")
        if not target.is_file() or target.stat().st_mtime == 0:
            return failed(f"ended normally, but did not write {self.output.file}")
        try:
            return Outcome.of(runs.run_id, self.output.read(folder), one_run=True)
        except Exception as error:
            source = "its output" if self.output.file == STDOUT else self.output.file
            cause = error if isinstance(error, ValueError) else repr(error)
            return failed(f"ended normally, but {source} has no usable loss: {cause}")

    def _prepare(self, folder: Path, values: dict[str, float]) -> None:
        for name, source in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
        for name, template in self._texts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            template.write(folder / name, values)


def _sources(option: str, given: Any) -> dict[str, Path]:
    """Absolute paths by their names in the run's folder."""
    listed = [given] if isinstance(given, str | os.PathLike) else given or []
    pairs = given.items() if isinstance(given, Mapping) else [(Path(p).name, p) for p in listed]
    sources: dict[str, Path] = {}
    for name, source in pairs:
        _check_inside(f"A name in {option}", name)
        if name in (*sources, STDOUT, STDERR):
            raise ValueError(f"The name {name!r} in {option} is taken. Give {{other name: path}}.")
        if not (os.path.exists if option == "files" else os.path.isfile)(source):
            raise FileNotFoundError(
                f"{option} names {str(source)[:300]!r}, but there is no such file."
            )
        sources[str(name)] = Path(source).absolute()
    return sources


def _check_inside(what: str, name: PathLike) -> None:
    if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
        raise ValueError(
            f"{what} is {str(name)!r}, but it must be a relative path inside the run's own folder, "
            "so that runs cannot see each other's files."
        )


def _identify(position: int, argument: str) -> str:
    """Programs count by their content, so that a study can move but an edit is noticed."""
    path = Path(argument)
    if position == 0 and path.name.startswith("python"):
        return "python"
    is_program = position == 0 or path.suffix.lower() in _SCRIPTS
    return (
        digest_of_path(path) if is_program and path.is_absolute() and path.is_file() else argument
    )


def _evidence(folder: Path) -> str:
    lines = [f"Its folder and logs are kept: {folder}"]
    for name, log in (("error output", STDERR), ("output", STDOUT)):
        if (folder / log).is_file() and (text := tail(folder / log, _LOG_BYTES).strip()):
            lines += [f"The end of its {name}:", *(f"  {one}" for one in text.splitlines()[-15:])]
            break
    return "\n".join(lines)
