"""Whitened correlation of all pairs of sensors over one sound, at every delay their spacing allows.

The whitened frames of the sound's band are put together again as complex samples at the band's own
low rate. If paths are true to a fraction of a period, as in a small array, the correlation itself
is used. Otherwise its phase means nothing, and its envelope is used, widened to the paths' error.
"""

from typing import NamedTuple

import numpy as np
from attrs import frozen
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.geometry import PATH_ERROR, Geometry
from geoloc_core.signals.audio.spectrogram import Spectrogram, hann, power
from geoloc_core.signals.audio.steering import steer
from geoloc_core.signals.resampling import HALF_TAPS

# Periods of the sound's highest frequency, within which paths must be true for phase to count.
_COHERENT = 0.25
_OVERSAMPLING = 1.3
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
    """Shape (pairs, lags), with no delay in the middle."""

    pairs: Array
    step: float
    """Seconds between lags."""

    coherent: bool
    geometry: Geometry

    @classmethod
    def of(
        cls, cells: Array, first_bin: int, spectrogram: Spectrogram, geometry: Geometry
    ) -> "PairCorrelation":
        """`cells` (sensors, frames, bins) are whitened, and start at an even bin."""
        signals, size = baseband(cells)
        rate = size * spectrogram.resolution
        lags = int((geometry.crossing + _GATE * geometry.tolerance) * rate) + HALF_TAPS
        pairs = np.column_stack(np.triu_indices(len(cells), 1))
        spectra = fft.fft(signals, fft.next_fast_len(max(signals.shape[1], lags) + lags + 1))
        circular = fft.ifft(spectra[pairs[:, 0]] * spectra.conj()[pairs[:, 1]], overwrite_x=True)
        curves = np.hstack([circular[:, -lags:], circular[:, : lags + 1]])
        top = (first_bin + cells.shape[2]) * spectrogram.resolution
        if geometry.tolerance * top > _COHERENT:
            return cls(np.abs(curves), pairs, 1 / rate, False, geometry)
        # The band lies from zero up, so padding its spectrum at the end interpolates it.
        factor = int(np.ceil(max(10 * top, 100 / geometry.crossing) / rate))
        curves = fft.ifft(fft.fft(curves), factor * curves.shape[1])[:, : 2 * lags * factor + 1]
        delays = np.arange(-lags * factor, lags * factor + 1) / (rate * factor)
        carrier = np.exp(2j * np.pi * first_bin * spectrogram.resolution * delays)
        return cls((curves * carrier).real, pairs, 1 / (rate * factor), True, geometry)

    def place(self, first_only: bool) -> Array:
        """Where the sound came from, by all pairs or only by the first sensor's."""
        used = self.pairs[:, 0] == 0 if first_only else slice(None)
        curves, pairs, step = self.curves[used], self.pairs[used], self.step
        if not self.coherent:
            pooled = int(self.geometry.tolerance / step / 2) | 1
            spare = (curves.shape[1] // 2 - pooled // 2) % pooled
            energy = curves[:, spare : curves.shape[1] - spare].reshape(len(pairs), -1, pooled) ** 2
            step *= pooled
            width = self.geometry.tolerance / step / 2
            curves = np.sqrt(gaussian_filter1d(energy.mean(axis=2), width, truncate=3))
        return steer(curves, pairs, step, self.geometry)

    def mute(self, arrivals: Array) -> None:
        """Hide a known source, with the reflections that crowd around its peaks outdoors."""
        if not self.coherent:
            known = arrivals[self.pairs[:, 0]] - arrivals[self.pairs[:, 1]]
            lags = (np.arange(self.curves.shape[1]) - self.curves.shape[1] // 2) * self.step
            near = np.abs(lags - known[:, None]) < 2 * _GATE * self.geometry.tolerance
            np.minimum(self.curves, self.curves.mean(axis=1)[:, None], self.curves, where=near)

    def peaks(self, place: Array) -> Peaks:
        """Move each arrival from the place's to where its pairs peak together."""
        travel = self.geometry.travel(place)
        expected = np.rint((travel - travel[0]) / self.step).astype(int)
        error = np.maximum(np.sqrt(2) * PATH_ERROR * self.geometry.paths(place) / self.step, 1)
        delays, placed = expected.copy(), np.arange(len(travel)) == 0
        nearest_first = np.argsort(travel)
        for sensor in np.append(nearest_first[nearest_first != 0], nearest_first):
            moves = np.arange(-int(_GATE * error[sensor]), int(_GATE * error[sensor]) + 1)
            total = self._summed(sensor, expected[sensor] + moves, delays, placed)
            best = np.argmax(total * np.exp(-((moves / error[sensor]) ** 2) / _GATE**2))
            delays[sensor], placed[sensor] = expected[sensor] + moves[best], True
        contrast = np.zeros(len(travel))
        moves = np.arange(-(reach := int(self.geometry.crossing / self.step) + 2), reach + 1)
        for sensor in nearest_first:
            total = self._summed(sensor, delays[sensor] + moves, delays, placed)
            # A peak ends where the sum first falls to half.
            width = np.abs(moves[total < total[reach] / 2]).min(initial=reach)
            elsewhere = total[np.abs(moves) > max(2 * width, 2 * _GATE * error[sensor])]
            contrast[sensor] = total[reach] / elsewhere.max(initial=abs(total[reach]) / 100 + 1e-30)
        searched = 2 * _GATE * error.mean() * self.step
        return Peaks((delays - delays[0]) * self.step, contrast, searched)

    def _summed(self, sensor: int, trials: Array, delays: Array, placed: Array) -> Array:
        """A sensor's correlations with those that are `placed`, at a run of trial delays."""
        total, middle = np.zeros(len(trials), np.float32), self.curves.shape[1] // 2
        for pair, side in zip(*np.nonzero(self.pairs == sensor), strict=True):
            if placed[other := self.pairs[pair, 1 - side]]:
                curve = self.curves[pair, :: 1 - 2 * side]
                first = middle + trials[0] - delays[other]
                part = curve[max(first, 0) : max(first + len(trials), 0)]
                total[max(-first, 0) :][: len(part)] += part if self.coherent else part * part
        return total


def baseband(cells: Array) -> tuple[Array, int]:
    """The frames overlapped and added, and the samples in each."""
    size = 2 * fft.next_fast_len(int(np.ceil(_OVERSAMPLING * cells.shape[2] / 2)))
    window, hop = hann(size), size // 2
    frames = fft.ifft(cells, size) * (window / (power(window) + power(np.roll(window, hop))))
    signals = np.zeros((len(cells), cells.shape[1] + 1, hop), np.complex64)
    signals[:, :-1] = frames[..., :hop]
    signals[:, 1:] += frames[..., hop:]
    return signals.reshape(len(cells), -1), size
