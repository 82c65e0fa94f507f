"""The correlator."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from benchmarks.timing import Row, timed, within
from geoloc_core import Array
from geoloc_core.signals import find_peak

_RATE, _COUNT, _TDOA, _FDOA = 25e3, 50_000, 17.3e-6, 29.21
# Hertz: two aircraft at 100 m/s, and a carrier of 100 MHz.
_MAX_FDOA = 200 * 100e6 / 3e8
# Transforms taken together: enough to fill SciPy's vectors, and few enough to stay in the cache.
_BATCH = 8


def correlator() -> Iterator[Row]:
    """25 kHz for 2 s at 0 dB. The five lags are those of sensors 15 km apart."""
    signal, reference = _recordings()
    bins = int(_MAX_FDOA * _COUNT / _RATE) + 1
    for reach, target, repeats in ((2, 1.0, 10), (250, 0.2, 3)):
        works: dict[str, Callable[[], Any]] = {
            "ours": partial(find_peak, signal, reference, _RATE, (reach - 0.75) / _RATE, _MAX_FDOA),
            "lag": partial(_each_lag, signal, reference, reach, bins),
            "Doppler bin": partial(_each_bin, signal, reference, reach, bins),
        }
        # Taking turns lets a busy machine slow all alike.
        turns = [{name: timed(work, 2)[0] for name, work in works.items()} for _ in range(repeats)]
        seconds = {name: min(turn[name] for turn in turns) for name in works}
        plain = min(("lag", "Doppler bin"), key=seconds.__getitem__)
        errors = [
            f"{abs(tdoa - _TDOA) * 1e9:,.0f} ns and {abs(fdoa - _FDOA) * 1e3:.1f} mHz"
            for tdoa, fdoa, *_ in (works["ours"](), works[plain]())
        ]
        work = f"the correlator, 2 s at 25 kHz, {2 * reach + 1} lags; against an FFT a {plain}"
        accuracy = "off by {}; baseline {}".format(*errors)
        yield within(work, seconds["ours"], seconds[plain], target, accuracy)


def _recordings() -> list[Array]:
    source, *noises = np.random.default_rng(0).standard_normal((3, 2 * _COUNT)).view(complex)
    delayed = fft.ifft(fft.fft(source) * np.exp(-2j * np.pi * fft.fftfreq(_COUNT) * _RATE * _TDOA))
    shifted = delayed * np.exp(2j * np.pi * _FDOA * np.arange(_COUNT) / _RATE)
    return [x.astype(np.complex64) for x in (shifted + noises[0], source + noises[1])]


def _each_lag(signal: Array, reference: Array, lags: int, bins: int) -> tuple[float, float]:
    """One FFT of the product for each lag."""
    shifted = sliding_window_view(np.pad(signal, lags), len(signal))
    row, column = _highest(shifted, reference.conj(), bins, fft.fft)
    return (row - lags) / _RATE, (column - bins) * _RATE / len(signal)


def _each_bin(signal: Array, reference: Array, lags: int, bins: int) -> tuple[float, float]:
    """One FFT correlation for each Doppler bin; shifting a spectrum stands in for mixing."""
    shifted = sliding_window_view(np.pad(fft.fft(signal), bins, mode="wrap"), len(signal))
    row, column = _highest(shifted, fft.fft(reference).conj(), lags, fft.ifft)
    return (column - lags) / _RATE, (row - bins) * _RATE / len(signal)


def _highest(
    rows: Array, factor: Array, reach: int, transform: Callable[..., Array]
) -> tuple[int, int]:
    """The peak of each row's product with `factor`, transformed, within `reach` bins of zero."""
    wanted = np.arange(-reach, reach + 1)
    surface = [
        transform(rows[start : start + _BATCH] * factor, overwrite_x=True)[:, wanted]
        for start in range(0, len(rows), _BATCH)
    ]
    return divmod(int(np.abs(np.concatenate(surface)).argmax()), len(wanted))
