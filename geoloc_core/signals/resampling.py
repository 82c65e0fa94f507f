"""Band-limited interpolation at arbitrary instants."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import kernel

HALF_TAPS = 24
_PHASES = 4096


def resample(samples: Array, positions: Array, cutoff: float = 1.0) -> Array:
    """The signal at fractional sample `positions`, keeping `cutoff` of its band. Zero outside."""
    taps = sinc_taps(np.arange(_PHASES + 1) / _PHASES, cutoff)
    return _interpolate(np.asarray(samples, np.complex64), positions, taps)


def sinc_taps(fractions: Array, cutoff: float = 1.0) -> Array:
    """For each fraction of a sample, the weights of the samples around it."""
    half = int(np.ceil(HALF_TAPS / cutoff))
    offsets = np.arange(1 - half, half + 1) - fractions[:, None]
    taps = cutoff * np.sinc(cutoff * offsets) * np.cos(np.pi * offsets / (2 * half)) ** 2
    return taps.astype(np.float32)


@kernel
def _interpolate(samples: Array, positions: Array, taps: Array) -> Array:
    result, width = np.zeros(len(positions), np.complex64), taps.shape[1]
    for index, position in enumerate(positions):
        whole = int(np.floor(position))
        phase, first = int((position - whole) * _PHASES + 0.5), whole + 1 - width // 2
        real = imaginary = 0.0
        for tap in range(max(0, -first), min(width, len(samples) - first)):
            real += samples[first + tap].real * taps[phase, tap]
            imaginary += samples[first + tap].imag * taps[phase, tap]
        result[index] = complex(real, imaginary)
    return result
