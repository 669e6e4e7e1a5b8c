"""A function's manifest: its code, and all the code and values that it can reach."""

import dataclasses
import functools
import importlib.util
import inspect
import json
import numbers
import os
import random
import re
import types
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from surrogate_is.provenance import objects
from surrogate_is.provenance.bytecode import Mentions, import_users, mentions
from surrogate_is.provenance.fingerprint import code_digest, digest, is_users, read_by
from surrogate_is.provenance.manifest import DATA_FILE, Kind, Manifest, is_file, root_of

# Enough for any model written by hand, and walked within a second.
_MOST_OBJECTS = 50_000
# Beyond this, the entries of a container are data, and get one digest for all.
_MOST_NAMED_ITEMS = 100
# A larger array is likely to be mapped from a disk, and would take minutes to read.
_MOST_BYTES = 2**31
_LONGEST_PATH = 4096
_PLAIN = (type(None), numbers.Number, str, bytes, range, re.Pattern, type(...))
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_CONSTRUCTORS = ("__init__", "__post_init__", "__new__")
_LOOKUPS = {"getattr", "vars"}
_IMPORTERS = {"import_module", "__import__"}
_OPAQUE = {"eval", "exec", "globals"}


def add_value(manifest: Manifest, name: str, value: Any) -> None:
    """Enter `value` and all that it reaches, as parts whose names begin with `name`."""
    _Walk(manifest).walk(_Place(name), value)


@dataclasses.dataclass(frozen=True)
class _Place:
    """Where a value was found."""

    part: str
    within: str | None = None
    """The list or set whose digest takes in this value's."""
    folder: Path | None = None
    """That of the code that reads it."""
    in_library: bool = False
    """Whether it is part of a library's object."""


@dataclasses.dataclass(frozen=True)
class _Members:
    """A module of the user's, as seen by code that mentions `names`."""

    module: types.ModuleType
    names: frozenset[str] | None


