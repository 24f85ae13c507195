"""Files as bytes and as text, however they were saved."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from optigate.support import limits
from optigate.support.errors import OptigateError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_noted: ContextVar[list[Path] | None] = ContextVar("noted", default=None)


@contextmanager
def noting_reads() -> Iterator[list[Path]]:
    """A list that gathers every file read inside, so that a command need not write over its own input."""
    paths: list[Path] = []
    token = _noted.set(paths)
    try:
        yield paths
    finally:
        _noted.reset(token)


def check_size(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise OptigateError(f"the file holds more than the limit of {limits.FILE_BYTES >> 20} MiB")


def read_bytes(path: Path) -> bytes:
    """The contents, unpacked if they are gzipped."""
    if (noted := _noted.get()) is not None:
        noted.append(path)
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        raise OptigateError("there is no such file") from None
    except (OSError, ValueError) as error:
        raise OptigateError(f"cannot read the file: {getattr(error, 'strerror', error)}") from None
    check_size(len(data))
    if data[:2] == b"\x1f\x8b":
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise OptigateError("the gzip data is damaged or cut short") from None
        check_size(len(data))
    return data


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, else Windows-1252; with plain newlines."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) * 4 > len(data[:400]):
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise OptigateError(f"the file is not valid {encoding.upper()} text") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise OptigateError("the file is not text")
    return _unfenced(text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))


def _unfenced(text: str) -> str:
    """Text that was copied with Markdown's code fence around it, without the fence. Its lines keep their numbers."""
    opening = re.match(r"(\s*)```\w*[ \t]*(?=\n)", text)
    if opening and (body := text.rstrip()).endswith("\n```"):
        return opening[1] + body[opening.end() : -len("```")]
    return text
