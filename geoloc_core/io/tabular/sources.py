"""From a path or standard input to bytes and text."""

import codecs
import gzip
import io
import sys
import tomllib
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

from geoloc_core.base import limits
from geoloc_core.base.errors import InputError

FilePath = str | PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)
    for byte in range(128, 256)
}


def source_name(path: FilePath) -> str:
    return "standard input" if str(path) == "-" else str(path)


def read_bytes(path: FilePath) -> bytes:
    """The content of a file, or of standard input for `-`, unpacked if it is gzipped."""
    name = source_name(path)
    try:
        if str(path) == "-":
            data = sys.stdin.buffer.read(limits.FILE_BYTES + 1)
        else:
            check_size(Path(path).stat().st_size, name)
            with Path(path).open("rb") as file:
                data = file.read() if Path(path).is_file() else file.read(limits.FILE_BYTES + 1)
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        why = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: cannot be read ({why}). Check the path and the file.") from None
    check_size(len(data), name)
    return data


def check_size(size: int, name: str) -> None:
    limits.enforce(size, limits.FILE_BYTES, f"bytes in {name}", "Split the file.")


def check_unpacked(size: int, packed: int, name: str) -> None:
    """Refuse a small file that would fill the memory."""
    most = max(limits.UNPACKED_BYTES, limits.UNPACKING_RATIO * packed)
    cure = "Save only the rows and columns that are needed, as CSV."
    limits.enforce(size, min(most, 8 * limits.FILE_BYTES), f"bytes in {name}, unpacked", cure)


def decode(data: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    """Text by its byte-order mark, or as UTF-8, or else as Windows-1252 with a note."""
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    if not (marked or encoding) and head.count(0) > len(head) // 3:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not a text encoding. Try utf-8 or cp1252.") from None
    except UnicodeError:
        if marked or encoding:
            raise InputError(
                f"{name}: is not valid {marked or encoding}. Save it as UTF-8."
            ) from None
        notes.append(
            f"{name} is not UTF-8 and was read as Windows-1252. "
            "If names look wrong, give --encoding."
        )
        # Byte by byte, so that one stray byte in a UTF-8 file does not garble all its names.
        text = data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{name}: is not a text file. Save it as CSV, .xlsx or .parquet.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def read_toml(path: FilePath) -> dict[str, Any]:
    notes: list[str] = []
    text = decode(read_bytes(path), source_name(path), None, notes)
    if notes:
        raise InputError(f"{path}: TOML must be Unicode text. Save it as UTF-8.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}.") from None
