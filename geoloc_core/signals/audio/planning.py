"""Which blocks are worth listening to, and where their sensors stood."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import Instants
from geoloc_core.io.sensor_table import SensorTable
from geoloc_core.signals.audio.blocks import Block, common_rate, cut, stretches
from geoloc_core.signals.audio.calls import MOST_SENSORS
from geoloc_core.signals.audio.clips import Clip
from geoloc_core.signals.audio.geometry import Geometry, Space
from geoloc_core.signals.audio.recordings import Recordings
from geoloc_core.signals.audio.sounds import LONGEST
from geoloc_core.signals.audio.spectrogram import frame_size

# Of half the sample rate. A narrower band would need frames of over 10,000 samples.
_NARROWEST_BAND = 5e-3


class Step(NamedTuple):
    block: Block
    positions: Array
    geometry: Geometry


def plan(
    found: Recordings,
    table: SensorTable,
    space: Space,
    band: tuple[float, float] | None,
    notes: list[str],
) -> Iterator[Step]:
    """Each block in which enough sensors recorded."""
    middles = np.array([(clip.begin + clip.end) / 2 for clip in found.clips])
    usual = dict(zip(found.clips, _positions(found.clips, middles, found, table), strict=True))
    for clip in found.clips:
        if np.isnan(usual[clip][0]):
            where = f"{table.table.source} has no position for {table.names[clip.sensor]} then"
            notes.append(f"{clip.file.path}: left out, since {where}.")
            del usual[clip]

    def survey(clips: list[Clip], seconds: float) -> tuple[Array, Geometry] | None:
        own = list({c.sensor: c for c in sorted(clips, key=lambda clip: clip.sensor)}.values())
        positions = np.array([usual[clip] for clip in own]).reshape(-1, 3)
        if table.moving.any():
            now = _positions(own, np.full(len(own), seconds), found, table)
            positions = np.where(np.isnan(now), positions, now)
        if len(np.unique(np.nan_to_num(positions), axis=0)) < 3:
            return None
        geometry = space.geometry(positions, float(np.median([clip.speed for clip in clips])))
        return (positions, geometry) if len(own) > geometry.dims else None

    idle = 0.0
    for stretch in stretches(list(usual)):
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
        # Blocks overlap by a little more than the longest sound takes to pass its sensors.
        overlap = 1.2 * (reach + LONGEST * frame_size(rate, band) / 2 / rate)
        for block in cut(stretch, rate, overlap):
            if surveyed := survey(block.clips, (block.begin + block.end) / 2):
                yield Step(block, *surveyed)
            else:
                idle += min(block.end, block.owned[1]) - max(block.begin, block.owned[0])
    if idle:
        notes.append(
            f"For {idle:,.1f} s, too few sensors were recording together: a position takes three, "
            "or four in 3D. Check the start times, or give --dims 2."
        )


def _positions(clips: list[Clip], seconds: Array, found: Recordings, table: SensorTable) -> Array:
    sensors = np.array([clip.sensor for clip in clips], int)
    when = Instants(np.full(len(clips), found.origin), seconds)
    rows = table.rows_at(sensors, when, np.array([clip.window for clip in clips], object))
    return table.states(sensors, when, rows)[0]


def timing_notes(clips: list[Clip], plan: list[Step]) -> list[str]:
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
