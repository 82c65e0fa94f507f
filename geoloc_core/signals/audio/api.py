"""`listen`: from audio recordings to a measurement table."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.parallel import Progress, open_executor, run_tasks
from geoloc_core.base.timestamps import Instants
from geoloc_core.io.sensor_table import SensorTable
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.table import Dialect, TableSource
from geoloc_core.models.propagation import parse_speed
from geoloc_core.signals.audio.blocks import Block, common_rate, cut, stretches
from geoloc_core.signals.audio.boxes import Box, read_boxes
from geoloc_core.signals.audio.calls import MOST_SENSORS
from geoloc_core.signals.audio.clips import Clip
from geoloc_core.signals.audio.geometry import Geometry, Space
from geoloc_core.signals.audio.recordings import Recordings, read_recordings
from geoloc_core.signals.audio.result import Listened
from geoloc_core.signals.audio.scene import Part, hear
from geoloc_core.signals.audio.sounds import LONGEST
from geoloc_core.signals.audio.spectrogram import frame_size

# Of half the sample rate. A narrower band would need frames of over 10,000 samples.
_NARROWEST_BAND = 5e-3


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
    encoding: str | None = None,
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
    dialect = Dialect(columns=columns or {}, encoding=encoding)
    table = SensorTable(sensors, dialect=dialect, notes=notes)
    space = Space(table.geodetic, dims, emitter_height, region)
    usual_speed = None if speed is None else parse_speed(speed)
    found = read_recordings(recordings, table, usual_speed, dialect, notes)
    plan = list(_plan(found, table, space, limits, notes))
    if not plan:
        raise InputError(" ".join(["Too few sensors recorded at one time.", *_last(notes)]))
    notes += _timing_notes(found.clips, plan)
    inside: list[list[Box] | None] = [None] * len(plan)
    if detections is not None:
        boxes = read_boxes(detections, found.clips, list(table.names), dialect, notes)
        inside = [[box for box in boxes if _owns(block, box)] for block, _, _ in plan]
        if idle := len(boxes) - sum(map(len, filter(None, inside))):
            notes.append(f"{idle} boxes lie where too few sensors were recording.")
    work = [(*step, own) for step, own in zip(plan, inside, strict=True) if own != []]
    tasks = ((block, geometry, limits, own) for block, _, geometry, own in work)
    parts = {}
    with open_executor(workers, None, executor) as pool:
        for index, scene in run_tasks(hear, tasks, pool):
            parts[index] = Part(*work[index][:3], scene)
            if progress:
                progress(len(parts), len(work))
    return Listened([parts[at] for at in sorted(parts)], found, table.names, space, notes)


def _checked_band(band: Sequence[float] | None) -> tuple[float, float] | None:
    if band is None:
        return None
    if len(band) != 2 or not 0 <= band[0] < band[1]:
        raise InputError("--band is LOW,HIGH in hertz, the lower first, as in 2000,8000.")
    return float(band[0]), float(band[1])


def _plan(
    found: Recordings,
    table: SensorTable,
    space: Space,
    band: tuple[float, float] | None,
    notes: list[str],
) -> Iterator[tuple[Block, Array, Geometry]]:
    """Each block in which enough sensors recorded, with their positions."""

    def positions_at(sensors: Array, seconds: float) -> Array:
        when = Instants(np.full(len(sensors), found.origin), np.full(len(sensors), seconds))
        return table.states(sensors, when)[0]

    placed = []
    for clip in found.clips:
        if np.isnan(positions_at(np.array([clip.sensor]), (clip.begin + clip.end) / 2)[0, 0]):
            where = f"{table.table.source} has no position for {table.names[clip.sensor]} then"
            notes.append(f"{clip.file.path}: left out, since {where}.")
        else:
            placed.append(clip)

    def survey(clips: list[Clip], seconds: float) -> tuple[Array, Geometry] | None:
        own = {clip.sensor: clip for clip in sorted(clips, key=lambda clip: clip.sensor)}
        positions = positions_at(np.array(list(own), int), seconds)
        for at, clip in enumerate(own.values()):
            if np.isnan(positions[at, 0]):
                positions[at] = positions_at(np.array([clip.sensor]), (clip.begin + clip.end) / 2)
        if len(np.unique(np.nan_to_num(positions), axis=0)) < 3:
            return None
        geometry = space.geometry(positions, float(np.median([clip.speed for clip in clips])))
        return (positions, geometry) if len(own) > geometry.dims else None

    idle = 0.0
    for stretch in stretches(placed):
        if (whole := survey(stretch, stretch[0].begin)) is None:
            idle += max(clip.end for clip in stretch) - stretch[0].begin
            continue
        rate = common_rate(stretch, band)
        if band and min(band[1], rate / 2) - band[0] < _NARROWEST_BAND * rate / 2:
            raise InputError(
                f"--band {band[0]:g},{band[1]:g} leaves too little of {stretch[0].file.path}, "
                f"which holds 0 to {rate / 2:g} Hz. Widen it."
            )
        reach = np.sort(whole[1].spacing, axis=1)[:, :MOST_SENSORS].max()
        for block in cut(
            stretch, rate, 1.2 * reach + 1.2 * LONGEST * frame_size(rate, band) / 2 / rate
        ):
            if surveyed := survey(block.clips, (block.begin + block.end) / 2):
                yield block, *surveyed
            else:
                idle += min(block.end, block.owned[1]) - max(block.begin, block.owned[0])
    if idle:
        notes.append(
            f"For {idle:,.1f} s, too few sensors were recording together: a position takes three, "
            "or four in 3D. Check the start times, or give --dims 2."
        )


def _last(notes: list[str]) -> list[str]:
    return list(dict.fromkeys(notes))[-3:]


def _owns(block: Block, box: Box) -> bool:
    middle = (box.begin + box.end) / 2
    early, late = max(block.owned[0], block.begin), min(block.owned[1], block.end)
    return block.window == box.window and early <= min(middle, box.begin + 1) < late


def _timing_notes(clips: list[Clip], plan: list[tuple[Block, Array, Geometry]]) -> list[str]:
    sources = Counter({clip.file.path: clip.source for clip in clips}.values())
    told = ", ".join(
        f"{source} ({count} file{'s' * (count > 1)})" for source, count in sources.items()
    )
    notes = [f"Start times came from {told}."]
    # One file's channels share a clock, whatever it reads.
    coarse = [
        (clip.step, geometry.tolerance, clip.source, geometry.speed)
        for block, _, geometry in plan
        if len({clip.file.path for clip in block.clips}) > 1
        for clip in block.clips
        if clip.step / np.sqrt(12) > geometry.tolerance
    ]
    if coarse:
        step, needed, source, speed = max(coarse)
        notes.append(
            f"Start times from {source} are too coarse for this array: they come in steps of "
            f"{step:g} s, or {step * speed:,.3g} m, and it needs {needed:.1g} s. Unless the "
            "recorders were synchronised, the fixes will be wrong: give exact starts in a table."
        )
    return notes
