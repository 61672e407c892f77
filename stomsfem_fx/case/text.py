"""The one place where users' files are opened and decoded."""

import codecs
import os
import stat
from pathlib import Path

from stomsfem_fx.errors import InputError
from stomsfem_fx.limits import MAX_FILE_BYTES
from stomsfem_fx.parallel.reporting import log

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_LINE_ENDS = ("\r\r\n", "\r\n", "\r")


def read_bytes(path: Path, key: str | None, limit: int = MAX_FILE_BYTES, first: int | None = None) -> bytes:
    """The content, or just its ``first`` bytes, of an ordinary file within the limit."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or pipe"
            raise InputError(f"this is {kind}, not a file", key, path)
        if status.st_size > limit:
            raise InputError(f"the file has {status.st_size:,} bytes; the limit is {limit:,}", key, path)
        with open(path, "rb") as file:
            return file.read(first)
    except FileNotFoundError:
        raise InputError("no such file", key, path) from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}", key, path) from None


def read_text(path: Path, key: str | None, limit: int = MAX_FILE_BYTES) -> str:
    """UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252; every line ends in a plain newline."""
    content = read_bytes(path, key, limit)
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"the {encoding} text is damaged at byte {error.start:,}", key, path) from None
        text = content.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
        if "\0" not in text:
            line = content.count(b"\n", 0, error.start) + 1
            log.warning("%s: line %d is not UTF-8; reading such bytes as Windows-1252", path, line)
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError("this is not a text file, or it is damaged: it holds zero bytes", key, path)
    for line_end in _LINE_ENDS if "\r" in text else ():
        text = text.replace(line_end, "\n")
    return text


def start_of_text(head: bytes) -> str:
    """A file's first bytes as text, well enough to tell its format. It never fails."""
    text = head.decode(_encoding(head), errors="replace").replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
    for line_end in _LINE_ENDS:
        text = text.replace(line_end, "\n")
    return text


def _encoding(content: bytes) -> str:
    return next((name for mark, name in _MARKS if content.startswith(mark)), _unmarked(content))


def _unmarked(content: bytes) -> str:
    """UTF-16 without a byte-order mark shows by the zero in every other byte."""
    even, odd = content[:400:2], content[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return "utf-8"
