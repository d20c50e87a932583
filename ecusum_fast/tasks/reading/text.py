"""Decode a text file as editors and spreadsheets really save it."""

import gzip
import logging
import re
import zlib
from pathlib import Path

import chardet

from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.reading import limits

logger = logging.getLogger(__name__)

_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def require_file(path: Path) -> None:
    if not path.is_file():
        raise UsageError(f"there is no file '{path}'")


def _encoding_of(data: bytes, path: Path) -> str:
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)["encoding"]
    if found != "Windows-1252":
        return found or "utf-8"
    # Any bytes decode so, damaged UTF-8 and other alphabets too. Those must be refused.
    if not data.decode(errors="ignore").isascii() or re.search(b"[\xc0-\xff]{4}", data):
        return "utf-8"
    logger.warning("%s is not UTF-8: reading it as Windows-1252 (see data.encoding)", path)
    return found


def _read_bytes(path: Path) -> bytes:
    """Return the bytes, unpacked if the file is in gzip's format whatever its name."""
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
    """Return the text, with "\\n" line ends and no byte-order mark."""
    data = _read_bytes(path)
    encoding = encoding or _encoding_of(data, path)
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
