"""An external program as a simulator."""

import copy
import os
import shlex
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from surrogate_is.checks import check_count, check_positive
from surrogate_is.simulators.arguments import (
    describe_command,
    describe_paths_in,
    first_digest_of_command,
)
from surrogate_is.simulators.base import Remarked, Runs, Simulator
from surrogate_is.simulators.fingerprint import digest, digest_of_path, fingerprint
from surrogate_is.simulators.function import describe_exit
from surrogate_is.simulators.leftovers import Leftovers, NotWritten
from surrogate_is.simulators.outcome import Failure, Outcome
from surrogate_is.simulators.outputs import STDERR, STDOUT, Output, tail
from surrogate_is.simulators.processes import MOST_REPEATS, SETTLING_SECONDS, pause, run_program
from surrogate_is.simulators.reach import add_value
from surrogate_is.simulators.survey import Kind, ModelChanged, Survey, content_of
from surrogate_is.simulators.templates import Template, check_placeholders, fill, overflows

PathLike = str | os.PathLike[str]
Sources = Mapping[str, PathLike] | Sequence[PathLike] | None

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
        Seconds after which the attempt fails. The program and all that it started get SIGTERM,
        and SIGKILL two seconds later.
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
        self._pins: dict[str, str] = {}
        self._rewritten: set[Path] = set()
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

    def describe(self, survey: Survey) -> None:
        describe_command(survey, self.command)
        for name, template in self._texts.items():
            survey.add(f"template {name}", digest(template.text), Kind.CODE)
            describe_paths_in(survey, template.text, f"template {name}")
        for name, path in self.files.items():
            survey.add(f"file {name}", digest_of_path(path), Kind.CODE)
        add_value(survey, "output", self._output_options())

    def first_digests(self) -> dict[str, str]:
        parts = {"command": first_digest_of_command(self.command)}
        parts |= {f"template {name}": digest(one.text) for name, one in self._texts.items()}
        parts |= {f"file {name}": digest_of_path(path) for name, path in self.files.items()}
        return parts | fingerprint("output", self._output_options())

    def pinned(self, survey: Survey) -> "CommandSimulator":
        twin = copy.copy(self)
        twin._pins = {name: survey.digests[f"file {name}"] for name in self.files}
        twin._rewritten = set()
        return twin

    def run(self, runs: Runs) -> Outcome:
        values = dict(zip(runs.names, runs.inputs[0].tolist(), strict=True))
        values |= {"seed": int(runs.seed[0]), "run_id": int(runs.run_id[0])}
        if self.workdir is not None:
            self.workdir.mkdir(parents=True, exist_ok=True)
        retries, repeats = self.retries, MOST_REPEATS
        while True:
            folder = Path(tempfile.mkdtemp(prefix=f"run-{values['run_id']}-", dir=self.workdir))
            keep = False
            try:
                outcome, by_scheduler = self._attempt(runs, values, folder)
                if by_scheduler and repeats:
                    repeats -= 1
                    pause(SETTLING_SECONDS)  # If the job is ending, start nothing more.
                elif not outcome.failures:
                    return outcome
                elif retries:
                    retries -= 1
                else:
                    keep = True
                    return self._with_evidence(outcome, folder)
            finally:
                if not keep:
                    shutil.rmtree(folder, ignore_errors=True)

    def _attempt(self, runs: Runs, values: dict[str, float], folder: Path) -> tuple[Outcome, bool]:
        """The outcome of one start of the program, and whether a scheduler's signal ended it."""

        def failed(reason: str) -> Outcome:
            return Outcome.failed(runs, Failure(reason))

        arguments = [fill(argument, values) for argument in self.command]
        self._prepare(folder, values)
        leftovers = Leftovers(folder, self.files, self._texts, self._rewritten)
        remarks = self._overflows(values)
        if (folder / arguments[0]).is_file():
            arguments[0] = str(folder / arguments[0])
        try:
            ending = run_program(arguments, folder, self.timeout)
        except OSError as error:
            command = shlex.join(arguments)
            return failed(f"could not be started as {command}: {error.strerror}"), False
        if ending.code is None:
            outcome = failed(f"timed out after {self.timeout:g} s")
        elif ending.code:
            outcome = failed(str(ending))
        else:
            try:
                outcome = Outcome.of(runs.run_id, leftovers.read(self.output), one_run=True)
                remarks |= leftovers.remarks
            except NotWritten as error:
                outcome = failed(f"ended normally, but did not write {error}")
            except SystemExit as error:
                outcome = failed(f"ended normally, but its reader {describe_exit(error)}")
            except Exception as error:
                source = "its output" if self.output.file == STDOUT else self.output.file
                cause = error if isinstance(error, ValueError) else repr(error)
                outcome = failed(f"ended normally, but {source} has no usable loss: {cause}")
        remarked = Remarked(**vars(outcome), remarks=remarks, unsettled=ending.is_unsettled)
        return remarked, ending.by_scheduler

    def _with_evidence(self, outcome: Outcome, folder: Path) -> Outcome:
        ((run_id, failure),) = outcome.failures.items()
        attempts = f" on the last of {self.retries + 1} attempts" if self.retries else ""
        failure = Failure(failure.reason + attempts, _evidence(folder))
        return replace(outcome, failures={run_id: failure})

    def _overflows(self, values: dict[str, float]) -> dict[str, str]:
        return {
            f"width of {placeholder} in {name}": (
                f"A value overflows its field: in run {values['run_id']}, {placeholder} in the "
                f"template {name} became {written!r}. A program that reads fixed columns has "
                "misread that line. Use a format that fits, and start another store."
            )
            for name, template in self._texts.items()
            for placeholder, written in overflows(template.text, values)
        }

    def _output_options(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self.output).items() if value is not None}

    def _prepare(self, folder: Path, values: dict[str, float]) -> None:
        for name, source in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
            finally:
                # After the copy, so that an edit cannot slip in between the two.
                if name in self._pins and content_of(source) != self._pins[name]:
                    raise ModelChanged([f"file {name}"])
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


def _evidence(folder: Path) -> str:
    lines = [f"Its folder and logs are kept: {folder}"]
    for name, log in (("error output", STDERR), ("output", STDOUT)):
        if (folder / log).is_file() and (text := tail(folder / log, _LOG_BYTES).strip()):
            lines += [f"The end of its {name}:", *(f"  {one}" for one in text.splitlines()[-15:])]
            break
    return "\n".join(lines)
