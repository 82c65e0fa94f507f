"""The peak of the complex ambiguity function (Mušicki and Koch, section III)."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from geoloc_core import limits
from geoloc_core.arrays import Array
from geoloc_core.errors import InputError

LEAST_SAMPLES = 1024
_FALSE_ALARM = 1e-5
_LEAST_SEGMENTS = 128
_MOST_CELLS = 60_000_000


class Peak(NamedTuple):
    """`signal(t) ≈ reference(t − tdoa) · exp(2πj · fdoa · t)`: sensor minus reference."""

    tdoa: float
    fdoa: float
    sigma_tdoa: float
    sigma_fdoa: float
    snr: float
    """The pair's effective signal-to-noise ratio, as a ratio, where the signal is."""


def find_peak(
    signal: Array, reference: Array, rate: float, max_tdoa: float, max_fdoa: float
) -> Peak | None:
    """The delay and Doppler shift between two simultaneous recordings; None if there is no peak."""
    lags = int(np.ceil(max_tdoa * rate)) + 1
    if len(signal) != len(reference) or len(signal) < max(LEAST_SAMPLES, 4 * lags):
        raise InputError(
            f"Correlating needs two recordings of one length, at least {max(LEAST_SAMPLES, 4 * lags)} "
            "samples here. Record for longer, or raise --dwell."
        )
    # Every receiver leaks its oscillator into the mean, which would correlate at zero Doppler.
    signal, reference = (np.asarray(x - np.mean(x), np.complex64) for x in (signal, reference))
    if not (signal.any() and reference.any()):
        return None
    coarse = _search(signal, reference, lags, min(max_fdoa / rate, 0.5))
    if coarse is None:
        return None
    delay, shift, sigma_delay, sigma_shift, snr = _refine(signal, reference, lags, *coarse)
    if not sigma_delay < lags or abs(delay) > lags + 1:
        return None
    return Peak(delay / rate, shift * rate, sigma_delay / rate, sigma_shift * rate, snr)


