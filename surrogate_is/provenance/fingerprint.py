"""Digests of code, files and plain values, to notice when a stored study has gone stale.

They ignore comments, line numbers and file names, so they survive a restarted notebook. Stores hold
them, so what they give must never change. `reach.py` builds on them to see further.
"""

import bisect
import dis
import functools
import hashlib
import inspect
import numbers
import os
import re
import sys
import sysconfig
import textwrap
import time
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

import numpy as np

_DEEPEST = 8
_MOST_NAMED_ITEMS = 100
# A file that was written this lately may be written again without a change in its times.
_COARSEST_CLOCK_SECONDS = 2.0
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]))


def digest(value: Any) -> str:
    """A short digest of bytes, or of a plain value's repr."""
    data = value if isinstance(value, bytes) else ascii(value).encode()
    return hashlib.sha256(data).hexdigest()[:16]


def digest_of_path(path: Path) -> str:
    """A digest of a file's content, or of the files in a folder."""
    if path.is_dir():
        children = [child for child in sorted(path.iterdir()) if child.name != "__pycache__"]
        return digest([(child.name, _digest_of_entry(child)) for child in children])
    status = path.stat()
    is_settled = time.time() - status.st_ctime > _COARSEST_CLOCK_SECONDS
    read = _digest_of_file if is_settled else _digest_of_file.__wrapped__
    return read(path, stamp(status))


def _digest_of_entry(path: Path) -> str:
    return digest(str(path.readlink())) if leads_nowhere(path) else digest_of_path(path)


def leads_nowhere(path: Path) -> bool:
    """Whether `path` is a link to nothing, or back to a folder on the way to it."""
    return path.is_symlink() and (
        not path.exists() or any(path.samefile(folder) for folder in path.parents)
    )


def stamp(status: os.stat_result) -> tuple[int, ...]:
    """What changes when a file is written or replaced."""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@functools.lru_cache(maxsize=100_000)
def _digest_of_file(path: Path, _stamp: tuple[int, ...]) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


def fingerprint(name: str, value: Any) -> dict[str, str]:
    """A digest for each part of `value`, by a path such as "function.PARAMETERS.strike"."""
    return dict(_parts(name, value, ()))


def _parts(path: str, value: Any, ancestors: tuple[int, ...]) -> Iterator[tuple[str, str]]:
    if id(value) in ancestors or len(ancestors) > _DEEPEST:
        return
    ancestors = (*ancestors, id(value))

    def whole(items: Any) -> list[str]:
        return [digest([part for _, part in _parts("", item, ancestors)]) for item in items]

    children: Mapping[str, Any] = {}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, numbers.Number | str | bytes | range | re.Pattern):
        yield path, digest(value)
    elif isinstance(value, PurePath):
        yield path, digest(value.name)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        # Single precision, as arrays that a BLAS computed differ in their last bits between builds.
        with np.errstate(over="ignore"):
            data = value.astype(np.float32) if value.dtype.kind == "f" else value
        yield path, digest([value.shape, digest(data.tobytes())])
    elif isinstance(value, list | tuple | np.ndarray):
        yield path, digest(whole(value.ravel() if isinstance(value, np.ndarray) else value))
    elif isinstance(value, set | frozenset):
        yield path, digest(sorted(whole(value)))
    elif isinstance(value, dict):
        if len(value) > _MOST_NAMED_ITEMS or not all(isinstance(key, str) for key in value):
            yield path, digest(sorted(whole(value.items())))
        else:
            children = value
    elif isinstance(value, functools.partial):
        children = {"function": value.func, "arguments": value.args, **value.keywords}
    elif inspect.ismethod(value):
        children = {"method": value.__func__, "self": value.__self__}
    elif inspect.isfunction(value) and is_users(value):
        yield path, code_digest(value)
        attributes = sorted({name for code in codes(value.__code__) for name in code.co_names})
        children = {
            name: {key: vars(read)[key] for key in attributes if key in vars(read)}
            if inspect.ismodule(read)
            and is_users(read)
            and name not in (value.__kwdefaults__ or {})
            else read
            for name, read in read_by(value).items()
        }
    elif inspect.isclass(value) and is_users(value):
        children = {
            name: getattr(member, "__func__", getattr(member, "fget", member))
            for base in reversed(value.__mro__)
            for name, member in (vars(base).items() if is_users(base) else ())
            if name == "__call__" or not name.startswith(("__", "_abc"))
        }
    elif inspect.ismodule(value):
        yield path, digest(value.__name__)
    elif inspect.getattr_static(value, "__wrapped__", None) is not None:
        yield from _parts(path, value.__wrapped__, ancestors)
    elif inspect.isroutine(value) or inspect.isclass(value) or isinstance(value, np.ufunc):
        yield path, digest(getattr(value, "__name__", ""))
    else:
        yield path, digest(type(value).__name__)
        children = _state_of(value)
    for name, child in children.items():
        yield from _parts(f"{path}.{name}", child, ancestors)