class _Walk:
    """Breadth first, so that each thing is named by the shortest way to it."""

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self.waiting: deque[tuple[_Place, Any]] = deque()
        # The values are kept, since the id of a discarded one could come up again.
        self.seen: dict[Any, tuple[str, Any]] = {}
        self.assigned: set[str] = set()
        self.sources: set[str | None] = set()
        self.bindings: list[tuple[str, Mapping[str, Any], str]] = []

    def walk(self, start: _Place, value: Any) -> None:
        self.waiting.append((start, value))
        while self.waiting:
            place, value = self.waiting.popleft()
            try:
                self._visit(place, value)
            except Exception:  # Objects may do anything when they are looked at.
                self.manifest.unchecked[place.part] = f"a {type(value).__name__}"
        manifest = self.manifest
        for part, kind in manifest.kinds.items():
            if kind is not Kind.CODE and self.assigned.intersection(part.split(".")[1:]):
                manifest.kinds[part] = Kind.LOCAL
        manifest.tripwires += [
            (f"{part}.{name}", functools.partial(_holds, namespace, name, namespace[name]))
            for part, namespace, name in self.bindings
            if name not in self.assigned
        ]

    def _visit(self, place: _Place, value: Any) -> None:
        if isinstance(value, np.generic):
            value = value.item()
        is_huge = isinstance(value, np.ndarray) and value.nbytes > _MOST_BYTES
        if isinstance(value, PurePath | str) and not place.in_library:
            self._text(place, value)
        elif isinstance(value, _PLAIN):
            is_setting = value is not None and not place.in_library
            kind = Kind.LOCAL if value is None else Kind.SETTING if is_setting else Kind.VALUE
            self._enter(place, value, kind)
        elif len(self.seen) > _MOST_OBJECTS or is_huge:
            self.manifest.unchecked[root_of(place.part)] = "too large"
        else:
            self._composite(place, value)

    def _composite(self, place: _Place, value: Any) -> None:
        if inspect.ismodule(value) and is_users(value):
            value = _Members(value, None)
        key = value if isinstance(value, _Members) else id(value)
        is_new = key not in self.seen
        first, _ = self.seen.setdefault(key, (place.part, value))
        if inspect.isfunction(value) and is_users(value):
            self.manifest.add(place.part, code_digest(value), Kind.CODE)
            if is_new:
                self._function(place, value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self._enter(place, objects.summary_of(value))
        elif (name := objects.library_name(value)) is not None:
            self._enter(place, name)
        elif type(value) in (tuple, frozenset) or (is_new and objects.is_collection(value)):
            self._collection(place, value)
        elif not is_new:
            self._enter(place, f"the same as {first}", Kind.LOCAL)
        else:
            self._object(place, value)

    def _enter(self, place: _Place, value: Any, kind: Kind = Kind.VALUE) -> None:
        if place.within is None:
            self.manifest.add(place.part, digest(value), kind)
        else:
            digests = self.manifest.digests
            digests[place.within] = digest((digests[place.within], place.part, value))

    def _follow(self, place: _Place, children: Any, **changes: Any) -> None:
        for name, child in children:
            part = f"{place.part}.{name}"
            self.waiting.append((dataclasses.replace(place, part=part, **changes), child))

    def _text(self, place: _Place, value: str | PurePath) -> None:
        text = str(value)
        if len(text) > _LONGEST_PATH or "\0" in text or not os.path.isabs(text):  # noqa: PTH117
            self._enter(place, text, Kind.SETTING)
        else:
            self.manifest.add_path(place.part, text, place.folder)
            if os.path.isdir(text) and Path(text) != place.folder:  # noqa: PTH112
                self.manifest.unchecked[f"the folder {place.part}"] = "the files in it"
        self._file(f"{Path(text).name} ({place.part})", text, place.folder)

    def _file(self, name: str, text: str, folder: Path | None) -> None:
        """Text that names a file, here or beside the code, is taken to be read."""
        for path in (Path(text), (folder or Path()) / text):
            if len(text) <= _LONGEST_PATH and is_file(path):
                # A module counts by its code, whatever becomes of its comments.
                if str(path) not in self.sources:
                    self.manifest.add_file(DATA_FILE + name, path.absolute())
                return

    def _function(self, place: _Place, function: types.FunctionType) -> None:
        code, namespace = function.__code__, function.__globals__
        used, file = mentions(code), namespace.get("__file__")
        place = _Place(place.part, None, Path(file).absolute().parent if file else Path.cwd())
        self.manifest.modules.add(namespace.get("__name__", "__main__"))
        self.manifest.tripwires.append((place.part, lambda: function.__code__ is code))
        self.assigned |= set() if code.co_name in _CONSTRUCTORS else used.assigned
        self.sources.add(file)
        self.bindings += [(place.part, namespace, name) for name in used.globals & set(namespace)]
        found = read_by(function) | vars(function)
        found |= self._imported(place, used, namespace.get("__package__"))
        names = None if used.globals & _LOOKUPS else used.names
        self._follow(place, ((name, _seen_by(found[name], names)) for name in sorted(found)))
        for text in used.texts:
            self._file(f"{Path(text).name} ({place.part}, {digest(text)[:4]})", text, place.folder)
        if opaque := used.globals & _OPAQUE:
            self.manifest.unchecked[f"{min(opaque)}() in {place.part}"] = "whatever it reaches"
        if used.names & {"environ", "getenv"}:
            self.manifest.unchecked[f"the environment in {place.part}"] = "its variables"

    def _imported(self, place: _Place, used: Mentions, package: str | None) -> dict[str, Any]:
        """The user's modules that a function imports as it runs."""
        modules, guesses = {}, set()
        if used.names & _IMPORTERS:
            guesses = {text for text in used.texts if all(map(str.isidentifier, text.split(".")))}
            self.manifest.unchecked[f"import by name in {place.part}"] = "whatever it reaches"
        for name in sorted(used.imports | guesses):
            try:
                module = import_users(importlib.util.resolve_name(name, package))
            except ImportError:
                # In "from a import b", b need not be a module.
                if name not in guesses and (name.rpartition(".")[0] or ".") not in used.imports:
                    self.manifest.unchecked[f"{place.part}.import {name}"] = "cannot be loaded here"
            else:
                if module is not None:
                    modules[f"import {name}"] = module
        return modules

    def _collection(self, place: _Place, value: Any) -> None:
        if isinstance(value, Mapping):
            if len(value) <= _MOST_NAMED_ITEMS and all(isinstance(key, str) for key in value):
                self._follow(place, sorted(value.items()))
                return
            items = objects.in_order(value.items(), lambda item: item[0])
        elif isinstance(value, set | frozenset):
            items = objects.in_order(value)
        else:
            items = [value.shape, *value.flat] if isinstance(value, np.ndarray) else list(value)
        if len(items) > _MOST_NAMED_ITEMS:
            # Most long lists are plain data, which is far quicker to take in this way.
            with suppress(TypeError, ValueError, RecursionError):
                self._enter(place, json.dumps(items, default=objects.written))
                return
        self._enter(place, len(items), Kind.VALUE if items else Kind.LOCAL)
        self._follow(place, enumerate(items), within=place.within or place.part)

    def _object(self, place: _Place, value: Any) -> None:
        kind = type(value)
        if isinstance(value, _Members):
            self.manifest.modules.add(value.module.__name__)
            members = vars(value.module)
            names = [n for n in members if not n.startswith("__") and n in (value.names or members)]
            self.bindings += [(place.part, members, name) for name in names]
            file = members.get("__file__")
            seen = [(name, _seen_by(members[name], value.names)) for name in sorted(names)]
            self._follow(place, seen, folder=Path(file).parent if file else place.folder)
        elif inspect.isclass(value):
            self.manifest.modules.add(value.__module__)
            self.bindings += [(place.part, vars(value), name) for name in vars(value)]
            self._follow(place, objects.members_of_class(value).items(), in_library=False)
        elif inspect.getattr_static(value, "__wrapped__", None) is not None and not is_users(kind):
            self.waiting.appendleft((place, value.__wrapped__))
        elif isinstance(value, _GENERATORS):
            if not place.in_library:
                self.manifest.unchecked[place.part] = "a random generator"
        elif (children := objects.parts_of_callable(value)) is not None:
            self._follow(place, children)
        else:
            self._enter(place, kind.__name__)
            is_open = is_users(kind) or kind.__module__ in ("types", "argparse")
            self._follow(place, objects.state_of(value).items(), in_library=not is_open)


def _holds(namespace: Mapping[str, Any], name: str, value: Any) -> bool:
    return namespace.get(name) is value


def _seen_by(value: Any, names: frozenset[str] | None) -> Any:
    return _Members(value, names) if inspect.ismodule(value) and is_users(value) else value
