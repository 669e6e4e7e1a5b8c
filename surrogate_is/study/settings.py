"""The TOML of a study file, as plain values."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from surrogate_is.study.text import decodings


def read_settings(path: Path) -> tuple[str, dict[str, Any]]:
    """The file's text, and its settings."""
    text = next(decodings(path.read_bytes()))
    return text, tomllib.loads(text)


def expect(name: str, value: Any, kind: Any, example: str) -> Any:
    """Return `value` if it is of the TOML type `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} is {value!r}. Write it like {example}.")
    return value


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, numbers a decimal "
            "point, and a path or regex with backslashes 'single quotes'."
        ) from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error
