"""What a command's arguments refer to: its program, its scripts and its data files."""

import itertools
import os
import re
import shutil
import sysconfig
from pathlib import Path

from surrogate_is.provenance.fingerprint import digest
from surrogate_is.provenance.manifest import DATA_FILE, Kind, Manifest, is_file

SCRIPT_SUFFIX = re.compile(r"\.(?:py|sh|r|jl|m|pl|rb|js|jar|exe|bat|ps1)")
# Like libraries, the system's and the environment's programs count by name, and can be upgraded.
_SYSTEM_FOLDERS = ("/bin/", "/sbin/", "/usr/bin/", "/usr/sbin/", sysconfig.get_path("scripts"))
_ROOT = r"(?:/|[A-Za-z]:[\\/])"
# An absolute path: in quotes, or else up to the next space or mark of a shell.
_PATH = re.compile(
    rf"""(?<=["']){_ROOT}[^"'\n]+(?=["'])|(?<![\w./}}~$)*:]){_ROOT}[\w.][^\s"'<>|;,&()]*"""
)


def describe_command(manifest: Manifest, command: list[str]) -> None:
    """Programs count by their content, so that a study can move but an edit is noticed."""
    words = []
    for position, argument in enumerate(command):
        path = Path(argument)
        if position == 0 and path.name.startswith("python"):
            words.append("python")
        elif is_program(position, path):
            manifest.add_file(f"program {path.name} in argument {position}", path, Kind.CODE)
            words.append(path.name)
        else:
            words.append(describe_paths_in(manifest, argument, f"argument {position}"))
    manifest.add("command", digest(words), Kind.CODE)
    found = shutil.which(command[0]) if words[0] != "python" else None
    if found and command[0] == Path(command[0]).name and not found.startswith(_SYSTEM_FOLDERS):
        # Not as code, since a machine that only drives the study need not have it.
        manifest.add_file(f"{DATA_FILE}{command[0]} on PATH", Path(found))


def describe_paths_in(manifest: Manifest, text: str, where: str) -> str:
    """Enter the absolute paths in `text` with their files, and return the text without them."""
    numbers = itertools.count(1)

    def enter(name: str) -> str:
        part, path = f"path {next(numbers)} in {where}", Path(name)
        manifest.add_path(part, name)
        if not name.startswith(_SYSTEM_FOLDERS):
            manifest.add_file(f"{DATA_FILE}{path.name} ({part})", path)
        if os.path.isdir(name) or "{{" in name:  # noqa: PTH112
            manifest.unchecked[f"{name} in {where}"] = "files that the program opens by itself"
        return "PATH"

    # Spaces may belong to a path that fills an argument, or an option's value.
    option, equals, value = text.partition("=")
    for before, name in (("", text), (option + equals, value)):
        if Path(name).is_absolute() and os.path.exists(name):  # noqa: PTH110
            return before + enter(name)
    return _PATH.sub(lambda match: enter(match[0]), text)


def is_program(position: int, path: Path) -> bool:
    is_code = position == 0 or bool(SCRIPT_SUFFIX.fullmatch(path.suffix.lower()))
    return is_code and path.is_absolute() and is_file(path)