def is_users(value: Any) -> bool:
    """Whether code is the user's own. Libraries count by name, so they can be upgraded."""
    if inspect.isfunction(value):
        file = value.__code__.co_filename
        if file == "<dynamic-code>":  # It came to this worker in a pickle.
            file = value.__globals__.get("__file__") or ""
    else:
        name = value.__name__ if inspect.ismodule(value) else value.__module__
        if name in sys.builtin_module_names:
            return False
        # On a worker, the user's script is not the program that is running.
        if name == "__main__":
            return True
        file = getattr(sys.modules.get(name), "__file__", None) or ""
    return is_users_file(file)


def is_users_file(file: str) -> bool:
    installed = "site-packages" in file or "dist-packages" in file
    return not (installed or file.startswith((*_LIBRARY_FOLDERS, "<frozen")))


def _state_of(value: Any) -> dict[str, Any]:
    """The attributes of an object, less a library's private ones, which change with its version."""
    kind = type(value)
    if kind.__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        return {"values": value.to_numpy()}
    if kind.__module__.startswith("scipy.stats"):
        if hasattr(value, "dist"):
            return {"name": value.dist.name, "args": value.args, **value.kwds}
        return {"name": getattr(value, "name", None) or str(value).partition(" at 0x")[0]}
    own = is_users(kind)
    if not own and not kind.__module__.startswith(("surrogate_is", "sklearn", "types", "argparse")):
        return {}
    slots = {name: getattr(value, name, None) for name in getattr(kind, "__slots__", ())}
    state = {
        name: attribute
        for name, attribute in (slots | getattr(value, "__dict__", {})).items()
        if (own or not name.startswith("_"))
        and not isinstance(getattr(kind, name, None), functools.cached_property)
    }
    return state | {"class": kind} if own else state


def codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """The code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes(constant)


def code_digest(function: types.FunctionType) -> str:
    """The Python version, a digest of the bytecode, and one of the source if that is known."""
    try:
        source = digest(textwrap.dedent(inspect.getsource(function)))
    except (OSError, TypeError, SyntaxError):
        source = ""
    code = digest([_instructions(code) for code in codes(function.__code__)])
    return f"{sys.version_info.major}.{sys.version_info.minor}:{code}:{source}"


def _instructions(code: types.CodeType) -> list[Any]:
    # What is left out or merged here depends on layout, or on the cell that made the imports.
    padding = ("NOP", "PUSH_NULL", "EXTENDED_ARG")
    steps = [step for step in dis.get_instructions(code) if step.opname not in padding]
    offsets = [step.offset for step in steps]

    def argument(step: dis.Instruction) -> Any:
        if step.opcode in dis.hasjrel:
            return bisect.bisect_left(offsets, step.argval)
        if isinstance(step.argval, frozenset):
            return sorted(map(repr, step.argval))
        return None if isinstance(step.argval, types.CodeType) else step.argval

    listed = [(step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument(step)) for step in steps]
    return [code.co_varnames[: code.co_argcount], listed]


def read_by(function: types.FunctionType) -> dict[str, Any]:
    """The defaults, enclosed variables and globals that a function reads."""
    steps = [step for code in codes(function.__code__) for step in dis.get_instructions(code)]
    names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    found = {name: function.__globals__[name] for name in sorted(names & set(function.__globals__))}
    found |= enclosed_by(function)
    return found | {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}


def enclosed_by(function: types.FunctionType) -> dict[str, Any]:
    """The variables of a closure."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            found[name] = cell.cell_contents
    return found
