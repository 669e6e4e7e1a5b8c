"""Surrogates' predictions for contributions: made when first needed, and safe to pickle."""

import io
import pickle
import sys
import types
import warnings
from collections.abc import Callable
from typing import Any

from surrogate_is.attribution.correction import PredictedColumns
from surrogate_is.attribution.input_features import InputFeatures

# Whoever can load a result has these.
_AT_HAND = {"surrogate_is", "numpy", "scipy", "sklearn", *sys.stdlib_module_names}
# A study that takes more, as a large table does, is pickled as its predictions instead.
_MOST_BYTES = 10**7

Predictor = Callable[[InputFeatures], PredictedColumns | None]


class LazyColumns:
    """Those for one output. They take a second or more, so they wait until they are asked for."""

    def __init__(self, make: Callable[[], PredictedColumns | None]) -> None:
        self._make: Callable[[], PredictedColumns | None] | None = make
        self._made: tuple[PredictedColumns | None, list[str]] = None, []

    def get(self) -> tuple[PredictedColumns | None, list[str]]:
        """The predictions, or else the reason why there are none, if there should have been."""
        if (make := self._make) is not None:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # The runs judge them, however they were made.
                    self._made = make(), []
            except Exception as error:
                # It calls the user's proxy, transform and regressors, long after the study.
                warning = (
                    "These figures rest on the runs alone, and are less precise for it, since the "
                    f"surrogate could not be rebuilt: {type(error).__name__}: {error}"
                )
                self._made = None, [warning]
            self._make = None
        return self._made

    def __getstate__(self) -> dict[str, Any]:
        """A study that holds the user's own code may not load elsewhere, so it is used up first."""
        if self._make is not None and (parcel := _packed(self._make)) is not None:
            return vars(self) | {"_make": _Packed(parcel)}
        self.get()
        return vars(self)


class _Packed:
    """A pickled function that is loaded only when it is called."""

    def __init__(self, parcel: bytes) -> None:
        self.parcel = parcel

    def __call__(self) -> Any:
        return pickle.loads(self.parcel)()


class _PortablePickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and (value.__module__ or "builtins").partition(".")[0] not in _AT_HAND:
            raise pickle.PicklingError(f"{value!r} may not be there to load.")
        return NotImplemented


class _SmallFile(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > _MOST_BYTES:
            raise pickle.PicklingError("It is too large.")
        return super().write(data)


def _packed(function: Callable[[], Any]) -> bytes | None:
    """Its pickle, if that is small and needs no code but this package's and its dependencies'."""
    if isinstance(function, _Packed):
        return function.parcel
    file = _SmallFile()
    try:
        _PortablePickler(file).dump(function)
    except Exception:  # An object may refuse with any error.
        return None
    return file.getvalue()
