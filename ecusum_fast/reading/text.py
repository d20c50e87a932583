"""Decode a text file as editors and spreadsheets really save it."""

import codecs
import gzip
import logging
import re
import zlib
from pathlib import Path

from ecusum_fast.errors import UsageError
from ecusum_fast.reading import limits

logger = logging.getLogger(__name__)

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def require_file(path: Path) -> None:
    if not path.is_file():
        raise UsageError(f"there is no file '{path}'")


def _detect(data: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for encoding, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    try:
        data.decode()
    except UnicodeDecodeError:
        # Valid multi-byte UTF-8 beside invalid bytes is a damaged file, not a code page. Whole
        # words of accented letters are another alphabet's code page.
        if data.decode(errors="ignore").isascii() and not re.search(b"[\xc0-\xff]{4}", data):
            logger.warning("%s is not UTF-8: reading it as Windows-1252 (see data.encoding)", path)
            return "cp1252"
    return "utf-8"


def _read_bytes(path: Path) -> bytes:
    """Unpacked, if the file is in gzip's format whatever its name."""
    require_file(path)
    too_big = f"{path} is over the limit of {limits.FILE_BYTES:,} bytes"
    if path.stat().st_size > limits.FILE_BYTES:
        raise UsageError(f"{too_big}: split it")
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return path.read_bytes()
    try:
        with gzip.open(path) as file:
            if file.seek(limits.FILE_BYTES + 1) > limits.FILE_BYTES:  # Seeking keeps nothing.
                raise UsageError(f"{too_big} once unpacked: split it")
            file.seek(0)
            return file.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise UsageError(f"{path} is a damaged or incomplete gzip file: {error}") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text with "\\n" line ends and no byte-order mark."""
    data = _read_bytes(path)
    encoding = encoding or _detect(data, path)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise UsageError(f"unknown text encoding '{encoding}'") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(
            f"{path}, line {line}: not valid {encoding}. Save it as UTF-8, or set data.encoding."
        ) from None
    if "\0" in text:
        raise UsageError(f"{path} is not a text file: it holds NUL bytes")
    # Files that were joined keep their marks, and DOS tools end a file with Ctrl-Z.
    text = re.sub("\r\r?\n|\r", "\n", text)
    return text.replace("\n\ufeff", "\n").lstrip("\ufeff").removesuffix("\x1a")
