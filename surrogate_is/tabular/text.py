"""Text files as Windows, spreadsheets and editors save them."""

import codecs
import re
from collections.abc import Iterator
from datetime import datetime, time
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp850", "mac_roman")


def read_bytes(path: Path, most: int) -> bytes:
    """A file's content, unless it is longer than `most` bytes. It may be a pipe."""
    pieces: list[bytes] = []
    with path.open("rb") as stream:
        size = path.stat().st_size
        while size <= most and (piece := stream.read(max(size, 2**20))):
            pieces.append(piece)
            size = sum(map(len, pieces))
    if size > most:
        raise ValueError(f"{path} is too large: the limit for such a file is {most >> 20:,} MB.")
    return b"".join(pieces)


def decodings(data: bytes) -> Iterator[str]:
    """The text that `data` may be, likeliest first. A code page leaves no mark, so several fit."""
    encodings = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)][:1]
    if not encodings and data[:200].count(0) > len(data[:200]) / 8:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ("utf-8", *_CODE_PAGES):
        try:
            text = data.decode(encoding, "replace" if encodings else "strict")
        except UnicodeDecodeError:
            if encoding == "utf-8" and (mended := _mostly_utf8(data)):
                yield _tidy(mended)
            continue
        yield _tidy(text)
        if encoding == "utf-8":
            return


def text_of(value: object) -> str:
    """A typed cell as a text file has it. Spreadsheets hold a date as its midnight."""
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    return "" if value is None else str(value)


def _mostly_utf8(data: bytes) -> str | None:
    """The text of a UTF-8 file into which an editor put a few letters of the Western code page."""
    text = data.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(stray.findall(text)) > len(re.findall("[\x80-\ud7ff]", text)):
        return None
    return stray.sub(lambda match: bytes([ord(match[0]) & 255]).decode("cp1252", "replace"), text)


def _tidy(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
