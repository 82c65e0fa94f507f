"""The peak of the complex ambiguity function (Mušicki and Koch, section III)."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.signals.peak_refinement import refine

LEAST_SAMPLES = 1024
_FALSE_ALARM = 1e-5
_LEAST_SEGMENTS = 128
_MOST_CELLS = 60_000_000
# Up to this many lags, a dot product for each costs less than three FFTs for all.
_DIRECT_LAGS = 32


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
    reach = max(int(np.ceil(max_tdoa * rate)), 1)
    lags = reach + 1  # Refining may carry the peak a little further.
    if len(signal) != len(reference) or len(signal) < max(LEAST_SAMPLES, 4 * lags):
        raise InputError(
            "Correlating needs two recordings of one length, at least "
            f"{max(LEAST_SAMPLES, 4 * lags)} "
            "samples here. Record for longer, or raise --dwell."
        )
    # Every receiver leaks its oscillator into the mean, which would correlate at zero Doppler.
    padded, reference = _centred(signal, reach), _centred(reference, 0)
    coarse = _search(padded, reference, reach, min(max_fdoa / rate, 0.5))
    if coarse is None:
        return None
    delay, shift, sigma_delay, sigma_shift, snr = refine(
        padded[reach:-reach], reference, lags, *coarse
    )
    if not sigma_delay < lags or abs(delay) > lags + 1:
        return None
    return Peak(delay / rate, shift * rate, sigma_delay / rate, sigma_shift * rate, snr)


def _centred(samples: Array, margin: int) -> Array:
    """A copy without the mean, between two margins of zeros."""
    result = np.empty(len(samples) + 2 * margin, np.complex64)
    result[:margin] = result[margin + len(samples) :] = 0
    np.subtract(samples, np.mean(samples), out=result[margin : margin + len(samples)])
    return result


def _search(
    padded: Array, reference: Array, lags: int, shifts: float
) -> tuple[int, float, float] | None:
    """The peak's lag, its shift in cycles a sample, and its power over the noise.

    Over a short segment the Doppler phase hardly turns, so each segment is correlated by itself,
    and one FFT across the segments gives every Doppler bin at once.
    """
    count = len(reference)
    length = int(max(min(0.25 / max(shifts, 1e-12), count // _LEAST_SEGMENTS), 1))
    segments, cure = count // length, "Lower --dwell or --max-fdoa."
    limits.enforce(
        segments * (length + 6 * lags), _MOST_CELLS, "cells in the ambiguity function", cure
    )
    correlations = _correlate(padded, reference[: segments * length].reshape(segments, -1), lags)
    surface = fft.fft(correlations, fft.next_fast_len(2 * segments))
    frequencies = fft.fftfreq(surface.shape[1], length)
    allowed = np.flatnonzero(np.abs(frequencies) <= shifts + 1 / count)
    heights = np.abs(surface.take(allowed, axis=1))
    row, column = divmod(int(heights.argmax()), len(allowed))
    line, peak, middle = np.abs(surface[row]), int(allowed[column]), len(frequencies) // 2
    before, top, after = line.take([peak - 1, peak, peak + 1], mode="wrap").tolist()
    median = float(np.partition(line, middle)[middle])
    # Noise power is exponentially distributed, with its median at log 2 of its mean.
    strength = (top / max(median, 1e-30)) ** 2 * np.log(2)
    if not strength >= 1.2 * np.log(heights.size / _FALSE_ALARM):
        return None
    # The vertex of a parabola through three bins.
    between = (after - before) / (4 * top - 2 * (before + after)) if top > max(before, after) else 0
    return row - lags, float(frequencies[peak] + between * frequencies[1]), float(strength)


def _correlate(padded: Array, segments: Array, lags: int) -> Array:
    """Shape (2·lags + 1, segments): each segment of the reference against the signal."""
    (count, length), step = segments.shape, padded.itemsize
    if 2 * lags + 1 <= _DIRECT_LAGS:
        shifted = as_strided(padded, (2 * lags + 1, count, length), (step, length * step, step))
        return np.vecdot(segments, shifted)
    size = fft.next_fast_len(length + 2 * lags)
    spectra = fft.fft(as_strided(padded, (count, length + 2 * lags), (length * step, step)), size)
    others = fft.fft(segments, size)
    spectra *= np.conjugate(others, out=others)
    return fft.ifft(spectra, overwrite_x=True)[:, : 2 * lags + 1].T
