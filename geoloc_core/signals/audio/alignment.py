"""Arrival times refined below a sample, and a test of which sensors really heard the sound.

Each sensor's frames are cut at its own delay and whitened, giving Y. They are correlated with the
beam B, the sum of the other sensors', which is the sum of its correlations with each of them:

    c(τ) = Σ_f G(f) exp(2πj f τ),   G(f) = Σ_frames Y B*.

If it heard something else, the phases are random, and z² = |c|² / Σ |Y B|² is exponential. If it
heard the sound, the scatter of G about the fitted line gives Huber's sandwich estimate:

    var τ = Σ (ω Im G)² / (Σ ω² Re G)²,

with ω counted from the band's middle, unless the carrier's phase is used as well.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.pair_correlation import Peaks
from geoloc_core.signals.audio.spectrogram import Spectrogram, power
from geoloc_core.signals.audio.whitening import MEMORY, whiten
from geoloc_core.signals.peak_refinement import HANN_BINS, climb

_FALSE_ALARM = 0.01
# In each round over the sensors.
_NEWTON_STEPS = (2, 1)
# The share of a neighbourhood of cells that must be in phase for it to be this sound's.
_IN_PHASE = 0.5


class Alignment(NamedTuple):
    delays: Array
    """Seconds after the reference's arrival."""

    sigmas: Array
    listening: Array
    heard: Array
    strengths: Array
    significance: Array
    """z² against no sound at all, over what chance reaches in one search in a hundred."""

    explained: Array
    """Which of the reference's cells (frames, bins) are this sound's."""

    course: Array
    """How much of it is in each frame."""

    share: float
    """The part of the reference's power that lies in or beside those cells."""

    coherent: bool
    """Whether the carrier's phase was used."""


def align(
    spectrogram: Spectrogram,
    sensors: Array,
    frames: slice,
    bins: slice,
    peaks: Peaks,
    allowed: Array,
    coherent: bool,
) -> Alignment:
    """`frames` are the first sensor's. `allowed` (sensors, frames, bins) marks the cells to use."""
    delays, _, searched = peaks
    shifts = np.rint(delays * spectrogram.rate).astype(int)
    spectra = spectrogram.cells(sensors, slice(frames.start - MEMORY, frames.stop), bins, shifts)
    cells = whiten(spectra, allowed)
    cycles = np.arange(bins.start, bins.stop) / spectrogram.size
    weights = power(cells)
    # cross[i, j, f] = Σ_frames Y_i Y_j*, and likewise for its variance by chance.
    by_bin = np.ascontiguousarray(cells.transpose(2, 0, 1))
    cross = (by_bin @ by_bin.conj().swapaxes(1, 2)).transpose(1, 2, 0).astype(complex)
    flat = weights.reshape(len(sensors), -1)
    chance = HANN_BINS * (flat @ flat.T).astype(float) * (1 - np.eye(len(sensors)))
    cross[np.diag_indices(len(sensors))] = 0

    fine = delays * spectrogram.rate - shifts
    turns = np.exp(2j * np.pi * fine[:, None] * cycles)
    if not coherent:  # The leading eigenvector has the phases that agree best.
        summed = np.einsum("ijf,if,jf->ij", cross, turns, turns.conj())
        turns *= np.exp(-1j * np.angle(np.linalg.eigh(summed)[1][:, -1:]))
    mass = weights.sum(axis=(0, 1)) + 1e-30
    trials = 1 + searched * spectrogram.resolution * mass.sum() ** 2 / (mass @ mass)
    heard = np.ones(len(sensors), bool)
    for steps in _NEWTON_STEPS:
        for sensor in range(len(sensors)):
            against = heard @ (cross[sensor] * turns.conj())
            fine[sensor], turns[sensor] = _peak(against, cycles, fine[sensor], coherent, steps)
        against = np.einsum("ijf,jf->if", cross, turns.conj() * heard[:, None]) * turns
        significance = np.maximum(against.real.sum(axis=1), 0) ** 2 / (chance @ heard + 1e-30)
        significance /= np.log(trials / _FALSE_ALARM)
        heard = significance > 1

    turned = cells * (turns * heard[:, None]).astype(np.complex64)[:, None]
    beam = turned.sum(axis=0)
    # Where the others agree, their beam is stronger than their pairs, and so is chance against it.
    by_chance = HANN_BINS * np.einsum("itf,itf->i", weights, power(beam - turned)) + 1e-30
    heard &= against.real.sum(axis=1) ** 2 / by_chance > np.log(trials / _FALSE_ALARM)
    total = weights[heard].sum(axis=0)
    agreed = power(turned[heard].sum(axis=0)) - total
    possible = np.sqrt(weights[heard]).sum(axis=0) ** 2 - total
    explained = uniform_filter(agreed - _IN_PHASE * possible, 3) > 1e-3
    powers = power(spectra[:, MEMORY:]) * allowed
    level = (powers * explained).sum(axis=(1, 2)) / max(explained.sum(), 1)
    return Alignment(
        (shifts + fine - fine[0]) / spectrogram.rate,
        _sigmas(against, cycles, coherent) / spectrogram.rate,
        powers.sum(axis=(1, 2)) > 0,
        heard,
        10 * np.log10(np.maximum(level, 1)),
        significance,
        explained,
        np.maximum((agreed * explained).sum(axis=1), 0),
        float(powers[0][maximum_filter(explained, 3)].sum() / (powers[0].sum() + 1e-30)),
        coherent,
    )


def _peak(
    spectrum: Array, cycles: Array, start: float, coherent: bool, steps: int
) -> tuple[float, Array]:
    """The nearest peak's delay in samples, and the turn of each bin that undoes it."""
    if coherent:
        # With its mirror image a spectrum is a real signal's, and a constant keeps troughs out.
        both = np.concatenate([spectrum, spectrum.conj(), [2 * np.abs(spectrum).sum()]])
        delay = climb(both, np.concatenate([cycles, -cycles, [0]]), start, steps)
        return delay, np.exp(2j * np.pi * cycles * delay)
    delay = climb(spectrum, cycles - cycles[len(cycles) // 2], start, steps)
    turn = np.exp(2j * np.pi * cycles * delay)
    return delay, turn * np.exp(-1j * np.angle(spectrum @ turn))


def _sigmas(against: Array, cycles: Array, coherent: bool) -> Array:
    """In samples."""
    size = np.abs(against) + 1e-30
    middle = 0 if coherent else (size @ cycles / size.sum(axis=1))[:, None]
    angular = 2 * np.pi * (cycles - middle)
    scatter = np.sqrt(HANN_BINS * ((angular * against.imag) ** 2).sum(axis=1))
    # Noise can flatten the peak by chance, but no delay is worse than its width.
    curvature = np.maximum((angular**2 * against.real).sum(axis=1), 1e-30)
    return np.minimum(scatter / curvature, np.sqrt(size.sum(axis=1) / (angular**2 * size).sum(1)))
