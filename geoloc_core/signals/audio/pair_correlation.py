"""Whitened correlation of all pairs of sensors over one sound, at every delay their spacing allows.

The whitened frames of the sound's band are put together again as complex samples at the band's own
low rate. If paths are true to a fraction of a period, as in a small array, the correlation itself
is used. Otherwise its phase means nothing, and its envelope is used, widened to the paths' error.
"""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from attrs import frozen
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import kernel
from geoloc_core.signals.audio.geometry import PATH_ERROR, Geometry
from geoloc_core.signals.audio.spectrogram import Spectrogram, hann, power
from geoloc_core.signals.audio.steering import steer
from geoloc_core.signals.resampling import HALF_TAPS

# Periods of the sound's highest frequency, within which paths must be true for phase to count.
_COHERENT = 0.25
_OVERSAMPLING = 1.2
_GATE = 3.0


class Peaks(NamedTuple):
    delays: Array
    """Each arrival's seconds after the first sensor's."""

    contrast: Array
    """Each sensor's peak over its highest at any other delay."""

    searched: float
    """The seconds around the place's delays that were searched."""


@frozen(eq=False)
class PairCorrelation:
    curves: Array
    """Shape (pairs, lags), no delay in the middle: signed values, or the envelope squared."""

    pairs: Array
    step: float
    """Seconds between lags."""

    coherent: bool
    geometry: Geometry

    @classmethod
    def of(
        cls, cells: Array, first_bin: int, spectrogram: Spectrogram, geometry: Geometry, rows: int
    ) -> "PairCorrelation":
        """`cells` (sensors, frames, bins) are whitened, and start at an even bin.

        Only the pairs of the first `rows` sensors are taken.
        """
        signals, size = baseband(cells)
        rate = size * spectrogram.resolution
        lags = int((geometry.crossing + _GATE * geometry.tolerance) * rate) + HALF_TAPS
        pairs = _pairs(rows, len(cells))
        spectra = fft.fft(signals, fft.next_fast_len(max(signals.shape[1], lags) + lags + 1))
        top = (first_bin + cells.shape[2]) * spectrogram.resolution
        coherent, conjugates = geometry.tolerance * top < _COHERENT, spectra.conj()
        curves = np.empty((len(pairs), 2 * lags + 1), np.complex64 if coherent else np.float32)
        # Few at a time stay in the cache.
        for first, spectrum in enumerate(spectra[: min(rows, len(cells) - 1)]):
            circular = fft.ifft(spectrum * conjugates[first + 1 :], overwrite_x=True)
            own = curves[np.searchsorted(pairs[:, 0], first) :][: len(circular)]
            halves = circular[:, -lags:], circular[:, : lags + 1]
            own[:, :lags], own[:, lags:] = halves if coherent else map(power, halves)
        if not coherent:
            return cls(curves, pairs, 1 / rate, False, geometry)
        # The band lies from zero up, so padding its spectrum at the end interpolates it.
        factor = int(np.ceil(max(10 * top, 100 / geometry.crossing) / rate))
        curves = fft.ifft(fft.fft(curves), factor * curves.shape[1])[:, : 2 * lags * factor + 1]
        delays = np.arange(-lags * factor, lags * factor + 1) / (rate * factor)
        carrier = np.exp(2j * np.pi * first_bin * spectrogram.resolution * delays)
        return cls(
            (curves * carrier).real.astype(np.float32), pairs, 1 / (rate * factor), True, geometry
        )

    def place(self, first_only: bool) -> Array:
        """Where the sound came from, by all pairs or only by the first sensor's."""
        used = self.pairs[:, 0] == 0 if first_only else slice(None)
        curves, pairs, step = self.curves[used], self.pairs[used], self.step
        if not self.coherent:
            pooled = int(self.geometry.tolerance / step / 2) | 1
            spare = (curves.shape[1] // 2 - pooled // 2) % pooled
            parts = (curves[:, spare + k : curves.shape[1] - spare : pooled] for k in range(pooled))
            step *= pooled
            width = self.geometry.tolerance / step / 2
            curves = np.sqrt(gaussian_filter1d(reduce(np.add, parts), width, truncate=2.5))
        return steer(curves, pairs, step, self.geometry)

    def mute(self, arrivals: Array) -> None:
        """Hide a known source, with the reflections that crowd around its peaks outdoors."""
        if not self.coherent:
            known = arrivals[self.pairs[:, 0]] - arrivals[self.pairs[:, 1]]
            lags = (np.arange(self.curves.shape[1]) - self.curves.shape[1] // 2) * self.step
            near = np.abs(lags - known[:, None]) < 2 * _GATE * self.geometry.tolerance
            np.minimum(self.curves, self.curves.mean(axis=1)[:, None], out=self.curves, where=near)

    def peaks(self, place: Array) -> Peaks:
        """Move each arrival from the place's to where its pairs peak together."""
        travel = self.geometry.travel(place)
        expected = np.rint((travel - travel[0]) / self.step).astype(int)
        error = np.maximum(np.sqrt(2) * PATH_ERROR * self.geometry.paths(place) / self.step, 1)
        reach = int(self.geometry.crossing / self.step) + 2
        delays, contrast = _ascend(self.curves, self.pairs, expected, error, reach)
        searched = 2 * _GATE * error.mean() * self.step
        return Peaks((delays - delays[0]) * self.step, contrast, searched)


@cache
def _pairs(rows: int, sensors: int) -> Array:
    return np.column_stack(np.triu_indices(rows, 1, sensors))


@kernel
def _ascend(
    curves: Array, pairs: Array, expected: Array, error: Array, reach: int
) -> tuple[Array, Array]:
    """Each sensor in turn, nearest first, moves to its best lag against those already placed."""
    count = len(expected)
    delays, placed, contrast = expected.copy(), np.zeros(count, np.bool_), np.zeros(count)
    placed[0] = True
    for turn in range(1, 2 * count):
        sensor = turn % count
        gate = int(_GATE * error[sensor])
        total = _summed(curves, pairs, sensor, expected[sensor], gate, delays, placed)
        for at in range(len(total)):
            total[at] *= np.exp(-(((at - gate) / (_GATE * error[sensor])) ** 2))
        delays[sensor], placed[sensor] = expected[sensor] + total.argmax() - gate, True
    for sensor in range(count):
        total = _summed(curves, pairs, sensor, delays[sensor], reach, delays, placed)
        peak, width = total[reach], 1
        while width < reach and min(total[reach - width], total[reach + width]) > peak / 2:
            width += 1
        elsewhere = abs(peak) / 100 + 1e-30
        for away in range(max(2 * width, int(2 * _GATE * error[sensor])) + 1, reach + 1):
            elsewhere = max(elsewhere, total[reach - away], total[reach + away])
        contrast[sensor] = peak / elsewhere
    return delays, contrast


@kernel
def _summed(
    curves: Array, pairs: Array, sensor: int, middle: int, reach: int, delays: Array, placed: Array
) -> Array:
    """A sensor's correlations with those that are `placed`, at its delays around `middle`."""
    total, lags = np.zeros(2 * reach + 1, np.float32), curves.shape[1]
    for pair in range(len(pairs)):
        side = int(pairs[pair, 1] == sensor)
        other = pairs[pair, 1 - side]
        if pairs[pair, side] == sensor and placed[other]:
            first = lags // 2 + middle - reach - delays[other]
            for lag in range(max(first, 0), min(first + len(total), lags)):
                total[lag - first] += curves[pair, lags - 1 - lag if side else lag]
    return total


def baseband(cells: Array) -> tuple[Array, int]:
    """The frames overlapped and added, and the samples in each."""
    size = 2 * fft.next_fast_len(int(np.ceil(_OVERSAMPLING * cells.shape[2] / 2)))
    window, hop = hann(size), size // 2
    # Whitening leaves nothing of many frames.
    sensor, frame = np.nonzero(cells.view(np.int64).any(axis=2))
    signals = np.zeros((len(cells), (cells.shape[1] + 1) * hop), np.complex64)
    synthesis = window / (window**2 + np.roll(window, hop) ** 2)
    _overlap_add(fft.ifft(cells[sensor, frame], size), synthesis, sensor, frame * hop, signals)
    return signals, size


@kernel
def _overlap_add(frames: Array, window: Array, sensor: Array, start: Array, signals: Array) -> None:
    for row in range(len(frames)):
        own = signals[sensor[row], start[row] :]
        for at in range(len(window)):
            own[at] += frames[row, at] * window[at]
