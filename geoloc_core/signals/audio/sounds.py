"""Finding sounds: patches of a sensor's spectrogram that stand over the background."""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import kernel
from geoloc_core.signals.audio.spectrogram import TILE, Spectrogram
from geoloc_core.signals.audio.whitening import MEMORY, REVERBERANT

# Noise passes this in about one tile in a thousand. A sound needs several, or one far over it.
_THRESHOLD = 4.0
_LEAST_DECIBELS = 24.0
_FRAMES, _BINS = TILE
# Tiles. Syllables and harmonics that are no further apart than this are one sound.
_JOINED = 5
# A sound ends where it has fallen this far under its peak.
_RANGE_DB = 20.0
# A tile that is this much louder than a known source explains belongs to another.
_LOUDER_DB = 6.0
LONGEST = 192
"""Frames: about a second and a half. A longer sound is cut up, since its source may move."""

_Box = tuple[slice, slice]


class Sound(NamedTuple):
    sensor: int
    frames: slice
    bins: slice
    mask: Array
    """Which cells (frames, bins) of that box it fills."""

    loudest: int
    decibels: float
    """Its loudest frame, and its loudest tile's level over the background."""


class Sounds:
    """The sounds of all sensors, loudest first. What is struck out meanwhile does not come up."""

    def __init__(self, spectrogram: Spectrogram) -> None:
        self._decibels = _fresh(spectrogram.tiles)
        self._step, self._resolution = spectrogram.step, spectrogram.resolution
        self._bins = spectrogram.bins
        self._unclaimed = self._decibels.copy()
        self._queue: list[tuple[float, int, int, _Box, Array]] = []
        self._order = count()

    def __iter__(self) -> Iterator[Sound]:
        for sensor, tiles in enumerate(self._unclaimed):
            self._enqueue(sensor, (slice(0, len(tiles)), slice(0, tiles.shape[1])), tiles)
        while self._queue:
            _, _, sensor, box, queued = heapq.heappop(self._queue)
            tiles = np.minimum(self._unclaimed[sensor][box], queued)
            if np.array_equal(tiles, queued):
                rows = _around_peak(tiles)
                yield _sound(sensor, box, tiles, rows)
                tiles[rows] = 0
            self._enqueue(sensor, box, tiles)

    def in_box(
        self, sensors: Array, seconds: tuple[float, float], hertz: tuple[float, float]
    ) -> Sound | None:
        """The loudest stretch of a user's box, at whichever of `sensors` has it loudest."""
        first, last = (int(max(edge, 0) / self._step) for edge in seconds)
        low, high = np.clip(np.divide(hertz, self._resolution), self._bins.start, self._bins.stop)
        box = _tiles(slice(max(first - 1, 0), last + 2), slice(round(low), round(high)))
        inside = self._decibels[sensors, box[0], box[1]]
        if not inside.size or low == high:
            return None
        loudest = int(np.argmax((inside**2).sum(axis=(1, 2))))
        # A sound that is too faint or too steady to stand out may still correlate.
        tiles = inside[loudest] if inside.sum() > _LEAST_DECIBELS else np.ones_like(inside[0])
        return _sound(int(sensors[loudest]), box, tiles + 1e-3, _around_peak(tiles))

    def witnesses(self, sound: Sound, reach: Array) -> int:
        """How many sensors have anything in a sound's band, each within its `reach` of frames."""
        rows, columns = _tiles(sound.frames, sound.bins)
        return sum(
            tiles[max(rows.start - more, 0) : rows.stop + more, columns].any()
            for tiles, more in zip(self._decibels, (reach / _FRAMES).astype(int), strict=True)
        )

    def strike_out_impulse(self, arrivals: Array, seconds: float) -> None:
        """All that each sensor has from its arrival on, for `seconds` or a room's reverberation."""
        length = max(MEMORY, int(seconds / self._step / _FRAMES))
        for tiles, arrival in zip(self._unclaimed, arrivals, strict=True):
            row = int(arrival / self._step / _FRAMES)
            tiles[max(row - 1, 0) : max(row + length, 0)] = 0

    def strike_out(self, sound: Sound, travel: Array) -> None:
        """Each sensor's share of a sound and its reverberation, but nothing that is much louder.

        `travel` is the source's travel time to each.
        """
        rows, columns = _tiles(sound.frames, sound.bins)
        own = self._decibels[sound.sensor, rows, columns] * sound.mask[::_FRAMES, ::_BINS]
        own = ndimage.maximum_filter(np.pad(own, ((0, MEMORY), (0, 0))), _JOINED)
        own = ndimage.maximum_filter1d(own, MEMORY, axis=0, origin=(MEMORY - 1) // 2)
        # A source may be much nearer to the reference than its fix can show.
        spread = np.maximum(travel, travel.mean() / 4)
        gains = 20 * np.log10(spread[sound.sensor] / spread) + _LOUDER_DB
        shifts = np.rint((travel - travel[sound.sensor]) / self._step / _FRAMES).astype(int)
        for tiles, shift, gain in zip(self._unclaimed, shifts, gains, strict=True):
            at = np.arange(len(own)) + rows.start + shift
            inside = (at >= 0) & (at < len(tiles))
            theirs, ours = tiles[at[inside], columns], own[inside]
            louder = theirs > np.maximum(ours + gain, 2 * _LOUDER_DB)
            tiles[at[inside], columns] = theirs * ((ours == 0) | louder)

    def _enqueue(self, sensor: int, box: _Box, tiles: Array) -> None:
        if tiles.sum() < _LEAST_DECIBELS:
            return
        (labels, patches), filled = ndimage.label(_joined(tiles)), tiles > 0
        weights = np.bincount(labels[filled], tiles[filled], patches + 1)
        extents = ndimage.find_objects(labels)
        for label in np.flatnonzero(weights >= _LEAST_DECIBELS):
            extent = extents[label - 1]
            own = tiles[extent] * (labels[extent] == label)
            where = (_within(box[0], extent[0]), _within(box[1], extent[1]))
            heapq.heappush(self._queue, (-own.max(), next(self._order), sensor, where, own))


def _within(outer: slice, inner: slice, scale: int = 1) -> slice:
    return slice((outer.start + inner.start) * scale, (outer.start + inner.stop) * scale)


def _tiles(frames: slice, bins: slice) -> _Box:
    return (
        slice(frames.start // _FRAMES, -(-frames.stop // _FRAMES)),
        slice(bins.start // _BINS, -(-bins.stop // _BINS)),
    )


def _joined(tiles: Array) -> Array:
    """The filled tiles and those around them. Shifting is much quicker than a maximum filter."""
    filled = tiles > 0
    for _ in range(_JOINED // 2):
        for view in (filled, filled.T):
            view[1:] |= view[:-1].copy(order="K")
            view[:-1] |= view[1:].copy(order="K")
    return filled


def _around_peak(tiles: Array) -> slice:
    """The rows of the loudest stretch."""
    level = tiles.max(axis=1)
    peak = int(level.argmax())
    runs = ndimage.label(ndimage.maximum_filter1d(level > level[peak] - _RANGE_DB, _JOINED))[0]
    own, longest = np.flatnonzero(runs == runs[peak]), LONGEST // _FRAMES
    first = max(min(peak - longest // 2, own[-1] + 1 - longest), own[0])
    return slice(int(first), int(min(first + longest, own[-1] + 1)))


def _sound(sensor: int, box: _Box, tiles: Array, rows: slice) -> Sound:
    patch = _joined(tiles[rows])
    # Stray tiles at the band's edges would cost much time, and add nothing.
    share = np.cumsum((tiles[rows] ** 2).sum(axis=0))
    low, high = np.searchsorted(share, share[-1] * np.array([0.005, 0.995]))
    columns = slice(max(int(low) - 1, 0), min(int(high) + 2, len(share)))
    mask = patch[:, columns].repeat(_FRAMES, axis=0).repeat(_BINS, axis=1)
    frames = _within(box[0], rows, _FRAMES)
    loudest = frames.start + _FRAMES * int(tiles[rows].sum(axis=1).argmax())
    bins = _within(box[1], columns, _BINS)
    return Sound(sensor, frames, bins, mask, loudest, float(tiles[rows].max()))


@kernel
def _fresh(tiles: Array) -> Array:
    """Each tile's decibels over the background, if it passes and is no mere reverberation."""
    decibels = np.zeros(tiles.shape, np.float32)
    for sensor in range(len(tiles)):
        recent = np.zeros(tiles.shape[2])
        for row in range(tiles.shape[1]):
            powers, passing = tiles[sensor, row], 0
            # Most rows have nothing, which a loop without a branch finds out quickly.
            for column in range(len(powers)):
                passing += powers[column] > _THRESHOLD + REVERBERANT * recent[column]
            for column in range(len(powers) * (passing > 0)):
                if powers[column] > _THRESHOLD + REVERBERANT * recent[column]:
                    decibels[sensor, row, column] = 10 * np.log10(powers[column])
            for column in range(len(powers)):
                recent[column] += (powers[column] - recent[column]) * (_FRAMES / MEMORY)
    return decibels