def _search(signal: Array, reference: Array, lags: int, shifts: float) -> tuple[int, float, float] | None:
    """The peak's lag, its shift in cycles a sample, and its power over the noise.

    Over a short segment the Doppler phase hardly turns, so each segment is correlated by FFT, and
    one more FFT across the segments gives every Doppler bin at once.
    """
    length = int(max(min(0.25 / max(shifts, 1e-12), len(signal) // _LEAST_SEGMENTS), 1))
    segments, size = len(signal) // length, fft.next_fast_len(length + 2 * lags)
    cure = "Lower --dwell or --max-fdoa."
    limits.enforce(segments * (size + 4 * lags), _MOST_CELLS, "cells in the ambiguity function", cure)
    pieces = sliding_window_view(np.pad(signal, lags), length + 2 * lags)[::length][:segments]
    spectra = fft.fft(pieces, size) * fft.fft(reference[: segments * length].reshape(segments, -1), size).conj()
    correlations = fft.ifft(spectra, overwrite_x=True)[:, : 2 * lags + 1]
    power = np.abs(fft.fft(correlations, fft.next_fast_len(2 * segments), axis=0)) ** 2
    frequencies = fft.fftfreq(len(power), length)
    allowed = np.flatnonzero(np.abs(frequencies) <= shifts + 1 / len(signal))
    row, column = np.unravel_index(np.argmax(power[allowed]), (len(allowed), 2 * lags + 1))
    # Noise power is exponentially distributed, with its median at log 2 of its mean.
    strength = power[allowed[row], column] / max(np.median(power[:, column]) / np.log(2), 1e-30)
    if strength < 1.2 * np.log(len(allowed) * (2 * lags + 1) / _FALSE_ALARM):
        return None
    return int(column) - lags, float(frequencies[allowed[row]]), float(strength)


def _refine(
    signal: Array, reference: Array, lags: int, lag: int, shift: float, strength: float
) -> tuple[float, float, float, float, float]:
    """Maximum-likelihood delay and shift below one bin, and their sigmas, in samples and cycles.

    Each frequency is weighted by its own coherence, so carriers and interference do not mislead.
    The sigmas are equations 18 and 19, with the SNR taken frequency by frequency.
    """
    turned = signal * np.exp(-2j * np.pi * shift * np.arange(len(signal))).astype(np.complex64)
    count = len(signal) - abs(lag)
    size = int(np.clip(2 ** np.ceil(np.log2(8 * lags)), 128, max(2 ** int(np.log2(count / 64)), 32)))
    size = min(size, 2 ** int(np.log2(count / 16)))
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    ours, theirs = (
        fft.fft(sliding_window_view(samples[start : start + count], size)[:: size // 4] * window)
        for samples, start in ((turned, max(lag, 0)), (reference, max(-lag, 0)))
    )
    cross = ours * theirs.conj()
    powers = [np.mean(np.abs(spectra) ** 2, axis=0, dtype=float) for spectra in (ours, theirs)]
    frequencies = fft.fftfreq(size)
    times = (np.arange(len(cross)) - (len(cross) - 1) / 2) * (size // 4)
    # A weak peak can only support a coarse picture of the spectrum.
    width = int(np.clip(30 * size / strength, 1, size // 4)) | 1

    delay = residual = 0.0
    spectrum = cross.mean(axis=0, dtype=complex)
    for step in range(3):
        aligned = spectrum * np.exp(2j * np.pi * frequencies * delay)
        scale = np.sqrt(powers[0] * powers[1]) + 1e-30
        looks = 2 * count / size * max(width / 1.9, 1)  # Overlapping Hann frames are not independent.
        coherence = np.abs(uniform_filter1d(aligned / scale, width, mode="wrap")) ** 2
        coherence = np.clip(coherence - 2 / looks, 0, 1 - 1e-6) + (coherence > 2 / looks) / looks
        coherence = np.minimum(coherence, 1 - 1e-6)
        weights = np.sqrt(coherence) / (1 - coherence) / scale
        if step == 0:
            reach = min(2 * lags, size // 4)
            trials = np.arange(-4 * reach, 4 * reach + 1)
            padded = np.insert(weights * spectrum, size // 2, np.zeros(3 * size))
            delay = trials[np.argmax(np.abs(fft.ifft(padded)[trials]))] / 4
        delay = _climb(weights * spectrum, frequencies, delay)
        series = cross @ (weights * np.exp(2j * np.pi * frequencies * delay)).astype(np.complex64)
        residual = _climb(series, -times, residual)
        turn = np.exp(-2j * np.pi * residual * times)
        spectrum = (turn.astype(np.complex64) @ cross).astype(complex) / len(cross)

    ratios = 2 * coherence / (1 - coherence)
    energy = ratios.sum() * count / size
    envelope = np.real(series * turn * np.exp(-1j * np.angle(series @ turn)))
    with np.errstate(all="ignore"):
        sigmas = [
            1 / (2 * np.pi * np.sqrt(energy * _spread(values, mass)))
            for values, mass in ((frequencies, ratios), (times, envelope))
        ]
        snr = (ratios**2).sum() / ratios.sum()
    return lag + delay, shift + residual, float(sigmas[0]), float(np.nan_to_num(sigmas[1], nan=1 / count)), float(snr)


def _climb(amplitudes: Array, rates: Array, start: float) -> float:
    """Newton's method for the nearest maximum of |Σ amplitude · exp(2πj · rate · x)|."""
    angular, x = 2 * np.pi * rates, start
    longest = 1 / np.abs(angular).max()
    for _ in range(8):
        terms = amplitudes * np.exp(1j * angular * x)
        value, slope, bend = terms.sum(), 1j * terms @ angular, -terms @ angular**2
        rise, curve = (value.conj() * slope).real, abs(slope) ** 2 + (value.conj() * bend).real
        x += float(np.clip(-rise / curve, -longest, longest) if curve < 0 else np.sign(rise) * longest)
    return x


def _spread(values: Array, mass: Array) -> float:
    mean = mass @ values / mass.sum()
    return mass @ (values - mean) ** 2 / mass.sum()
