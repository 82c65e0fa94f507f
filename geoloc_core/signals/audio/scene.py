"""All that happened in one block: impulses by their onsets, then other sounds by correlation."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.association import associate
from geoloc_core.signals.audio.blocks import Block
from geoloc_core.signals.audio.boxes import Box
from geoloc_core.signals.audio.calls import Calls
from geoloc_core.signals.audio.echoes import without_echoes
from geoloc_core.signals.audio.events import Event
from geoloc_core.signals.audio.geometry import Geometry
from geoloc_core.signals.audio.onsets import Onsets, find_onsets
from geoloc_core.signals.audio.sounds import Sound, Sounds
from geoloc_core.signals.audio.spectrogram import Spectrogram

# An onset is good to a few samples, so it serves only where the paths are no truer than that.
_ONSET_SAMPLES = 4
# Frames. A tile and a frame's overlap blur a moment by this much.
_SAME_MOMENT = 4
_LOUD_DB = 20.0


class Scene(NamedTuple):
    """Times count from the block's beginning."""

    events: list[Event]
    listening: list[Array]
    """For each sensor, the spans (from, until) in which it recorded anything."""

    unplaced: list[str]
    """The names of the boxes that gave no event."""

    refused: int
    """How often a loud sound at some sensor fitted no place."""

    notes: list[str]


class Part(NamedTuple):
    block: Block
    positions: Array
    """Those of the block's sensors, as the sensor table has them."""

    geometry: Geometry
    scene: Scene


def hear(
    block: Block, geometry: Geometry, band: tuple[float, float] | None, boxes: Sequence[Box] | None
) -> Scene:
    notes: list[str] = []
    spectrogram = Spectrogram.of(block.read(notes), block.rate, block.tops, band)
    by_onset = geometry.tolerance > _ONSET_SAMPLES / min(block.rate, 2 * (band or (0, np.inf))[1])
    onsets = find_onsets(spectrogram) if by_onset else Onsets.none()
    impulses = associate(onsets, spectrogram, geometry)
    if boxes is None:
        early, late = np.subtract(block.owned, block.begin)
        calls = list(_calls(spectrogram, geometry, impulses, onsets, late))
        events, refused = [*impulses, *filter(None, calls)], calls.count(None)
        unplaced: list[str] = []
        events = [
            e for e in without_echoes(events, spectrogram, geometry) if early <= e.first < late
        ]
    else:
        impulses = without_echoes(impulses, spectrogram, geometry)
        (events, unplaced), refused = _boxed(block, spectrogram, geometry, impulses, boxes), 0
    edges = (np.flatnonzero(np.diff(live, prepend=0, append=0)) for live in spectrogram.live)
    listening = [(own.reshape(-1, 2) + np.array([0, 1])) * spectrogram.step for own in edges]
    return Scene(sorted(events, key=lambda event: event.first), listening, unplaced, refused, notes)


def _calls(
    spectrogram: Spectrogram,
    geometry: Geometry,
    impulses: list[Event],
    onsets: Onsets,
    until: float,
) -> Iterator[Event | None]:
    """Yields None for each loud sound that fits no place."""
    sounds, calls, step = Sounds(spectrogram), Calls(spectrogram, geometry), spectrogram.step
    for impulse in impulses:
        sounds.strike_out_impulse(impulse.arrivals(geometry), geometry.crossing / 2)
    for sound in sounds:
        # Any impulse correlates with any other, so what their onsets left open stays open. Only
        # one that is too faint for onsets at most sensors is taken, and with two sensors to spare.
        at_peak = np.abs(onsets.time - sound.loudest * step) < _SAME_MOMENT * step
        is_impulse = (at_peak & onsets.impulsive & (onsets.sensor == sound.sensor)).any()
        needed, reach = geometry.dims + (3 if is_impulse else 1), geometry.spacing[sound.sensor]
        too_late = sound.frames.start * step - reach.max() > until
        if too_late or sounds.witnesses(sound, reach / step) <= geometry.dims:
            continue
        voices = calls.voices(sound) if needed <= len(reach) else []
        if not voices and sound.decibels > _LOUD_DB:
            yield None
        for event in voices:
            sounds.strike_out(sound, geometry.travel(event.place))
            begins_it = np.abs(onsets.time - event.toa[onsets.sensor]) < _SAME_MOMENT * step
            if event.heard.sum() >= max(needed, 3 * (begins_it & onsets.clear).sum()):
                yield event


def _boxed(
    block: Block,
    spectrogram: Spectrogram,
    geometry: Geometry,
    impulses: list[Event],
    boxes: Sequence[Box],
) -> tuple[list[Event], list[str]]:
    sounds, calls = Sounds(spectrogram), Calls(spectrogram, geometry)
    events: list[tuple[int, Event]] = []
    unplaced, slack = [], 2 * spectrogram.step
    # Small boxes first, so that their sounds are out of the way of the large ones around them.
    for box in sorted(boxes, key=lambda box: (box.end - box.begin, box.high - box.low)):
        if any(event.name == box.name for _, event in events):
            continue
        begin, end = box.begin - block.begin, box.end - block.begin
        sensors = np.flatnonzero(np.isin(block.sensors, box.sensors))
        if (sound := sounds.in_box(sensors, (begin, end), (box.low, box.high))) is None:
            unplaced.append(box.name)
            continue
        # A classifier that was run on every recorder boxes one sound many times.
        elsewhere = (e for sensor, e in events if sensor != sound.sensor and e.label == box.label)
        if any(_holds(sound, event, spectrogram, geometry) for event in elsewhere):
            continue
        if any(_holds(sound, impulse, spectrogram, geometry) for impulse in impulses):
            late = [impulse.arrivals(geometry)[sound.sensor] - begin for impulse in impulses]
            inside = np.abs(np.subtract(late, (end - begin) / 2)) < (end - begin) / 2 + slack
            found = [impulse for impulse, own in zip(impulses, inside, strict=True) if own]
            impulses = [impulse for impulse in impulses if impulse not in found]
        else:
            found = list(filter(None, [calls.main_voice(sound)]))
        events += [(sound.sensor, evolve(e, name=box.name, label=box.label)) for e in found]
        unplaced += [box.name] * (not found)
    return [event for _, event in events], unplaced


def _holds(sound: Sound, event: Event, spectrogram: Spectrogram, geometry: Geometry) -> bool:
    """Whether an event is that sound: a call that overlaps it, or an impulse that begins it."""
    arrival = event.arrivals(geometry)[sound.sensor]
    begin, end = (frame * spectrogram.step for frame in (sound.frames.start, sound.frames.stop))
    if event.timing == "onset":
        return bool(abs(arrival - begin) < 2 * _SAME_MOMENT * spectrogram.step)
    low, high = (at * spectrogram.resolution for at in (sound.bins.start, sound.bins.stop))
    in_band = event.band[0] < high and low < event.band[1]
    return bool(in_band and begin < arrival + event.duration and arrival < end)
