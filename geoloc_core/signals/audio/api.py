"""`listen`: from audio recordings to a measurement table."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.parallel import Progress, open_executor, run_tasks
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.sensor_table import SensorTable
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.table import TableSource
from geoloc_core.models.propagation import parse_speed, speed_in_air
from geoloc_core.signals.audio.blocks import Block
from geoloc_core.signals.audio.boxes import Box, read_boxes
from geoloc_core.signals.audio.geometry import Space
from geoloc_core.signals.audio.planning import plan, timing_notes
from geoloc_core.signals.audio.recordings import read_recordings
from geoloc_core.signals.audio.result import Listened
from geoloc_core.signals.audio.scene import Part, hear


def listen(
    recordings: TableSource | Sequence[FilePath],
    sensors: TableSource | Array,
    *,
    speed: float | str | None = None,
    band: Sequence[float] | None = None,
    detections: TableSource | Sequence[TableSource] | None = None,
    dims: int | None = None,
    emitter_height: float | None = None,
    region: Sequence[float] | None = None,
    columns: Mapping[str, str] | None = None,
    unit: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Listened:
    """Find the sounds in recordings, and time each one. The arguments are `geoloc listen`'s flags.

    Args:
        recordings: A table of files, or audio files, or a folder of them.
        sensors: The sensor table, or an array of positions for the sensors 0, 1, ….
        speed: In m/s; or `water`, `air` or `air:CELSIUS`. A column `speed` comes first.
        band: The lowest and highest frequency to use, in hertz.
        detections: Boxes from Raven, BirdNET or Audacity. Only their sounds are then timed.
        columns: Our column names, each with the header that a table has for it.
        executor: Any `concurrent.futures` executor, in place of `workers`.
    """
    notes: list[str] = []
    limits = _checked_band(band)
    dialect = ReadOptions.among(locals()).dialect
    table = SensorTable(sensors, dialect=dialect, notes=notes)
    space = Space(table.geodetic, dims, emitter_height, region)
    found = read_recordings(recordings, table, _speeds(table, speed), dialect, notes)
    if not (steps := list(plan(found, table, space, limits, notes))):
        raise InputError(" ".join(["Too few sensors recorded at one time.", *notes[-2:]]))
    notes += timing_notes(found.clips, steps)
    inside: list[list[Box] | None] = [None] * len(steps)
    if detections is not None:
        boxes = read_boxes(detections, found.clips, list(table.names), dialect, notes)
        inside = [[box for box in boxes if _owns(block, box)] for block, _, _ in steps]
        if idle := len(boxes) - sum(map(len, filter(None, inside))):
            notes.append(f"{idle} boxes lie where too few sensors were recording.")
    work = [(*step, own) for step, own in zip(steps, inside, strict=True) if own != []]
    tasks = ((block, geometry, limits, own) for block, _, geometry, own in work)
    parts = {}
    with open_executor(workers, None, executor) as pool:
        for index, scene in run_tasks(hear, tasks, pool):
            parts[index] = Part(*work[index][:3], scene)
            if progress:
                progress(len(parts), len(work))
    return Listened([parts[at] for at in sorted(parts)], found, table, space, notes)


def _checked_band(band: Sequence[float] | None) -> tuple[float, float] | None:
    if band is None:
        return None
    if len(band) != 2 or not 0 <= band[0] < band[1]:
        raise InputError("--band is LOW,HIGH in hertz, the lower first, as in 2000,8000.")
    return float(band[0]), float(band[1])


def _speeds(table: SensorTable, speed: float | str | None) -> Array:
    """Each sensor's own speed of sound, or else that of its air, or else the flag's; or NaN."""
    speeds = table.column("speed", positive=True)
    if str(speed).strip().lower() == "air":
        speeds = np.where(np.isnan(speeds), speed_in_air(table.column("temperature")), speeds)
    return np.where(np.isnan(speeds), np.nan if speed is None else parse_speed(speed), speeds)


def _owns(block: Block, box: Box) -> bool:
    middle = (box.begin + box.end) / 2
    early, late = max(block.owned[0], block.begin), min(block.owned[1], block.end)
    return block.window == box.window and early <= min(middle, box.begin + 1) < late
