"""From a table of recordings, or from the files alone, to clips on one time line."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.base.timestamps import NANO
from geoloc_core.io.columns import vocabulary
from geoloc_core.io.sensor_table import SensorTable
from geoloc_core.io.tabular.dialect import Dialect
from geoloc_core.io.tabular.reader import read_table
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.table import Table, TableSource
from geoloc_core.io.tabular.times import Scale, read_times
from geoloc_core.signals.audio.clips import Clip
from geoloc_core.signals.audio.sound_files import SUFFIXES, SoundFile, import_soundfile
from geoloc_core.signals.audio.start_times import Start, find_start, serials, time_expansion

_UNITS = dict.fromkeys(("file", "sensor", "channel", "window"), "")
_UNITS |= {"start": "seconds", "speed": "m/s", "rate": "hertz"}
_ALIASES = {"path": "file", "filename": "file", "file_name": "file", "recorder": "sensor"}
_ALIASES |= {"start_time": "start", "sample_rate": "rate"}
_USE_A_TABLE = "List the files in a table with the columns file, sensor, start and channel."


class Recordings(NamedTuple):
    clips: list[Clip]
    origin: int
    """The whole seconds that the clips' times count from."""

    scale: Scale


class _Entry(NamedTuple):
    file: SoundFile
    channel: int
    sensor: int
    start: Start | None
    window: str = ""
    speed: float = np.nan
    rate: float = np.nan


def read_recordings(
    source: TableSource | Sequence[FilePath],
    sensors: SensorTable,
    speeds: Array,
    dialect: Dialect,
    notes: list[str],
) -> Recordings:
    """`speeds` are each sensor's, or NaN. A file that cannot be used is named in `notes`."""
    import_soundfile()
    paths = [source] if isinstance(source, str | os.PathLike) else source
    plain, before = False, len(notes)
    if isinstance(paths, Sequence) and (len(paths) != 1 or _is_audio(Path(paths[0]))):
        entries = list(_from_files(_audio_files(paths), sensors, notes))
    else:
        listing = paths[0] if isinstance(paths, Sequence) else paths
        headers = vocabulary(_UNITS, dialect.columns, _ALIASES)
        table = read_table(listing, headers, dialect, notes, "the table of recordings")
        folder = Path(listing).parent if isinstance(listing, str | os.PathLike) else Path()
        entries, plain = _from_table(table, folder, sensors, notes)
    if not any(entry.start for entry in entries) and _self_contained(entries):
        several = len({entry.file.path for entry in entries}) > 1
        unknown, plain = Start(0, None, "nowhere, so times count from each file's start", 0), True
        entries = [
            e._replace(start=unknown, window=e.window or e.file.path.name * several)
            for e in entries
        ]
    for path in dict.fromkeys(entry.file.path for entry in entries if not entry.start):
        notes.append(f"{path}: left out, since nothing gives its start time. {_USE_A_TABLE}")
    if not (entries := [entry for entry in entries if entry.start]):
        raise InputError(" ".join(["No recording can be used.", *notes[before:][-1:]]))
    return _on_one_time_line(entries, speeds, plain, notes)


def named_in(texts: Iterable[str], names: Iterable[str]) -> str | None:
    """The longest of `names` that stands as a word in the first of `texts` that has any."""
    longest_first = sorted(names, key=len, reverse=True)
    for text in map(str.casefold, texts):
        for name in longest_first:
            folded = name.casefold()
            if folded in text and re.search(rf"(?<![^\W_]){re.escape(folded)}(?![^\W_])", text):
                return name
    return None


def _is_audio(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in SUFFIXES


def _audio_files(paths: Iterable[FilePath]) -> list[Path]:
    files: list[Path] = []
    for path in map(Path, paths):
        inside = (p for p in path.rglob("[!.]*") if p.suffix.lower() in SUFFIXES)
        found = sorted(inside) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path}: holds no WAV or FLAC files. Check the path.")
        files += found
    return list(dict.fromkeys(files))


def _open_all(paths: Iterable[Path], notes: list[str]) -> dict[Path, SoundFile]:
    files = {}
    for path in dict.fromkeys(paths):
        try:
            files[path] = SoundFile.open(path, notes)
        except InputError as error:
            notes.append(f"{error} It was left out.")
    return files


