"""The peak of the complex ambiguity function (Mušicki and Koch, section III)."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.signals.peak_refinement import refine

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
            "Correlating needs two recordings of one length, at least "
            f"{max(LEAST_SAMPLES, 4 * lags)} "
            "samples here. Record for longer, or raise --dwell."
        )
    # Every receiver leaks its oscillator into the mean, which would correlate at zero Doppler.
    signal, reference = (np.asarray(x - np.mean(x), np.complex64) for x in (signal, reference))
    if not (signal.any() and reference.any()):
        return None
    coarse = _search(signal, reference, lags, min(max_fdoa / rate, 0.5))
    if coarse is None:
        return None
    delay, shift, sigma_delay, sigma_shift, snr = refine(signal, reference, lags, *coarse)
    if not sigma_delay < lags or abs(delay) > lags + 1:
        return None
    return Peak(delay / rate, shift * rate, sigma_delay / rate, sigma_shift * rate, snr)


def _search(
    signal: Array, reference: Array, lags: int, shifts: float
) -> tuple[int, float, float] | None:
    """The peak's lag, its shift in cycles a sample, and its power over the noise.

    Over a short segment the Doppler phase hardly turns, so each segment is correlated by FFT, and
    one more FFT across the segments gives every Doppler bin at once.
    """
    length = int(max(min(0.25 / max(shifts, 1e-12), len(signal) // _LEAST_SEGMENTS), 1))
    segments, size = len(signal) // length, fft.next_fast_len(length + 2 * lags)
    cure = "Lower --dwell or --max-fdoa."
    limits.enforce(
        segments * (size + 4 * lags), _MOST_CELLS, "cells in the ambiguity function", cure
    )
    pieces = sliding_window_view(np.pad(signal, lags), length + 2 * lags)[::length][:segments]
    spectra = (
        fft.fft(pieces, size)
        * fft.fft(reference[: segments * length].reshape(segments, -1), size).conj()
    )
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
