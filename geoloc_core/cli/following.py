"""`geoloc locate --follow`."""

import sys
import threading
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from geoloc_core.base import interrupts
from geoloc_core.base.errors import InputError
from geoloc_core.cli.terminal import say, working

if TYPE_CHECKING:
    from geoloc_core.localization.follower import Instalment


def refuse_with_follow(flags: Mapping[str, Any]) -> None:
    for name in ("assignments", "plot", "report", "save_calibration"):
        if flags[name] is not None:
            raise InputError(
                f"--{name.replace('_', '-')} needs the whole run, which --follow does not keep. "
                "Leave out one of them."
            )
    if flags["workers"] != 1 or flags["scheduler"] is not None:
        raise InputError("--follow works in one process. Leave out --workers and --scheduler.")
    if flags["self_calibrate"] not in (None, "off"):
        raise InputError(
            "With --follow, --self-calibrate can only be off. Locate a recording with "
            "--save-calibration FILE, and follow with --calibration FILE."
        )


def follow_table(measurements: str, output: str | None, arguments: dict[str, Any]) -> None:
    from geoloc_core.io.atomic_write import check_target
    from geoloc_core.localization.following import follow

    arguments.pop("self_calibrate", None)
    if output is not None:
        inputs = [measurements, arguments.get("sensors"), arguments.get("calibration")]
        check_target(output, [".csv"], inputs)
    stop = threading.Event()
    with working("Following"), ExitStack() as stack:
        results, writer = follow(measurements, stop=stop, **arguments), _Writer(output, stack)
        with interrupts.finishing_on_signal(stop.set):
            for located in results:
                writer.add(located)
            writer.finish()


class _Writer:
    """CSV, flushed at every step. The first fix settles the columns, and only it opens a file."""

    def __init__(self, path: str | None, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        self._file: BinaryIO | None = None
        self._columns: list[str] = []
        self._omitted: set[str] = set()
        self._statuses: Counter[str] = Counter()
        self._last: Instalment | None = None

    def add(self, located: "Instalment") -> None:
        self._last = located
        if len(located):
            self._write(located)
            self._statuses.update(located.arrays.status)
        say(*located.notes)

    def finish(self) -> None:
        if self._last is not None and not self._columns:
            self._write(self._last)
        total = self._statuses.total()
        statuses = ", ".join(f"{n} {status}" for status, n in self._statuses.most_common())
        method = f"{self._last.method}: " if self._last is not None else ""
        say(f"{method}{total} fix{'es' * (total != 1)}{f' ({statuses})' * bool(total)}.")

    def _write(self, located: "Instalment") -> None:
        from geoloc_core.io.csv_writing import csv_text

        table, is_first = located.as_written(), not self._columns
        self._columns = self._columns or list(table.columns)
        if new := set(table.columns) - {*self._columns, *self._omitted}:
            self._omitted |= new
            say(f"Not written, as the first fixes had no such columns: {', '.join(sorted(new))}.")
        text = csv_text(table.reindex(columns=self._columns), verbatim=["time"])
        try:
            if self._file is None:
                self._file = self._open()
            self._file.write((text if is_first else text.partition("\n")[2]).encode())
            self._file.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            name = self._path or "standard output"
            raise InputError(f"{name}: could not be written ({error.strerror}).") from None

    def _open(self) -> BinaryIO:
        if self._path is None:
            return sys.stdout.buffer
        file = Path(self._path).open("wb")  # noqa: SIM115
        self._stack.callback(_close, file)
        return file


def _close(file: BinaryIO) -> None:
    with suppress(OSError):  # It would only fail again on what could not be flushed.
        file.close()
