"""What Python objects of each sort are made of, as far as that can decide a loss."""

import datetime
import functools
import hashlib
import inspect
import numbers
import re
import sys
import types
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from surrogate_is.provenance.fingerprint import enclosed_by, is_users

# Arrays that a BLAS computed differ in their last bits between builds. Eleven digits are kept.
_NOISY_BITS = 16
# Their objects coordinate or report, and decide no loss.
_PLUMBING = ("threading", "_thread", "logging", "queue", "_queue", "tqdm", "typing", "_abc")
_HOLDERS = {
    property: "fget",
    classmethod: "__func__",
    staticmethod: "__func__",
    functools.cached_property: "func",
}


def is_collection(value: Any) -> bool:
    """A subclass of the user's may hold more than its items, and counts as an object."""
    kinds = (dict, types.MappingProxyType, list, tuple, set, deque, np.ndarray)
    return isinstance(value, kinds) and not is_users(type(value))


def in_order(items: Iterable[Any], key: Any = lambda item: item) -> list[Any]:
    """Sets of text come in another order in every process."""
    return sorted(items, key=lambda item: re.sub(r" at 0x\w+", "", repr(key(item))))


def written(value: Any) -> str:
    """A number or a date that JSON does not know, as text."""
    if isinstance(value, numbers.Number | np.generic | datetime.date | datetime.timedelta):
        return str(value)
    raise TypeError(type(value))


def summary_of(array: np.ndarray) -> list[Any]:
    """Its shape, its type and a digest of its values."""
    content = hashlib.sha256(np.ma.getmask(array).tobytes())
    # In pieces, so that a large array is not copied.
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    for piece in np.nditer(np.ma.getdata(array), flags, order="C"):
        data = np.ascontiguousarray(piece)
        if data.dtype in (np.float64, np.complex128):
            data = (data.view(np.uint64) + 2 ** (_NOISY_BITS - 1)) >> _NOISY_BITS
        content.update(data.tobytes())
    return [array.shape, str(array.dtype), content.hexdigest()]


def library_name(value: Any) -> str | None:
    """Libraries' code counts by its name, so that they can be upgraded."""
    kind = type(value)
    if inspect.ismodule(value) or isinstance(value, np.ufunc):
        return value.__name__
    if inspect.isclass(value):
        return None if is_users(value) else value.__name__
    if inspect.isroutine(value) and not isinstance(value, functools.partial):
        owner = getattr(value, "__self__", None)
        is_bound = owner is not None and not inspect.ismodule(owner)
        home = sys.modules.get(getattr(value, "__module__", None) or "")
        name = getattr(value, "__name__", "")
        is_published = getattr(home, name, None) is value and not is_users(home)
        wraps = getattr(value, "__closure__", None) or hasattr(value, "__wrapped__")
        return name if is_published or not (is_bound or wraps or not name) else None
    if kind.__module__.partition(".")[0] in _PLUMBING:
        return kind.__name__
    if kind.__module__.startswith("scipy.stats") and not hasattr(value, "dist"):
        name = str(getattr(value, "name", ""))
        return name if type(getattr(sys.modules["scipy.stats"], name, None)) is kind else None
    return None


def parts_of_callable(value: Any) -> Iterable[tuple[str, Any]] | None:
    """What a partial, a method or a library's closure holds, by name. None for anything else."""
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}.items()
    if inspect.isfunction(value):
        return [("name", value.__name__), *enclosed_by(value).items()]
    if inspect.isroutine(value) and hasattr(value, "__self__"):
        return [("method", getattr(value, "__func__", value.__name__)), ("self", value.__self__)]
    return None


def members_of_class(kind: type) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for base in filter(is_users, reversed(kind.__mro__)):
        for name, member in vars(base).items():
            holder = _HOLDERS.get(type(member))
            member = getattr(member, holder) if holder else member
            if not name.startswith("__") or name == "__call__" or _is_hand_written(member):
                # An overridden method may still be called through super().
                members[f"{name} of {base.__name__}" if name in members else name] = member
    return members


def _is_hand_written(member: Any) -> bool:
    """The methods that a dataclass generates vary between Pythons."""
    member = inspect.unwrap(member) if inspect.isfunction(member) else member
    return (
        inspect.isfunction(member)
        and is_users(member)
        and not member.__code__.co_qualname.startswith("__create_fn__")
    )


def state_of(value: Any) -> dict[str, Any]:
    """What makes an object what it is. Raises if that cannot be found out."""
    kind, module = type(value), type(value).__module__
    if module.startswith("pandas") and hasattr(value, "to_numpy"):
        labels = [axis.to_numpy() for axis in getattr(value, "axes", ())]
        is_table = hasattr(value, "columns")
        columns = [column for _, column in value.items()] if is_table else [value]
        return {"labels": labels, "values": [column.to_numpy() for column in columns]}
    if module.startswith("scipy.stats") and hasattr(value, "kwds"):
        return {"dist": value.dist, "args": value.args, **value.kwds}
    is_model = module.startswith("surrogate_is.models")
    if is_model or (is_users(kind) and all(map(_is_plain_class, kind.__mro__))):
        slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
        state = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
        state |= getattr(value, "__dict__", {})
    else:
        state = _pickled_state(value)
    return {
        name: attribute
        for name, attribute in state.items()
        # A ready-made model's private attributes follow from its public ones.
        if not (is_model and name.startswith("_"))
        and not isinstance(getattr(kind, name, None), functools.cached_property)
    } | ({"class": kind} if is_users(kind) else {})


def _is_plain_class(kind: type) -> bool:
    """Whether a class keeps all of its objects' state in their attributes."""
    return kind is object or "__new__" not in vars(kind)


def _pickled_state(value: Any) -> dict[str, Any]:
    """What pickle would save, which is a library's own account of its object."""
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return {"name": reduced}
    _, arguments, state, items, pairs = [*reduced, (), (), ()][:5]
    if type(state) is tuple and len(state) == 2 and isinstance(state[1], dict):
        # Its attributes, then its slots.
        state = (state[0] or {}) | state[1] if isinstance(state[0], dict | None) else state
    is_named = isinstance(state, dict) and all(isinstance(name, str) for name in state)
    rest = [*arguments, None if is_named else state, list(items or ()), list(pairs or ())]
    return dict(state if is_named else {}, contents=rest)
