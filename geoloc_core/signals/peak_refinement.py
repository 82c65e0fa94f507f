"""A peak of the ambiguity function refined below one bin, and how well it is known.

Units here are samples, and cycles a sample.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft

from geoloc_core.base.arrays import Array

_HIGHEST_COHERENCE = 1 - 1e-6
# A Hann window spreads each frequency over about this many bins.
HANN_BINS = 1.94
# Radians. Only phases that are this well known can show a bend.
_CLEAR_PHASE = 0.036
# Radians. Newton's method converges quadratically, so after a step this short a millionth is left.
_LAST_STEP = 1e-3


class Spectra(NamedTuple):
    """Two signals in overlapping frames."""

    cross: Array
    """Shape (frames, frequencies)."""

    scale: Array
    """The geometric mean of the two power spectra."""

    frequencies: Array
    times: Array
    looks: float
    """The number of frames that would fit without overlapping."""

    pooled: int
    """How many neighbouring bins are averaged at the least, to make up for long frames."""

    spread: float
    """The width of the window's response in bins, if that is more."""


def refine(
    signal: Array, reference: Array, lags: int, lag: int, shift: float, strength: float
) -> tuple[float, float, float, float, float]:
    """The delay, the shift, their sigmas and the effective SNR, from a coarse peak."""
    spectra = _frames(signal, reference, lags, lag, shift)
    cross, frequencies, times = spectra.cross, spectra.frequencies, spectra.times
    size = len(frequencies)
    # The shift is out of each frame already, but still turns the phase from one to the next.
    between_frames = np.exp(-2j * np.pi * shift * times)
    aligned = spectrum = _mean_frame(cross, between_frames)
    # A weak peak can only support a coarse picture of the spectrum. Interference hides how strong
    # it is from the coarse search, but not from the coherence.
    coherent = np.sum(np.abs(spectrum / spectra.scale) ** 2) * spectra.looks - size
    width = int(np.clip(30 * size / max(strength, coherent), spectra.pooled, size // 4)) | 1

    delay = residual = 0.0
    for step in range(3):
        coherence = _coherence(spectra, aligned, width)
        weights = _weights(spectra, coherence)
        before = delay, residual
        if step == 0:  # A carrier may have misled the coarse search, but not these weights.
            delay = _strongest_delay(weights * spectrum, min(2 * lags, size // 4))
        delay = climb(weights * spectrum, frequencies, delay)
        alignment = np.exp(2j * np.pi * frequencies * delay)
        series = cross @ (weights * alignment).astype(np.complex64) * between_frames
        residual = climb(series, -times, residual)
        turn = np.exp(-2j * np.pi * residual * times)
        spectrum = _mean_frame(cross, turn * between_frames)
        aligned = spectrum * alignment
        # A ramp of c cycles across what is averaged takes (πc)² / 3 off the coherence. Once that
        # is small beside what noise takes off, another round would have the same weights.
        cycles = (delay - before[0]) * width / size, (residual - before[1]) * len(signal)
        if (np.pi * math.hypot(*cycles)) ** 2 / 3 < 0.01 * (1 - coherence.max()):
            break

    with np.errstate(all="ignore"):
        sigmas = _sigmas(spectra, coherence, weights, aligned, series * turn)
    return float(lag + delay), float(shift + residual), *sigmas


def _frames(signal: Array, reference: Array, lags: int, lag: int, shift: float) -> Spectra:
    count = len(signal) - abs(lag)
    # Tapers are long enough to hold the lags and resolve a narrow signal, yet frames are many.
    taper = 2 ** int(np.log2(min(max(8 * lags, 64, count / 512), count / 64)))
    size = 4 * taper if count >= 512 * taper else 2 * taper
    window, spread = _window(size, taper)
    hop = size - taper
    frames = (count - size) // hop + 1
    unshifting = (window * np.exp(-2j * np.pi * shift * np.arange(size))).astype(np.complex64)
    both = np.empty((2, frames, size), np.complex64)
    for samples, factors, out in (
        (signal[max(lag, 0) :], unshifting, both[0]),
        (reference[max(-lag, 0) :], window, both[1]),
    ):
        step = samples.strides[0]
        np.multiply(as_strided(samples, (frames, size), (hop * step, step)), factors, out=out)
    both = fft.fft(both, overwrite_x=True)
    parts = both.view(np.float32)
    squares = np.einsum("sfk,sfk->sk", parts, parts).astype(float)
    first, second = (squares[:, ::2] + squares[:, 1::2]) / frames
    cross, theirs = both
    cross *= np.conjugate(theirs, out=theirs)
    times = (np.arange(frames) - (frames - 1) / 2) * hop
    scale = np.sqrt(first * second) + 1e-30
    looks, pooled = frames * hop / size, hop // taper
    return Spectra(cross, scale, fft.fftfreq(size), times, looks, pooled, max(spread, pooled))


@cache
def _window(size: int, taper: int) -> tuple[Array, float]:
    """A flat top between two Vorbis slopes, and the width of its response in bins.

    The squares of two such slopes sum to one, so frames need overlap by only one slope for every
    sample to count alike. Hann windows would need three times the samples.
    """
    slope = np.sin(np.pi / 2 * np.sin(np.pi / 2 * (np.arange(taper) + 0.5) / taper) ** 2)
    window = np.concatenate([slope, np.ones(size - 2 * taper), slope[::-1]])
    # Welch's count of independent frames, from the correlation between neighbours.
    hop = size - taper
    spread = size / hop / (1 + 2 * (slope @ slope[::-1] / hop) ** 2)
    return window.astype(np.complex64), float(spread)


def _mean_frame(cross: Array, turn: Array) -> Array:
    return (turn.astype(np.complex64) @ cross).astype(complex) / len(cross)


def _strongest_delay(spectrum: Array, reach: int) -> float:
    """To a quarter of a sample, and within `reach` samples of zero."""
    half = len(spectrum) // 2
    padded = np.concatenate([spectrum[:half], np.zeros(6 * half), spectrum[half:]])
    trials = np.arange(-4 * reach, 4 * reach + 1)
    return float(trials[np.abs(fft.ifft(padded)[trials]).argmax()] / 4)


def _coherence(spectra: Spectra, aligned: Array, width: int) -> Array:
    """At each frequency; zero where it is no more than chance would give."""
    chance = 1 / (spectra.looks * max(width, spectra.spread))
    squared = np.abs(_smoothed(aligned / spectra.scale, width)) ** 2
    threshold = chance * np.log(100 * len(aligned) / width)
    return np.where(squared > threshold, np.minimum(squared - chance, _HIGHEST_COHERENCE), 0)


def _smoothed(values: Array, width: int) -> Array:
    """A running mean around the circle of frequencies. `width` is odd."""
    half = width // 2
    wrapped = np.concatenate([values[len(values) - half :], values, values[:half]])
    return np.convolve(wrapped, np.full(width, 1 / width), "valid")


def _weights(spectra: Spectra, coherence: Array) -> Array:
    """Maximum-likelihood weights, which mute interference, but never above their typical level.

    Higher weights would undo the receivers' filters, and so lean on the edges of the band, where
    no two filters have the same phase.
    """
    weights = np.sqrt(coherence) / (1 - coherence) / spectra.scale
    power = np.sqrt(coherence) * spectra.scale
    # Weighing by the distance from the band's middle keeps a carrier from setting the level.
    mass = power * _deviations(spectra.frequencies, power + 1e-300) ** 2
    order = np.argsort(weights)
    typical = weights[order[np.searchsorted(np.cumsum(mass[order]), mass.sum() / 2 * (1 - 1e-9))]]
    return np.minimum(weights, typical)


def _sigmas(
    spectra: Spectra, coherence: Array, weights: Array, aligned: Array, series: Array
) -> tuple[float, float, float]:
    """Equations 18 and 19, with the SNR taken frequency by frequency, and that SNR overall.

    Multipath and unequal filters bend the phase away from a pure delay's straight line. Where it
    bends more than noise explains, a slope as large as the bend is added to the delay's sigma.
    """
    ratios = 2 * coherence / (1 - coherence)
    share = weights * np.sqrt(coherence) * spectra.scale
    share /= share.sum()
    noise = np.where(coherence > 0, 1 / (ratios * spectra.looks), 0)
    offsets = _deviations(spectra.frequencies, share)
    bandwidth = share @ offsets**2

    pooled = _smoothed(aligned / spectra.scale, spectra.pooled)
    phases = np.angle(pooled * (aligned @ weights).conj())
    own = np.abs(pooled) ** 2  # Wider smoothing lends coherence to empty neighbours.
    clear = share * ((1 - own) < 2 * own * spectra.looks * spectra.spread * _CLEAR_PHASE**2)
    expected = clear @ noise / spectra.spread
    margin = 5 * np.sqrt(2 * ((clear * noise) ** 2).sum() / spectra.spread)
    bend = max(clear @ phases**2 - 2 * (expected + margin), 0)
    delay_variance = (share * offsets) ** 2 @ noise / bandwidth**2 + bend / bandwidth

    envelope = np.real(series * np.exp(-1j * np.angle(series.sum())))
    levers = _deviations(spectra.times, envelope) ** 2
    duration = max(envelope @ levers / envelope.sum(), len(spectra.frequencies) ** 2)
    # A burst is timed by its own length, but the noise of the whole dwell pulls at it.
    shift_variance = share**2 @ noise * max(levers.mean(), duration) / duration**2
    sigma_delay, sigma_shift = np.sqrt([delay_variance, shift_variance]) / (2 * np.pi)
    return float(sigma_delay), float(sigma_shift), float(ratios @ ratios / ratios.sum())


def _deviations(values: Array, mass: Array) -> Array:
    return values - mass @ values / mass.sum()


def climb(amplitudes: Array, rates: Array, start: float, steps: int = 8) -> float:
    """Newton's method for the nearest maximum of |Σ amplitude · exp(2πj · rate · x)|."""
    angular, x = 2 * np.pi * rates, start
    longest = 1 / float(np.abs(angular).max())
    # The sum and its first two derivatives.
    imaginary = 1j * angular
    slopes = amplitudes * imaginary
    moments = np.array([amplitudes, slopes, slopes * imaginary])
    for _ in range(steps):
        value, slope, bend = (moments @ np.exp(imaginary * x)).tolist()
        rise = (value.conjugate() * slope).real
        curve = abs(slope) ** 2 + (value.conjugate() * bend).real
        step = -rise / curve if curve < 0 else float(np.sign(rise)) * longest
        x += min(max(step, -longest), longest)
        if abs(step) < _LAST_STEP * longest:
            break
    return x
