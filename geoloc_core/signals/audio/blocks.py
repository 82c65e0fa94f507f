"""Cutting the recordings into blocks, and reading one onto a common sample grid."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby, pairwise

import numpy as np
from attrs import frozen
from scipy.signal import resample_poly

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.clips import Clip
from geoloc_core.signals.audio.sound_files import SoundFile
from geoloc_core.signals.audio.spectrogram import convolve
from geoloc_core.signals.resampling import HALF_TAPS, resample, sinc_taps

# Of all sensors together. Working on a block takes about 10 bytes for each.
_MOST_SAMPLES = 24_000_000
# Seconds. The background is taken as steady for this long.
_LONGEST_BLOCK = 60.0
# Samples. A clip that is this near the grid is copied as it is.
_ON_GRID = 0.005
_SAMPLES_A_PERIOD, _WORTH_DECIMATING = 4, 4


@frozen(eq=False)
class Block:
    clips: list[Clip]
    begin: float
    end: float
    """The time that is read, in seconds after the run's origin."""

    owned: tuple[float, float]
    """A sound belongs to the block that owns its first arrival. The rest is overlap."""

    rate: float

    @property
    def window(self) -> str:
        return self.clips[0].window

    @property
    def sensors(self) -> Array:
        return np.unique([clip.sensor for clip in self.clips])

    @property
    def tops(self) -> Array:
        """The highest frequency that each sensor recorded."""
        rates = {clip.sensor: min(clip.rate, self.rate) for clip in self.clips}
        return np.array([rates[sensor] / 2 for sensor in self.sensors])

    def read(self, notes: list[str]) -> Array:
        """Shape (sensors, samples), and zero wherever a sensor recorded nothing."""
        samples = np.zeros((len(self.sensors), round((self.end - self.begin) * self.rate)), "f4")
        # The channels of one file ask for the same samples, one after another.
        read = lru_cache(1)(lambda file, first, count: _read(file, first, count, notes))
        for clip in self.clips:
            first = max(int(np.ceil((clip.begin - self.begin) * self.rate - _ON_GRID)), 0)
            last = min(round((clip.end - self.begin) * self.rate), samples.shape[1])
            if last > first:
                row = np.searchsorted(self.sensors, clip.sensor)
                samples[row, first:last] = self._on_grid(clip, first, last, read)
        return samples

    def _on_grid(
        self, clip: Clip, first: int, last: int, read: Callable[[SoundFile, int, int], Array]
    ) -> Array:
        ends = clip.sample_at(self.begin + np.array([first, last]) / self.rate)
        same_rate = len(clip.samples) == 2 and abs(ends[1] - ends[0] - (last - first)) < _ON_GRID
        if same_rate and abs(ends[0] - round(ends[0])) < _ON_GRID:
            return read(clip.file, round(ends[0]), last - first)[:, clip.channel]
        factor = max(int(clip.rate / self.rate + 0.01), 1)
        cutoff = min(self.rate * factor / clip.rate, 1.0)
        half = factor * int(np.ceil(HALF_TAPS / cutoff))
        start = int(np.floor(ends[0])) + 1 - half
        own = read(clip.file, start, int(ends[1] - ends[0]) + 2 * half + 2)[:, clip.channel]
        if same_rate:
            taps = sinc_taps(np.array([ends[0] % 1]))[0, ::-1]
            shifted = convolve(own, taps)[len(taps) - 1 :][: last - first]
            # Rounding in the FFT must not fill the stretches that were blanked.
            blank = (own[half - 1 : -half] == 0) & (own[half : 1 - half] == 0)
            return np.where(blank[: last - first] & (np.abs(shifted) < 1e-6), 0, shifted)
        positions = clip.sample_at(self.begin + np.arange(first, last) / self.rate) - start
        return resample(resample_poly(own, 1, factor), positions / factor, cutoff).real


def _read(file: SoundFile, first: int, count: int, notes: list[str]) -> Array:
    samples, whole = file.read(first, count)
    if not whole:
        notes.append(f"{file.path}: is damaged in places, which were left out.")
    return samples


def stretches(clips: Sequence[Clip]) -> Iterator[list[Clip]]:
    """The clips of each window, split wherever no sensor was recording."""
    order = {window: at for at, window in enumerate(dict.fromkeys(c.window for c in clips))}
    ranked = sorted(clips, key=lambda clip: (order[clip.window], clip.begin))
    for _, own in groupby(ranked, lambda clip: clip.window):
        run: list[Clip] = []
        reached = -np.inf
        for clip in own:
            if run and clip.begin > reached + 1 / clip.rate:
                yield run
                run = []
            run.append(clip)
            reached = max(reached, clip.end)
        yield run


def common_rate(clips: Sequence[Clip], band: tuple[float, float] | None) -> float:
    """The middle one of the sensors' rates, so that one odd recorder does not set it.

    For a band that is far below it, a whole fraction of that.
    """
    rates = sorted({clip.sensor: clip.rate for clip in clips}.values())
    rate = rates[len(rates) // 2]
    factor = int(rate / (_SAMPLES_A_PERIOD * band[1])) if band else 1
    return rate / factor if factor >= _WORTH_DECIMATING else rate


def cut(stretch: list[Clip], rate: float, overlap: float) -> Iterator[Block]:
    """Blocks that own equal parts of a stretch, and read `overlap` seconds more on each side."""
    begin, end = stretch[0].begin, max(clip.end for clip in stretch)
    affordable = _MOST_SAMPLES / rate / len({clip.sensor for clip in stretch}) - 2 * overlap
    longest = max(min(_LONGEST_BLOCK, affordable), overlap)
    edges = np.linspace(begin, end, int(np.ceil((end - begin) / longest)) + 1)
    spans = np.array([(clip.begin, clip.end) for clip in stretch])
    for early, late in pairwise(edges):
        first = begin + max(round((early - overlap - begin) * rate), 0) / rate
        last = min(late + overlap, end)
        inside = np.flatnonzero((spans[:, 0] < last) & (spans[:, 1] > first))
        owned = (-np.inf if early == begin else early, np.inf if late == end else late)
        yield Block([stretch[at] for at in inside], first, last, owned, rate)
