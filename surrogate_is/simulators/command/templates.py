"""Text with `{{name}}` and `{{name:format}}` placeholders."""

import codecs
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from surrogate_is.simulators.formats import Value, width_of, written
from surrogate_is.utils.checks import nearest

_BRACES = re.compile(
    r"""\{\{\s*(?:(?P<quote>["'])(?P<escaped>\{\{|\}\})(?P=quote)|(?P<inside>[^{}\n]*?))\s*\}\}"""
)
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
# A matrix of one row, in C or Modelica. It cannot be a misspelt name.
_ROW = re.compile(rf"{_NUMBER}(?:[\s,;]+{_NUMBER})+,?")


@dataclass(frozen=True)
class Placeholder:
    """One pair of double braces, as it stands in the text and as it is understood."""

    text: str
    name: str
    spec: str

    @classmethod
    def of(cls, match: re.Match[str], names: Collection[str]) -> "Placeholder | None":
        """None for braces that stand for themselves. A name may hold a colon."""
        inside = match["inside"]
        if inside in names:
            return cls(match[0], inside, "")
        if inside is None or _ROW.fullmatch(inside):
            return None
        name, colon, spec = inside.rpartition(":")
        return cls(match[0], name.strip(), spec) if colon else cls(match[0], inside, "")

    def write(self, value: Value) -> str:
        try:
            return written(value, self.spec)
        except ValueError as error:
            example = "8" if isinstance(value, str) else ".6e"
            raise ValueError(
                f"The format of {self.text} does not suit the value {value!r}: {error}. Write "
                f"{{{{{self.name}}}}} or, for example, {{{{{self.name}:{example}}}}}."
            ) from None


def placeholders(text: str, names: Collection[str]) -> Iterator[Placeholder]:
    return filter(None, (Placeholder.of(match, names) for match in _BRACES.finditer(text)))


def fill(text: str, values: Mapping[str, Value]) -> str:
    """Replace each placeholder. It takes one pass, so braces in a value stay as they are."""

    def replacement(match: re.Match[str]) -> str:
        if placeholder := Placeholder.of(match, values):
            return placeholder.write(values[placeholder.name])
        return match["escaped"] or match[0]

    return _BRACES.sub(replacement, text)


def overflows(text: str, values: Mapping[str, Value]) -> Iterator[tuple[Placeholder, str]]:
    """Each placeholder whose value is wider than its format allows, with what was written."""
    for placeholder in placeholders(text, values):
        if len(field := placeholder.write(values[placeholder.name])) > width_of(placeholder.spec):
            yield placeholder, field


def check_placeholders(text: str, names: Sequence[str], where: str) -> None:
    """Refuse a placeholder that names nothing, or has a format that no value takes."""
    for placeholder in placeholders(text, names):
        if placeholder.name not in names:
            raise ValueError(
                f"{where} has the unknown placeholder {placeholder.text}. "
                f"{nearest(placeholder.name, names)} For literal braces, write the opening pair "
                'as {{"{{"}}.'
            )
        try:
            written("" if placeholder.spec.endswith("s") else 1, placeholder.spec)
        except ValueError as error:
            raise ValueError(
                f"{where} has the placeholder {placeholder.text}, whose format is not one: "
                f"{error}. Write, for example, {{{{{placeholder.name}:.6e}}}}."
            ) from None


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

    def write(self, path: Path, values: Mapping[str, Value]) -> None:
        path.write_bytes(fill(self.text, values).encode(self.encoding, "surrogateescape"))
        if self.mode & 0o111:
            path.chmod(self.mode)
