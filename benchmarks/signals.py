"""The correlator."""

from collections.abc import Iterator

import numpy as np

from benchmarks.baselines import correlate_every_bin
from benchmarks.timing import Row, faster, timed
from geoloc_core.signals import find_peak


def correlator() -> Iterator[Row]:
    """25 kHz for 2 s at 0 dB, searched as widely as two aircraft at 100 m/s and 100 MHz need."""
    rate, count, tdoa, fdoa = 25e3, 50_000, 17.3e-6, 29.21
    source, *noises = np.random.default_rng(0).standard_normal((3, 2 * count)).view(complex)
    delayed = np.fft.ifft(
        np.fft.fft(source) * np.exp(-2j * np.pi * np.fft.fftfreq(count, 1 / rate) * tdoa)
    )
    shifted = delayed * np.exp(2j * np.pi * fdoa * np.arange(count) / rate)
    signal, reference = (x.astype(np.complex64) for x in (shifted + noises[0], source + noises[1]))
    bounds = (rate, 15e3 / 3e8, 200 * 100e6 / 3e8)
    ours, peak = timed(lambda: find_peak(signal, reference, *bounds), 10)
    theirs, best = timed(lambda: correlate_every_bin(signal, reference, *bounds))
    assert peak is not None
    errors = [
        f"{abs(t - tdoa) * 1e9:,.0f} ns and {abs(f - fdoa) * 1e3:.1f} mHz"
        for t, f in (peak[:2], best)
    ]
    work = "the correlator, 2 s at 25 kHz; against one FFT correlation for each Doppler bin"
    yield faster(work, ours, theirs, 10, "off by {}; baseline {}".format(*errors))
