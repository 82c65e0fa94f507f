"""A block's short-time spectra, in units of each sensor's own background."""

import numpy as np
from attrs import frozen
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from geoloc_core.base.arrays import Array

# Seconds: about the ear's own resolution, which animals' calls are made for.
_FRAME = 0.016
_LEAST_BINS = 24
# The background is read at this quantile, so sounds may fill most of the time.
_QUIET = 0.25
_BACKGROUND_FRAMES = 400
# Under 16 bits' range. Bands that a codec emptied must not be raised to the others' level.
_DYNAMIC_RANGE = 1e-9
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

    spectra: Array
    """Shape (sensors, frames, bins). The background has a mean power of 1."""

    gain: Array
    """Shape (sensors, all bins): what the spectra were multiplied by. Zero outside the band."""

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
        spectra = np.zeros((len(samples), frames, hop + 1), np.complex64)
        gain, live = np.zeros((len(samples), hop + 1), "f4"), np.zeros((len(samples), frames), bool)
        for sensor, own in enumerate(samples):
            filled = own[: (frames + 1) * hop].reshape(-1, 4, hop // 4).any(axis=2).all(axis=1)
            live[sensor] = filled[:-1] & filled[1:]
            if len(chosen := np.flatnonzero(live[sensor])):
                spectrum = transform(sliding_window_view(own, size)[::hop])
                floor = _background(spectrum[chosen[:: len(chosen) // _BACKGROUND_FRAMES + 1]])
                gain[sensor, bins] = floor[bins] ** -0.5 * (frequencies[bins] < 0.98 * tops[sensor])
                np.multiply(spectrum, gain[sensor], out=spectra[sensor])
                spectra[sensor, ~live[sensor]] = 0
        return cls(samples, rate, size, bins, spectra, gain, live)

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


def hann(size: int) -> Array:
    return np.hanning(size + 1)[:-1].astype(np.float32)


def transform(frames: Array) -> Array:
    return fft.rfft(frames * hann(frames.shape[-1]), overwrite_x=True)


def power(spectra: Array) -> Array:
    return np.abs(spectra) ** 2


def _background(spectra: Array) -> Array:
    # Noise power is exponentially distributed, with its quantile q at −log(1 − q) of its mean.
    rank = int(_QUIET * len(spectra))
    quiet = np.partition(power(spectra), rank, axis=0)[rank].astype(float) / -np.log1p(-_QUIET)
    quiet[:FIRST_BIN] = quiet[FIRST_BIN]
    return np.maximum(uniform_filter1d(quiet, 3), _DYNAMIC_RANGE * quiet.max() + 1e-30)
