"""Text with `{{name}}` and `{{name:format}}` placeholders."""

import codecs
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from surrogate_is.checks import nearest

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}\n]*?)\s*\}\}")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?([1-9]\d*)")


def fill(text: str, values: Mapping[str, float]) -> str:
    """Replace each placeholder, in one pass. With no format, numbers read back exactly."""

    def written(match: re.Match[str]) -> str:
        name, spec = (match[1], "") if match[1] in values else _split(match[1])
        value = values[name]
        if spec.endswith("d") and value == int(value):
            value = int(value)
        return format(value, spec) if spec else repr(value)

    return _PLACEHOLDER.sub(written, text)


def overflows(text: str, values: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    """Each placeholder whose value is wider than its format allows, with what was written."""
    for match in _PLACEHOLDER.finditer(text):
        width = None if match[1] in values else _WIDTH.match(_split(match[1])[1])
        if width and len(written := fill(match[0], values)) > int(width[1]):
            yield match[0], written


def check_placeholders(text: str, names: Sequence[str], where: str) -> None:
    """Refuse a placeholder that names nothing, or has a format that no number takes."""
    for match in _PLACEHOLDER.finditer(text):
        name = match[1] if match[1] in names else _split(match[1])[0]
        if name not in names:
            raise ValueError(
                f"{where} has the unknown placeholder {match[0]}. {nearest(name, names)}"
            )
        try:
            fill(match[0], {name: 1 if name in ("seed", "run_id") else 1.0})
        except ValueError as error:
            raise ValueError(
                f"{where} has the placeholder {match[0]}, whose format is not one: {error}. "
                f"Write, for example, {{{{{name}:.6e}}}}."
            ) from None


def _split(placeholder: str) -> tuple[str, str]:
    name, colon, spec = placeholder.rpartition(":")
    return (name.strip(), spec) if colon else (placeholder, "")


@dataclass(frozen=True)
class Template:
    """A file's text, held so that all but its placeholders is written back byte for byte."""

    text: str
    encoding: str
    mode: int

    @classmethod
    def read(cls, path: Path) -> "Template":
        data = path.read_bytes()
        marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        encoding = marks.get(data[:2], "utf-8")
        return cls(data.decode(encoding, "surrogateescape"), encoding, path.stat().st_mode)

    def write(self, path: Path, values: Mapping[str, float]) -> None:
        path.write_bytes(fill(self.text, values).encode(self.encoding, "surrogateescape"))
        if self.mode & 0o111:
            path.chmod(self.mode)
