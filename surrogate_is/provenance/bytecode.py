"""What a function's code mentions, assigns and imports, found without running it."""

import dis
import importlib
import importlib.util
import sys
import types
from dataclasses import dataclass
from functools import lru_cache

from surrogate_is.provenance.fingerprint import codes, is_users, is_users_file

_ASSIGNMENTS = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")


@dataclass(frozen=True)
class Mentions:
    """What stands in a function's code."""

    names: frozenset[str]
    """Its globals and attributes."""
    globals: frozenset[str]
    """Its globals and built-ins alone."""
    texts: frozenset[str]
    """Its string constants."""
    assigned: frozenset[str]
    """The globals, enclosed variables, attributes and keys that it assigns."""
    imports: frozenset[str]
    """The modules that its import statements may name, with their leading dots."""


@lru_cache(maxsize=4096)
def mentions(code: types.CodeType) -> Mentions:
    names, loaded, texts, assigned, imports = (set[str]() for _ in range(5))
    for inner in codes(code):
        names.update(inner.co_names)
        steps = [step for step in dis.get_instructions(inner) if step.opname != "EXTENDED_ARG"]
        for at, step in enumerate(steps):
            if step.opname == "LOAD_GLOBAL":
                loaded.add(step.argval)
            elif step.opname in _ASSIGNMENTS:
                assigned.add(step.argval)
            elif step.opname == "IMPORT_NAME":
                level, members = steps[at - 2].argval, steps[at - 1].argval
                module = "." * level + step.argval
                dot = "." * bool(step.argval)
                imports.update([module, *(module + dot + member for member in members or ())])
            elif step.opname == "LOAD_CONST" and isinstance(step.argval, str):
                texts.add(step.argval)
                # These follow the key in state["calls"] = 1 and in state["calls"] += 1.
                if steps[at + 1].opname in ("STORE_SUBSCR", "COPY"):
                    assigned.add(step.argval)
    return Mentions(*map(frozenset, (names, loaded, texts, assigned, imports)))


def import_users(name: str) -> types.ModuleType | None:
    """Import a module of the user's now, as a run would later. Give None for a library's.

    Raises ImportError if there is no such module, or if it cannot be loaded.
    """
    top = name.partition(".")[0]
    try:
        if top in sys.modules:
            is_own = is_users(sys.modules[top])
        elif (spec := importlib.util.find_spec(top)) is None:
            raise ModuleNotFoundError(top)
        else:
            places = [spec.origin] if spec.has_location else spec.submodule_search_locations
            is_own = any(is_users_file(str(place)) for place in places or ())
        return importlib.import_module(name) if is_own else None
    except (Exception, SystemExit) as error:
        raise ImportError(name) from error
