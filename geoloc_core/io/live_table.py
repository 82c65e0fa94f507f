"""A measurement table that is still being written: its header, and the lines still of use.

These are read as one small file whenever they change, so every layout and flag means what it does
for a whole file.
"""

from collections import deque
from collections.abc import Iterable
from itertools import islice

import numpy as np
from attrs import define

from geoloc_core.base.errors import InputError, NoRows, RowError
from geoloc_core.io.tabular.formats import HEADER_WITHIN
from geoloc_core.io.tabular.reader import Loaded
from geoloc_core.io.tabular.table import Table

# More faulty rows than this, within so many lines, are no accident: a flag or a table is wrong.
_MOST_FAULTS, _FAULTS_WITHIN = 20, 1_000


@define
class Line:
    text: bytes
    read_at: float
    """By `time.monotonic`."""

    closed: bool = False
    """All the fixes that could begin with it have been sought."""

    taken: bool = False
    """It is in a fix that has been given out."""

    track: int = 0
    """That fix's track."""


class LiveTable:
    def __init__(self, name: str) -> None:
        self.name = name
        self.lines: dict[int, Line] = {}
        """By their numbers in the input."""
        self.count = 0
        self._head: dict[int, bytes] = {}
        self._faults: deque[RowError] = deque(maxlen=_MOST_FAULTS + 1)

    def extend(self, lines: Iterable[bytes], now: float) -> None:
        for text in lines:
            self.count += 1
            # A power cut leaves NULs. They become a fault of this row, and not of the file.
            text = text.rstrip(b"\r").replace(b"\r", b" ").replace(b"\0", b"?")
            self.lines[self.count] = Line(text, now)

    def content(self) -> Loaded:
        """Raises `NoRows` if it cannot hold more than a header yet."""
        texts = self._head | {number: line.text for number, line in self.lines.items()}
        if sum(text.strip()[:1] not in (b"", b"#") for text in texts.values()) < 2:
            raise NoRows(f"{self.name}: has no rows. It needs a header and at least one row.")
        return Loaded(self.name, b"\n".join([*texts.values(), b""]), np.array(list(texts)))

    def note_header(self, table: Table) -> None:
        """Whatever comes before the first row of the first table stays for good."""
        if not self._head:
            above = [number for number in self.lines if number < table.grid.rows[0]]
            self._head = {number: self.lines.pop(number).text for number in above}

    def keep(self, numbers: Iterable[int]) -> None:
        self.lines = {number: self.lines[number] for number in sorted(set(numbers))}

    def forget_empty(self) -> None:
        """When no line holds a measurement, only those that may be the header matter."""
        self.keep(islice(self.lines, 0 if self._head else HEADER_WITHIN))

    def culprit(self, error: InputError) -> Line | None:
        """The line that an error is about, if it is about one."""
        if isinstance(error, RowError) and error.source == self.name:
            return self.lines.get(error.row)
        return None

    def leave_out(self, error: RowError) -> bool:
        """Drop a faulty row. False if it is one too many."""
        self._faults.append(error)
        del self.lines[error.row]
        rows = [fault.row for fault in self._faults]
        return len(rows) <= _MOST_FAULTS or max(rows) - min(rows) >= _FAULTS_WITHIN

    @property
    def first_fault(self) -> RowError | None:
        return self._faults[0] if self._faults else None
