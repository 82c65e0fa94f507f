"""A block's short-time spectra, in units of each sensor's own background."""

from functools import cache

import numpy as np
from attrs import frozen
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import kernel

# Seconds: about the ear's own resolution, which animals' calls are made for.
_FRAME = 0.016
_LEAST_BINS = 24
# The background is read at this quantile, so sounds may fill most of the time.
_QUIET = 0.25
_QUIET_FRAMES = 400
# So many at a time stay in the processor's cache, which halves the time.
_CACHED_SAMPLES = 1 << 16
# Under 16 bits' range. Bands that a codec emptied must not be raised to the others' level.
_DYNAMIC_RANGE = 1e-9
TILE = (2, 4)
"""The frames and bins that sounds are detected in."""

FIRST_BIN = 2
"""A Hann window leaks any offset into the bins below this."""


@frozen(eq=False)
class Spectrogram:
    """Hann frames that overlap by half. Frame k covers `size` samples from k × `hop`."""

    samples: Array
    rate: float
    size: int
    bins: slice
    """Those inside the band."""

    tiles: Array
    """Shape (sensors, rows, columns): the mean power of each `TILE`, over the background's."""

    gain: Array
    """Shape (sensors, all bins): what makes the background's power 1. Zero outside the band."""

    live: Array
    """Shape (sensors, frames): false in gaps and blanked stretches."""

    @classmethod
    def of(
        cls, samples: Array, rate: float, tops: Array, band: tuple[float, float] | None
    ) -> "Spectrogram":
        size = frame_size(rate, band)
        hop = size // 2
        if samples.shape[1] < 8 * size:
            samples = np.pad(samples, ((0, 0), (0, 8 * size - samples.shape[1])))
        frequencies = fft.rfftfreq(size, 1 / rate)
        low, high = band or (0, rate / 2)
        first = max(int(np.searchsorted(frequencies, low)), FIRST_BIN)
        bins = slice(first, min(int(np.searchsorted(frequencies, high, "right")), hop))
        frames = samples.shape[1] // hop - 1
        tiles = np.zeros((len(samples), frames // TILE[0], hop // TILE[1]), np.float32)
        gain, live = np.zeros((len(samples), hop + 1), "f4"), np.zeros((len(samples), frames), bool)
        for sensor, own in enumerate(samples):
            quarters = _filled(own[: (frames + 1) * hop], hop // 4)
            filled: Array = np.asarray(quarters.reshape(-1, 4).all(axis=1))
            live[sensor] = filled[:-1] & filled[1:]
            if len(chosen := np.flatnonzero(live[sensor])):
                windows = sliding_window_view(own, size)[::hop]
                floor = _background(transform(windows[chosen[:: len(chosen) // _QUIET_FRAMES + 1]]))
                gain[sensor, bins] = floor[bins] ** -0.5 * (frequencies[bins] < 0.98 * tops[sensor])
                starts, one = np.arange(frames)[None] * hop, np.array([sensor])
                for at in range(0, frames, batch := _batch(size)):
                    part = _cut(samples, live, one, starts[:, at : at + batch], hann(size))[0]
                    _pool(fft.rfft(part), gain[sensor], tiles[sensor, at // TILE[0] :])
        return cls(samples, rate, size, bins, tiles, gain, live)

    def cells(self, sensors: Array, frames: slice, bins: slice, shifts: Array | int = 0) -> Array:
        """Spectra (sensors, frames, bins), each sensor's cut `shifts` samples later."""
        starts = np.arange(frames.start, frames.stop) * self.hop + np.zeros((len(sensors), 1), int)
        starts += np.reshape(shifts, (-1, 1))
        spectra = fft.rfft(_cut(self.samples, self.live, sensors, starts, hann(self.size)))
        return _scaled(spectra, self.gain[sensors, bins], bins.start)

    @property
    def hop(self) -> int:
        return self.size // 2

    @property
    def step(self) -> float:
        """Seconds between frames."""
        return self.hop / self.rate

    @property
    def resolution(self) -> float:
        """Hertz between bins."""
        return self.rate / self.size

    def listening(self, times: Array) -> Array:
        """Whether each sensor was recording at its own one of `times`, shape (…, sensors)."""
        frame = np.floor(times / self.step - 0.5).astype(int)
        inside = (frame >= 0) & (frame < self.live.shape[1])
        return inside & self.live[np.arange(len(self.live)), np.where(inside, frame, 0)]


def frame_size(rate: float, band: tuple[float, float] | None) -> int:
    """Samples. Ultrasound gets shorter frames than the usual, and a narrow band longer ones."""
    width = min(band[1], rate / 2) - band[0] if band else rate / 2
    usual = np.clip(_FRAME * rate, 128, 1024)
    return int(2 ** np.round(np.log2(max(usual, _LEAST_BINS * rate / width))))


@cache
def hann(size: int) -> Array:
    return np.hanning(size + 1)[:-1].astype(np.float32)


def transform(frames: Array) -> Array:
    return fft.rfft(frames * hann(frames.shape[-1]), overwrite_x=True)


def convolve(samples: Array, taps: Array) -> Array:
    """The first `len(samples)` of the convolution, by overlap-save. SciPy's takes twice as long."""
    size = fft.next_fast_len(8 * len(taps), real=True)
    step, response = size - len(taps) + 1, fft.rfft(taps, size)
    result = np.empty((-(-len(samples) // step), step), np.float32)
    for at in range(0, len(result), batch := _batch(size)):
        own = result[at : at + batch]
        starts = (at + np.arange(len(own))) * step - len(taps) + 1
        spectra = fft.rfft(_stretches(samples, starts, size), overwrite_x=True)
        spectra *= response
        own[:] = fft.irfft(spectra, size, overwrite_x=True)[:, len(taps) - 1 :]
    return result.ravel()[: len(samples)]


def _batch(size: int) -> int:
    """Transforms to take together: a whole number of SciPy's vectors."""
    return 8 * max(_CACHED_SAMPLES // size // 8, 1)


@kernel
def _stretches(samples: Array, starts: Array, size: int) -> Array:
    """With zeros beyond the ends."""
    rows = np.empty((len(starts), size), np.float32)
    for row, start in enumerate(starts):
        first, last = max(-start, 0), min(len(samples) - start, size)
        source, target = samples[start + first : start + last], rows[row, first:last]
        rows[row, :first], rows[row, last:] = 0, 0
        for at in range(len(source)):
            target[at] = source[at]
    return rows


def power(spectra: Array) -> Array:
    return np.abs(spectra) ** 2


@kernel
def _filled(samples: Array, length: int) -> Array:
    """Whether each run of that length has any sample but zero."""
    filled = np.zeros(len(samples) // length, np.bool_)
    for run in range(len(filled)):
        at = run * length
        while at < (run + 1) * length and samples[at] == 0:
            at += 1
        filled[run] = at < (run + 1) * length
    return filled


@kernel
def _cut(samples: Array, live: Array, sensors: Array, starts: Array, window: Array) -> Array:
    """Windowed frames, and zeros for those that are not wholly live."""
    size, hop = len(window), len(window) // 2
    frames = np.empty((len(sensors), starts.shape[1], size), np.float32)
    for row, sensor in enumerate(sensors):
        for column, start in enumerate(starts[row]):
            early, late, frame = start // hop, -(-start // hop), frames[row, column]
            if early >= 0 and late < live.shape[1] and live[sensor, early] and live[sensor, late]:
                own = samples[sensor, start : start + size]
                for at in range(size):
                    frame[at] = own[at] * window[at]
            else:
                frame[:] = 0
    return frames


@kernel
def _scaled(spectra: Array, gain: Array, first: int) -> Array:
    """The bins from `first` on, times each sensor's gain."""
    result = np.empty((len(spectra), spectra.shape[1], gain.shape[1]), np.complex64)
    for row in range(len(spectra)):
        for frame in range(spectra.shape[1]):
            own, target = spectra[row, frame, first:], result[row, frame]
            for at in range(len(target)):
                target[at] = own[at] * gain[row, at]
    return result


@kernel
def _pool(spectra: Array, gain: Array, tiles: Array) -> None:
    powers = np.empty(len(gain), np.float32)
    for row in range(len(spectra) // TILE[0]):
        powers[:] = 0
        for frame in range(row * TILE[0], (row + 1) * TILE[0]):
            for at in range(len(gain)):
                powers[at] += (spectra[frame, at].real * gain[at]) ** 2
                powers[at] += (spectra[frame, at].imag * gain[at]) ** 2
        for column in range(tiles.shape[1]):
            total = np.float32(0)
            for at in range(TILE[1]):
                total += powers[column * TILE[1] + at]
            tiles[row, column] = total / (TILE[0] * TILE[1])


def _background(spectra: Array) -> Array:
    # Noise power is exponentially distributed, with its quantile q at −log(1 − q) of its mean.
    rank = int(_QUIET * len(spectra))
    quiet = np.partition(power(spectra), rank, axis=0)[rank].astype(float) / -np.log1p(-_QUIET)
    quiet[:FIRST_BIN] = quiet[FIRST_BIN]
    return np.maximum(uniform_filter1d(quiet, 3), _DYNAMIC_RANGE * quiet.max() + 1e-30)
