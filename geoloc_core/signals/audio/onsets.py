"""The onsets of impulses at one sensor.

The samples pass Eckart's filter, |H|² = S / (N (N + S)), which keeps the frequencies at which
sounds stand above the background N. It has minimum phase, so nothing rings ahead of an onset.
An onset is where the mean power of the next few milliseconds jumps over that of the last few tens.
Its sample is the k that best splits the n around it into two variances (Maeda's form of the AIC):

    −2 log L(k) = k log var(x[:k]) + (n − k) log var(x[k:]),

and its sigma is the spread of L.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.spectrogram import TILE, Spectrogram, convolve, power

# Envelope bins, each a sixteenth of a frame: about 1 ms.
_BINS_IN_A_FRAME, _AFTER, _BEFORE, _PEAK = 16, 6, 40, 20
LEAST_RISE_DB = 6.0
# An impulse is about an octave wide or more, and fades from its start.
_IMPULSE_WIDTH = 0.6


class Onsets(NamedTuple):
    sensor: Array
    time: Array
    sigma: Array
    strength: Array
    """The peak's decibels over the background."""

    rise: Array
    """Its decibels over what came just before."""

    impulsive: Array

    @classmethod
    def none(cls) -> "Onsets":
        return cls(*(np.empty(0, kind) for kind in (int, float, float, float, float, bool)))

    @property
    def clear(self) -> Array:
        """The impulses that stand well out."""
        return self.impulsive & (self.rise > 2 * LEAST_RISE_DB)

    def take(self, chosen: Array) -> "Onsets":
        return Onsets(*(column[chosen] for column in self))

    def around(self, sensors: Array, times: Array) -> Array:
        """Four onsets about each sensor's time, on a new last axis. Some may be another's."""
        stride = self.time.max() + 1
        at = np.searchsorted(self.sensor * stride + self.time, sensors * stride + times)
        return np.clip(at[..., None] + np.arange(-2, 2), 0, len(self.time) - 1)


def find_onsets(spectrogram: Spectrogram) -> Onsets:
    """Every sensor's, in order of sensor and then of time."""
    parts = [_at_sensor(spectrogram, sensor) for sensor in range(len(spectrogram.samples))]
    return Onsets(*map(np.concatenate, zip(*parts, strict=True)))


def _at_sensor(spectrogram: Spectrogram, sensor: int) -> Onsets:
    live, width = spectrogram.live[sensor], spectrogram.size // _BINS_IN_A_FRAME
    if not spectrogram.gain[sensor].any():
        return Onsets.none()
    taps, independent = _eckart_filter(spectrogram, sensor)
    usable = np.repeat(live, _BINS_IN_A_FRAME // 2)
    samples = convolve(spectrogram.samples[sensor], taps)[: len(usable) * width]
    envelope = np.einsum("ij,ij->i", *[samples.reshape(-1, width)] * 2).astype(float)
    after = uniform_filter1d(envelope, _AFTER, origin=-(_AFTER // 2))
    floor = max(_lower_quartile(after[usable]), 1e-12 * after.max(), 1e-300)
    before = np.roll(uniform_filter1d(envelope, _BEFORE, origin=(_BEFORE - 1) // 2), 2)
    before = np.maximum(before, floor)
    # Where a gap or a blanked stretch ends, the level jumps without any sound.
    usable &= ~np.roll(maximum_filter1d(~usable, _BEFORE // 2, origin=_BEFORE // 4 - 1), 1)
    usable[: _BEFORE // 2] = usable[-2 * _AFTER :] = False
    jump = after / before
    at = np.flatnonzero(
        usable & (jump > 10 ** (LEAST_RISE_DB / 10)) & (jump == maximum_filter1d(jump, 2 * _PEAK))
    )
    ahead = after[np.minimum(at[:, None] + np.arange(4 * _PEAK), len(after) - 1)]
    peak, later = ahead[:, :_PEAK].max(axis=1), ahead.max(axis=1)
    first = (at - 3 * _AFTER) * width
    split, spread = _split(sliding_window_view(samples, 4 * _AFTER * width)[first], independent)
    onset = first + np.rint(split).astype(int)
    heads = sliding_window_view(samples, _AFTER * width)[onset]
    rise = 10 * np.log10(peak / before[at])
    tail = ahead[:, 2 * _PEAK :].mean(axis=1)
    spread_out = _relative_width(heads, spectrogram)
    impulsive = (spread_out > _IMPULSE_WIDTH) & (later < 2 * after[at]) & (tail < peak / 2)
    onsets = Onsets(
        np.full(len(at), sensor),
        (first + split) / spectrogram.rate,
        np.hypot(spread, 0.5 / independent) / spectrogram.rate,
        10 * np.log10(peak / floor),
        rise,
        impulsive,
    )
    return onsets.take(spread_out > _IMPULSE_WIDTH / 2)  # The rest begin tones.


def _lower_quartile(values: Array) -> float:
    values.partition(rank := len(values) // 4)
    return float(values[rank])


def _eckart_filter(spectrogram: Spectrogram, sensor: int) -> tuple[Array, float]:
    """Its taps, and the share of the filtered samples that are independent."""
    gain = spectrogram.gain[sensor].astype(float)
    mean = spectrogram.tiles[sensor].mean(axis=0, dtype=float) / spectrogram.live[sensor].mean()
    mean = np.append(mean.repeat(TILE[1]), 0)
    # The small constant keeps frequencies that only a rare sound uses.
    excess = uniform_filter1d(np.maximum(mean - 1, 0), 5) + 0.05
    passed = excess / (1 + excess) * (gain > 0)
    response = gain * np.sqrt(passed)
    # Folding the cepstrum onto positive times gives the minimum phase.
    cepstrum = fft.irfft(np.log(np.maximum(response / response.max(), 1e-4)))
    cepstrum[1 : spectrogram.hop] *= 2
    cepstrum[spectrogram.hop + 1 :] = 0
    taps = fft.irfft(np.exp(fft.rfft(cepstrum)))[: spectrogram.hop]
    taps *= np.hanning(2 * len(taps))[len(taps) :]
    return taps.astype(np.float32), passed.sum() ** 2 / (passed @ passed) / spectrogram.hop


def _split(snippets: Array, independent: float) -> tuple[Array, Array]:
    """Each snippet's likeliest change point, and the standard deviation about it."""
    count = snippets.shape[1]
    energy = np.cumsum(snippets.astype(float) ** 2, axis=1) + 1e-300
    k = np.arange(count // 8, count - count // 16)
    early, late = energy[:, k - 1] / k, (energy[:, -1:] - energy[:, k - 1]) / (count - k)
    cost = k * np.log(early) + (count - k) * np.log(np.maximum(late, early))
    best = k[cost.argmin(axis=1)]
    likelihood = np.exp((cost.min(axis=1, keepdims=True) - cost) * independent / 2)
    variance = (likelihood * (k - best[:, None]) ** 2).sum(axis=1) / likelihood.sum(axis=1)
    return best.astype(float), np.sqrt(variance)


def _relative_width(heads: Array, spectrogram: Spectrogram) -> Array:
    """The width of each snippet's spectrum over its centre, or over the band if that is less."""
    count = heads.shape[1]
    spectra = power(fft.rfft(heads)).astype(float) + 1e-300
    cumulative = np.cumsum(spectra, axis=1) / spectra.sum(axis=1, keepdims=True)
    low, high = ((cumulative < share).sum(axis=1) for share in (0.1, 0.9))
    band = (spectrogram.bins.stop - spectrogram.bins.start) * count / spectrogram.size
    return (high + 0.5 - low) / np.clip((high + low) / 2, 1, band)
