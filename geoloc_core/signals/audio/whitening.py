"""Keeping only the phase of a spectrogram's cells, as far as they hold direct sound.

A cell of power P, over a background of 1 and a recent mean power R at its frequency, becomes

    X / |X| × max(0, 1 − (3 + 0.7 R) / P).

That is the phase transform with Wiener's gain, in which what went before counts as noise, since its
reverberation is still there. So, as in hearing, the first wavefront counts most; and a sensor that
did not hear a sound gives almost nothing.
"""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import kernel

# One cell of noise in twenty passes this.
NOISE_MARGIN = 3.0
# Below 1, so that a held note keeps some weight.
REVERBERANT = 0.7
MEMORY = 10
"""The frames that the recent mean is taken over."""


@kernel
def whiten(spectra: Array, allowed: Array) -> Array:
    """The `allowed` cells (sensors, frames, bins). `spectra` begin `MEMORY` frames earlier."""
    sensors, frames, bins = spectra.shape
    whitened = np.zeros(allowed.shape, np.complex64)
    for sensor in range(sensors):
        recent, last = np.zeros(bins, np.float32), np.zeros(bins, np.float32)
        for frame in range(frames):
            for at in range(bins):
                value = spectra[sensor, frame, at]
                power = value.real * value.real + value.imag * value.imag
                excess = power - NOISE_MARGIN - REVERBERANT * recent[at]
                if excess > 0 and frame >= MEMORY and allowed[sensor, frame - MEMORY, at]:
                    gain = excess / (power * np.sqrt(power))
                    whitened[sensor, frame - MEMORY, at] = value * gain
                # The frame before overlaps this one, so it joins the mean a step late.
                recent[at] += (last[at] - recent[at]) / MEMORY
                last[at] = power
    return whitened
