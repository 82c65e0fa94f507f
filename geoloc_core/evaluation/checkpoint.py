"""Finished runs, kept on disk so that an interrupted comparison resumes."""

import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.sources import FilePath

# Forcing each of many short runs to the disk would take longer than the runs.
_SYNC_SECONDS = 1.0


class Checkpoint:
    """One line of JSON for each finished run, tagged with the settings that it belongs to.

    Lines are only ever added, so an interruption costs at most the line being written, and
    starting with other settings by mistake costs nothing.
    """

    def __init__(self, path: FilePath | None, settings: Any) -> None:
        self._path = None if path is None else Path(path)
        text = json.dumps(settings, sort_keys=True, default=repr)
        self._tag = hashlib.sha256(text.encode()).hexdigest()[:16]
        self._synced = time.monotonic()
        self.finished: dict[str, Any] = {}
        if self._path is not None and self._path.is_file():
            for line in self._path.read_bytes().splitlines():
                try:
                    entry = json.loads(line)
                    if entry["settings"] == self._tag:
                        self.finished[entry["task"]] = entry["result"]
                except (ValueError, KeyError, TypeError):
                    continue

    def add(self, task: str, result: Any) -> None:
        self.finished[task] = result
        if self._path is None:
            return
        try:
            with self._path.open("a") as file:
                file.write(
                    "\n" + json.dumps({"settings": self._tag, "task": task, "result": result})
                )
                if time.monotonic() - self._synced > _SYNC_SECONDS:
                    file.flush()
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
        except OSError as error:
            raise InputError(f"{self._path}: could not be written ({error.strerror}).") from None
