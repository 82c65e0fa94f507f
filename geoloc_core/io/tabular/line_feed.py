"""The whole lines of a pipe or a growing file, as they come."""

import os
import queue
import stat
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from geoloc_core.base import limits
from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.sources import FilePath, source_name

LineSource: TypeAlias = FilePath | Iterable[str] | Iterable[bytes]

_POLL_SECONDS = 0.1
# Small, since what has been read ahead is still to be located when the reading stops.
_CHUNK_BYTES = 4096
# How gzip, .xlsx, Parquet and UTF-16 or UTF-32 files begin.
_NOT_LINES = (b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xff\xfe", b"\xfe\xff", b"\0")


class LineFeed:
    """A thread reads ahead by at most `size` lines. A named file has no end; all else does."""

    def __init__(self, source: LineSource, size: int, encoding: str | None = None) -> None:
        self.ended = False
        self.fault: Exception | None = None
        """What ended the input, if not its end."""
        self.unfinished = b""
        """What has come since the last line end."""
        self._lines: queue.Queue[bytes | None] = queue.Queue(size)
        self._size, self._closed = size, threading.Event()
        self._is_file = self._is_behind = False
        self._stopping = threading.Event()
        if isinstance(source, str | os.PathLike):
            self.name, lines = source_name(source), self._of_path(source)
        elif isinstance(source, Iterable) and not hasattr(source, "keys"):
            self.name, lines = "the measurement table", _of_items(source, encoding or "utf-8")
        else:
            raise InputError("follow takes a path, or lines of text. Give a whole table to locate.")
        threading.Thread(target=self._pump, args=[lines], daemon=True).start()

    def take(self) -> tuple[list[bytes], bool]:
        """Up to `size` lines, after a short wait if need be; and whether those were all for now."""
        lines: list[bytes] = []
        deadline = time.monotonic() + 2 * _POLL_SECONDS
        with suppress(queue.Empty):
            while len(lines) < self._size and not self.ended:
                line = self._lines.get(timeout=_POLL_SECONDS)
                if line is None:
                    self.ended = True
                else:
                    lines.append(line)
                if time.monotonic() > deadline and self._lines.empty():
                    break
        self._is_behind = len(lines) == self._size
        return lines, not self._is_behind and self._lines.empty()

    def take_last(self) -> list[bytes]:
        """Stop reading, after one more look at a file that is being waited for."""
        self._stopping.set()
        # A backlog would only delay the end, and unlike a pipe's, a file's is not lost.
        lines = [] if self._is_file and self._is_behind else self.take()[0]
        self.close()
        return lines

    def close(self) -> None:
        self._closed.set()
        self._stopping.set()

    def _pump(self, lines: Iterator[bytes]) -> None:
        try:
            for line in lines:
                if not self._put(line):
                    return
        except Exception as error:
            self.fault = error
        self._put(None)

    def _put(self, line: bytes | None) -> bool:
        while not self._closed.is_set():
            with suppress(queue.Full):
                self._lines.put(line, timeout=_POLL_SECONDS)
                return True
        return False

    def _of_path(self, path: FilePath) -> Iterator[bytes]:
        try:
            for number, chunk in enumerate(self._chunks(path)):
                if not number and (chunk.startswith(_NOT_LINES) or chunk[1:2] == b"\0"):
                    raise InputError(
                        f"{self.name}: only plain text, such as CSV in UTF-8, can be followed. "
                        "Convert it on its way in, or leave out --follow."
                    )
                *lines, self.unfinished = (self.unfinished + chunk).split(b"\n")
                cure = "End each row with a line feed."
                what = f"bytes in a line of {self.name}"
                limits.enforce(len(self.unfinished), limits.LINE_BYTES, what, cure)
                yield from lines
        except OSError as error:
            raise InputError(
                f"{self.name}: cannot be read ({error.strerror or error}). Check the path."
            ) from None

    def _chunks(self, path: FilePath) -> Iterator[bytes]:
        # Unbuffered, since Python cannot exit while a thread waits in a buffered read.
        if str(path) == "-":
            yield from iter(lambda: os.read(sys.stdin.fileno(), _CHUNK_BYTES), b"")
            return
        with Path(path).open("rb", buffering=0) as file:
            opened = os.fstat(file.fileno())
            self._is_file = stat.S_ISREG(opened.st_mode)
            while True:
                if chunk := file.read(_CHUNK_BYTES):
                    yield chunk
                elif not self._is_file:
                    return
                else:
                    is_last = self._stopping.wait(_POLL_SECONDS)
                    yield from iter(lambda: file.read(_CHUNK_BYTES), b"")
                    if is_last:
                        return
                    now = Path(path).stat()
                    if not os.path.samestat(now, opened) or now.st_size < file.tell():
                        raise InputError(
                            f"{self.name}: was replaced or cut short while it was followed. "
                            "Start again, or pipe it in through `tail -F -n +1`."
                        )


def _of_items(lines: Iterable[str] | Iterable[bytes], encoding: str) -> Iterator[bytes]:
    for item in lines:
        if not isinstance(item, str | bytes):
            raise InputError(f"follow takes lines of text, not a {type(item).__name__}.")
        data = item.encode(encoding) if isinstance(item, str) else item
        yield from data.removesuffix(b"\n").split(b"\n")