def _from_files(paths: list[Path], sensors: SensorTable, notes: list[str]) -> Iterator[_Entry]:
    names = list(sensors.names)
    for path, file in _open_all(paths, notes).items():
        # Wildlife Acoustics' channel marks would pass for sensors called 0 and 1.
        texts = [path.stem.replace("_0+1_", "_"), *serials(file), path.resolve().parent.name]
        if file.channels == len(names) > 2:
            owners = dict(enumerate(names))
            notes.append("Each file's channels were taken as the sensors, in the table's order.")
        elif name := named_in(texts, names):
            owners = {0: name}
            if file.channels > 1:
                notes.append(f"Only the first channel of {name} was used. {_USE_A_TABLE}")
        else:
            notes.append(
                f"{path}: left out, since its name, serial and folder name no sensor in "
                f"{sensors.table.source}. {_USE_A_TABLE}"
            )
            continue
        start = find_start(file)
        yield from (_Entry(file, at, names.index(name), start) for at, name in owners.items())


def _from_table(
    table: Table, folder: Path, sensors: SensorTable, notes: list[str]
) -> tuple[list[_Entry], bool]:
    """The entries, and whether their starts are plain seconds."""
    table.need("file", "sensor")
    table.require(table.names("file") != "", "file", "is empty. Name the file.")
    listed = sensors.find(table.names("sensor"))
    table.require(
        listed >= 0,
        "sensor",
        lambda cell: f"{cell!r} is not in {sensors.table.source}. {suggest(cell, sensors.names)}",
    )
    stated = table.numbers("channel")
    channels = np.nan_to_num(stated, nan=1)
    table.require((channels >= 1) & (channels % 1 == 0), "channel", "must be 1, 2, 3, ….")
    windows = table.names("window") if "window" in table else np.full(len(table), "")
    table.require((windows != "") | (windows == "").all(), "window", "is empty. Fill it in.")
    speeds, rates = (table.numbers(name, positive=True) for name in ("speed", "rate"))
    times = read_times(table, "start")
    known, (seconds, nanoseconds) = times.instants.known, times.instants.rounded()
    zone = 0 if times.scale == "utc" else None
    paths = [folder / name.replace("\\", "/") for name in table.names("file")]
    files, entries, owners = _open_all(paths, notes), [], {}  # type: ignore[var-annotated]
    for row, path in enumerate(paths):
        if (file := files.get(path)) is None:
            continue
        channel = int(channels[row]) - 1
        if channel >= file.channels:
            table.fail(row, "channel", f"{path} has only {file.channels}. Correct it.")
        if owners.setdefault((path, channel, windows[row]), listed[row]) != listed[row]:
            table.fail(row, "channel", f"another sensor has this channel of {path}. Give its own.")
        if file.channels > 1 and np.isnan(stated[row]):
            notes.append("Rows without a channel were read from their file's first.")
        given = Start(int(seconds[row]) * NANO + int(nanoseconds[row]), zone, "the table", 0)
        start = given if known[row] else find_start(file)
        entries.append(
            _Entry(file, channel, listed[row], start, str(windows[row]), speeds[row], rates[row])
        )
    return entries, times.scale == "seconds" and bool(known.any())


def _self_contained(entries: list[_Entry]) -> bool:
    """Whether each file holds a whole array, and so needs no start time."""
    return all(count > 2 for count in Counter(entry.file.path for entry in entries).values())


def _on_one_time_line(
    entries: list[_Entry], speeds: Array, plain: bool, notes: list[str]
) -> Recordings:
    starts = [entry.start for entry in entries if entry.start]
    zones = {start.zone for start in starts if start.zone is not None}
    if zones and any(start.zone is None for start in starts):
        if len(zones) > 1:
            raise InputError(f"Some start times have no zone, and others differ. {_USE_A_TABLE}")
        (zone,) = zones
        notes.append(
            f"Start times without a zone were taken as UTC{zone / 3600:+g}, like the rest."
        )
        starts = [evolve(start, zone=zone) for start in starts]
    instants = [start.nanoseconds - (start.zone or 0) * NANO for start in starts]
    origin, clips = min(instants) // NANO, []
    for entry, start, instant in zip(entries, starts, instants, strict=True):
        if np.isnan(chosen := entry.speed if entry.speed > 0 else speeds[entry.sensor]):
            raise InputError(
                f"{entry.file.path}: the speed of sound is never guessed. Add --speed air, "
                "air:CELSIUS, water or a number of m/s; or a column speed."
            )
        rate = entry.rate if entry.rate > 0 else entry.file.rate * time_expansion(entry.file)
        steady = np.array([0, entry.file.frames]), np.array([0, entry.file.frames / rate])
        samples, seconds = steady if entry.rate > 0 else start.pulses or steady
        timing = (samples, seconds + (instant - origin * NANO) / NANO, start.source, start.step)
        clips.append(
            Clip(entry.file, entry.channel, int(entry.sensor), entry.window, float(chosen), *timing)
        )
    return Recordings(clips, origin, "seconds" if plain else "utc" if zones else "local")
