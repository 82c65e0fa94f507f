"""Boxes that a person or a classifier drew: Raven's, BirdNET's, Audacity's or ours."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np
import pandas as pd

from geoloc_core.base.errors import InputError
from geoloc_core.io.columns import vocabulary
from geoloc_core.io.tabular.dialect import Dialect
from geoloc_core.io.tabular.reader import read_table
from geoloc_core.io.tabular.sources import decode, read_bytes
from geoloc_core.io.tabular.table import Table, TableSource, left_out
from geoloc_core.signals.audio.clips import Clip
from geoloc_core.signals.audio.recordings import named_in

# Of several columns that could give the file or the label, the first that a table has counts.
_FILES = ("file", "begin_path", "begin_file")
_LABELS = ("label", "common_name", "species", "annotation", "species_code", "scientific_name")
_UNITS = dict.fromkeys((*_FILES, *_LABELS, "event", "selection", "sensor", "channel", "window"), "")
_UNITS |= dict.fromkeys(("begin", "end", "file_offset"), "seconds")
_UNITS |= dict.fromkeys(("low_hz", "high_hz"), "hertz")
_ALIASES = {"begin_time": "begin", "start": "begin", "start_time": "begin", "end_time": "end"}
_ALIASES |= {"low_freq": "low_hz", "high_freq": "high_hz"}
_AUDACITY = re.compile(r"([\d.,]+)\t([\d.,]+)(?:\t(.*))?(?:\n\\\t([-\d.,]+)\t([-\d.,]+))?")


class Box(NamedTuple):
    name: str
    label: str
    window: str
    sensors: tuple[int, ...]
    """Those that it may have been drawn on."""

    begin: float
    end: float
    """Seconds after the run's origin."""

    low: float
    high: float


def read_boxes(
    source: TableSource | Sequence[TableSource],
    clips: Sequence[Clip],
    names: Sequence[str],
    dialect: Dialect,
    notes: list[str],
) -> list[Box]:
    """`names` are the sensors'. Boxes that differ only in their label become one, with all."""
    tables = [_read(each, dialect, notes) for each in _sources(source)]
    merged: dict[tuple[object, ...], Box] = {}
    for table in tables:
        for box in _boxes(table, clips, names, notes):
            if len(tables) > 1:
                box = box._replace(name=f"{Path(table.source).stem}:{box.name}")
            known = merged.setdefault(box[2:], box)
            labels = dict.fromkeys([*known.label.split(" | "), box.label])
            merged[box[2:]] = known._replace(label=" | ".join(filter(None, labels)))
    if not merged:
        raise InputError(" ".join(["The detections hold no box that can be used.", *notes[-1:]]))
    return list(merged.values())


def _sources(source: TableSource | Sequence[TableSource]) -> Iterator[TableSource]:
    for each in source if isinstance(source, list | tuple) else [source]:
        if isinstance(each, str | os.PathLike) and Path(each).is_dir():
            yield from sorted(p for p in Path(each).rglob("[!.]*") if p.suffix in (".txt", ".csv"))
        else:
            yield each


def _read(source: TableSource, dialect: Dialect, notes: list[str]) -> Table:
    role = "the detections"
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".txt":
        text = decode(read_bytes(source), str(source), dialect.encoding, [])
        if _AUDACITY.match(text) or not text.strip():
            columns = ["begin", "end", "label", "low_hz", "high_hz"]
            role, source = str(source), pd.DataFrame(_AUDACITY.findall(text), columns=columns)
    table = read_table(source, vocabulary(_UNITS, dialect.columns, _ALIASES), dialect, notes, role)
    table.need("begin", "end")
    return table


def _boxes(
    table: Table, clips: Sequence[Clip], names: Sequence[str], notes: list[str]
) -> Iterator[Box]:
    def first_of(*columns: str) -> list[str]:
        column = next((column for column in columns if column in table), None)
        return [""] * len(table) if column is None else list(table.names(column))

    begins, ends, offsets = (table.numbers(column) for column in ("begin", "end", "file_offset"))
    table.require(begins >= 0, "begin", "must be the seconds into the recording. Correct it.")
    table.require(ends >= begins, "end", "must be a number, and not before the box begins.")
    lows, highs = np.fmax(table.numbers("low_hz"), 0), table.numbers("high_hz")
    highs[~(highs > 0)] = np.inf
    table.require(highs > lows, "high_hz", "is not above the low frequency. Correct it.")
    files, sensors, windows = first_of(*_FILES), first_of("sensor"), first_of("window")
    labels, events = first_of(*_LABELS), first_of("event", "selection")
    channels = np.nan_to_num(table.numbers("channel")).astype(int)
    found: dict[tuple[str, str, str, int], list[Clip]] = {}
    lost = np.zeros(len(table), bool)
    for row in np.flatnonzero(np.array(labels, object) != "nocall").tolist():
        key = (files[row], sensors[row], windows[row], int(channels[row]))
        if key not in found:
            found[key] = _drawn_on(table, row, key, clips, names)
        seconds = offsets[row] if files[row] and offsets[row] >= 0 else begins[row]
        if (placed := _place(found[key], seconds)) is None:
            lost[row] = True
            continue
        own, begin = placed
        span = (begin, begin + ends[row] - begins[row], lows[row], highs[row])
        drawn_on = tuple(clip.sensor for clip in own)
        yield Box(events[row] or str(row + 1), labels[row], own[0].window, drawn_on, *span)
    if lost.any():
        notes.append(left_out(table, lost, "lie in none of the recordings"))


def _drawn_on(
    table: Table,
    row: int,
    key: tuple[str, str, str, int],
    clips: Sequence[Clip],
    names: Sequence[str],
) -> list[Clip]:
    """The clips that a row's file, sensor, window and channel leave; or its table's name does."""
    file, sensor, window, channel = key
    own = [clip for clip in clips if not window or clip.window in (window, "")]
    if sensor:
        own = [clip for clip in own if names[clip.sensor] == sensor]
    title = Path(table.source).name
    if file:
        path = PureWindowsPath(file)
        own = [clip for clip in own if clip.file.path.stem == path.stem]
        # Recorders that name files by the time alone are told apart by their folders.
        own = [clip for clip in own if clip.file.path.parent.name == path.parent.name] or own
    elif stem := named_in([title], {clip.file.path.stem for clip in own}):
        own = [clip for clip in own if clip.file.path.stem == stem]
    elif not sensor and (name := named_in([title], names)):
        own = [clip for clip in own if names[clip.sensor] == name]
    if len({clip.file.path for clip in own}) == 1:
        own = [clip for clip in own if clip.channel == channel - 1] or own
    if len({clip.sensor for clip in own}) > 1 and np.ptp([clip.begin for clip in own]) > 0.01:
        table.fail(
            row,
            "begin",
            "does not say which recording it counts from. Add a column file or sensor, or name "
            "the table after its recording.",
        )
    return sorted(own, key=lambda clip: clip.begin)


def _place(clips: list[Clip], seconds: float) -> tuple[list[Clip], float] | None:
    """The clips that a time falls in, and that time on the run's clock."""
    if len({clip.sensor for clip in clips}) > 1:
        return (
            (clips, clips[0].begin + seconds) if clips[0].begin + seconds < clips[0].end else None
        )
    for clip in clips:  # Over one sensor's files, times run on.
        if seconds < clip.end - clip.begin:
            return [clip], clip.begin + seconds
        seconds -= clip.end - clip.begin
    return None
