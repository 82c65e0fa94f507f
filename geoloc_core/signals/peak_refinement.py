"""A peak of the ambiguity function refined below one bin, and how well it is known.

Units here are samples, and cycles a sample.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from geoloc_core.base.arrays import Array

_HIGHEST_COHERENCE = 1 - 1e-6
# A Hann window spreads each frequency over about this many bins.
HANN_BINS = 1.94
# Radians. Only phases that are this well known can show a bend.
_CLEAR_PHASE = 0.05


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


def refine(
    signal: Array, reference: Array, lags: int, lag: int, shift: float, strength: float
) -> tuple[float, float, float, float, float]:
    """The delay, the shift, their sigmas and the effective SNR, from a coarse peak."""
    turned = signal * np.exp(-2j * np.pi * shift * np.arange(len(signal))).astype(np.complex64)
    spectra = _frames(turned, reference, lags, lag)
    cross, _, frequencies, times, _ = spectra
    size = len(frequencies)
    spectrum = cross.mean(axis=0, dtype=complex)
    # A weak peak can only support a coarse picture of the spectrum. Interference hides how strong
    # it is from the coarse search, but not from the coherence.
    coherent = np.sum(np.abs(spectrum / spectra.scale) ** 2) * spectra.looks - size
    width = int(np.clip(30 * size / max(strength, coherent), 1, size // 4)) | 1

    delay = residual = 0.0
    for step in range(3):
        coherence = _coherence(spectra, spectrum * np.exp(2j * np.pi * frequencies * delay), width)
        weights = _weights(spectra, coherence)
        if step == 0:  # A carrier may have misled the coarse search, but not these weights.
            reach = min(2 * lags, size // 4)
            trials = np.arange(-4 * reach, 4 * reach + 1)
            padded = np.insert(weights * spectrum, size // 2, np.zeros(3 * size))
            delay = trials[np.argmax(np.abs(fft.ifft(padded)[trials]))] / 4
        delay = climb(weights * spectrum, frequencies, delay)
        alignment = np.exp(2j * np.pi * frequencies * delay)
        series = cross @ (weights * alignment).astype(np.complex64)
        residual = climb(series, -times, residual)
        turn = np.exp(-2j * np.pi * residual * times)
        spectrum = (turn.astype(np.complex64) @ cross).astype(complex) / len(cross)

    with np.errstate(all="ignore"):
        sigmas = _sigmas(spectra, coherence, weights, spectrum * alignment, series * turn)
    return float(lag + delay), float(shift + residual), *sigmas


def _frames(signal: Array, reference: Array, lags: int, lag: int) -> Spectra:
    count = len(signal) - abs(lag)
    # Frames are long enough to hold the lags and resolve a narrow signal, yet many.
    size = 2 ** int(np.log2(min(max(16 * lags, 128, count / 256), count / 32)))
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    ours, theirs = (
        fft.fft(sliding_window_view(samples[start : start + count], size)[:: size // 4] * window)
        for samples, start in ((signal, max(lag, 0)), (reference, max(-lag, 0)))
    )
    first, second = (np.mean(np.abs(part) ** 2, axis=0, dtype=float) for part in (ours, theirs))
    times = (np.arange(len(ours)) - (len(ours) - 1) / 2) * (size // 4)
    scale = np.sqrt(first * second) + 1e-30
    return Spectra(ours * theirs.conj(), scale, fft.fftfreq(size), times, count / size)


def _coherence(spectra: Spectra, aligned: Array, width: int) -> Array:
    """At each frequency; zero where it is no more than chance would give."""
    chance = 1 / (spectra.looks * max(width, HANN_BINS))
    squared = np.abs(uniform_filter1d(aligned / spectra.scale, width, mode="wrap")) ** 2
    threshold = chance * np.log(100 * len(aligned) / width)
    return np.where(squared > threshold, np.minimum(squared - chance, _HIGHEST_COHERENCE), 0)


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

    phases = np.angle(aligned * (aligned @ weights).conj())
    own = np.abs(aligned / spectra.scale) ** 2  # Smoothing lends coherence to empty neighbours.
    clear = share * ((1 - own) < 2 * own * spectra.looks * _CLEAR_PHASE**2)
    expected = clear @ noise / HANN_BINS
    margin = 5 * np.sqrt(2 * ((clear * noise) ** 2).sum() / HANN_BINS)
    bend = max(clear @ phases**2 - 2 * (expected + margin), 0)
    delay_variance = (share * offsets) ** 2 @ noise / bandwidth**2 + bend / bandwidth

    envelope = np.real(series * np.exp(-1j * np.angle(series.sum())))
    duration = envelope @ _deviations(spectra.times, envelope) ** 2 / envelope.sum()
    shift_variance = share**2 @ noise / max(duration, len(spectra.frequencies) ** 2)
    sigma_delay, sigma_shift = np.sqrt([delay_variance, shift_variance]) / (2 * np.pi)
    return float(sigma_delay), float(sigma_shift), float(ratios @ ratios / ratios.sum())


def _deviations(values: Array, mass: Array) -> Array:
    return values - mass @ values / mass.sum()


def climb(amplitudes: Array, rates: Array, start: float, steps: int = 8) -> float:
    """Newton's method for the nearest maximum of |Σ amplitude · exp(2πj · rate · x)|."""
    angular, x = 2 * np.pi * rates, start
    longest = 1 / np.abs(angular).max()
    for _ in range(steps):
        terms = amplitudes * np.exp(1j * angular * x)
        value, slope, bend = terms.sum(), 1j * terms @ angular, -terms @ angular**2
        rise, curve = (value.conj() * slope).real, abs(slope) ** 2 + (value.conj() * bend).real
        x += float(
            np.clip(-rise / curve, -longest, longest) if curve < 0 else np.sign(rise) * longest
        )
    return x
