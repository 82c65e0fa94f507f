"""The evidence that some onsets are one impulse.

A proposal's score is the log-likelihood ratio of "these onsets are one impulse" to "each is
clutter", with the place x and the emission time integrated out by Laplace's method:

    Σ_heard log(pd N(residual; σ) g(level) / λ) + Σ_silent log(1 − pd)
        + log(rate p(x) (2π)^((d + 1) / 2) / √det(information)).

λ is the clutter's rate at that onset's rise. Echoes and chance flickers seldom rise far over what
came before them, so loud, fresh onsets count most. g asks that levels fall with distance, and pd
falls with the level that a sensor should have had, so far sensors cost nothing. p(x) favours the
array's surroundings.

A proposal may also bring its repeats: onsets in the same pattern, a little earlier or later. They
took the same paths, so they match it more closely than any place could, and that keeps quick shots
from being mixed with each other.
"""

import numpy as np
from scipy.special import expit

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.events import is_checked
from geoloc_core.signals.audio.geometry import Fit, Geometry
from geoloc_core.signals.audio.onsets import LEAST_RISE_DB, Onsets
from geoloc_core.signals.audio.proposals import measured, propose
from geoloc_core.signals.audio.spectrogram import Spectrogram

# Decibels: the scatter of levels about the inverse-square law, and that of unrelated sounds.
_LEVEL_SCATTER, _LEVEL_SPREAD = 7.0, 12.0
# Decibels over which real impulses' rises are spread.
_RISE_RANGE = 40.0
# The usual share of even the clearest onsets that are one sensor's own, such as a twig's.
LOCAL = 0.1
_PD = 0.9
# An event must be this many times likelier than clutter, and than any rival for its onsets.
ODDS = 10.0
# The share of the paths' error that changes between impulses from one place, seconds apart.
_REPEATABLE = 0.2
_MOST_FOR_AN_ONSET = 12


def scored_proposals(
    onsets: Onsets, clutter: Array, rate: Array, spectrogram: Spectrogram, geometry: Geometry
) -> tuple[Array, Array, Array]:
    """The members, places and scores of the best proposals that beat clutter."""
    members, places = propose(onsets, clutter, geometry)
    if not len(members):
        return members, places, np.empty(0)
    present = members >= 0
    times, sigmas = measured(members, places, onsets, geometry)
    fit = geometry.fit(places, times, sigmas)
    listening = spectrogram.listening(fit.emitted[:, None] + geometry.travel(fit.place)) | present
    timing = _log_normal(fit.residuals, sigmas) - np.log(clutter[members])
    score = np.where(present, timing, 0).sum(axis=1) + _place_evidence(fit, geometry)
    agreement, pd = _levels(members, fit.place, onsets, geometry)
    score += np.log(np.where(present, _PD * agreement, 1 - pd * listening)).sum(axis=1)
    score += np.log(np.where(present, rate[members], np.inf).min(axis=1))
    missed = listening & ~present & (pd > 0.9 * _PD)
    whole = (present == spectrogram.live.any(axis=1)).all(axis=1)
    checked = whole | is_checked(present.sum(axis=1), missed.sum(axis=1), geometry)
    uses, kept = np.zeros(len(onsets.time), int), []
    for at in np.argsort(-score, kind="stable")[: np.count_nonzero(score > 0)]:
        own = members[at, present[at]]
        if checked[at] and uses[own].min() < _MOST_FOR_AN_ONSET:
            kept.append(at)
            uses[own] += 1
    return members[kept], fit.place[kept], score[kept]


def with_repeats(
    leader: Array, onsets: Onsets, clutter: Array, rate: Array, geometry: Geometry
) -> tuple[Array, float]:
    """A proposal's members and those of its repeats, and what the repeats add to its score."""
    own = leader[leader >= 0]
    anchor = own[onsets.rise[own].argmax()]
    again = np.flatnonzero(onsets.sensor == onsets.sensor[anchor])
    shifts = onsets.time[again] - onsets.time[anchor]
    expected = onsets.time[own] + shifts[:, None]
    near = onsets.around(onsets.sensor[own], expected)
    misses = np.where(onsets.sensor[near] == onsets.sensor[own, None], onsets.time[near], np.inf)
    misses = np.abs(misses - expected[..., None])
    members = np.take_along_axis(near, misses.argmin(axis=2)[..., None], axis=2)[..., 0]
    sigmas = np.hypot(onsets.sigma[members], onsets.sigma[own])
    sigmas = np.hypot(sigmas, _REPEATABLE * geometry.tolerance)
    levels = onsets.strength[members] - onsets.strength[own]
    ratios = np.log(_PD / clutter[members]) + _log_normal(levels, _LEVEL_SCATTER)
    ratios += _log_normal(misses.min(axis=2), sigmas) - _log_normal(0, _LEVEL_SPREAD)
    present = ratios > np.log(1 - _PD)
    # The anchor only sets the time, and half of all impulses are taken to come from a new place.
    gains = np.maximum(ratios, np.log(1 - _PD)).sum(axis=1) + np.log(rate[again] / 2)
    gains -= _log_normal(0, sigmas[:, own == anchor][:, 0])
    good = (gains > np.log(ODDS)) & (present.sum(axis=1) > geometry.dims) & (again != anchor)
    good &= np.abs(shifts) < 2 * max(geometry.crossing, 1.0)
    rows = np.full((good.sum(), len(leader)), -1)
    rows[:, leader >= 0] = np.where(present, members, -1)[good]
    rows = np.vstack([leader, rows])
    distinct = len(np.unique(rows[rows >= 0])) == np.count_nonzero(rows >= 0)
    return rows, float(gains[good].sum()) * distinct


def _log_normal(values: Array | float, sigmas: Array | float) -> Array:
    return -((values / sigmas) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * sigmas)


def clutter_rates(onsets: Onsets, geometry: Geometry) -> tuple[Array, Array]:
    """For each onset, the rates a second of clutter like it, and of impulses as clear."""
    span = 2 * max(geometry.crossing, 1.0)
    around, clearer = np.empty((2, len(onsets.time)))
    for sensor in np.unique(onsets.sensor):
        own = np.flatnonzero(onsets.sensor == sensor)
        near = np.abs(onsets.time[own, None] - onsets.time[own]) < span / 2
        around[own] = near.sum(axis=1) / span
        clearer[own] = (near & (onsets.rise[own] >= onsets.rise[own, None])).sum(axis=1) / span
    # Of sources spread over the ground, the number above a given power is inverse to that power.
    decibels = 10 / np.log(10)
    density = np.exp((LEAST_RISE_DB - onsets.rise) / decibels) / decibels
    return around * density * _RISE_RANGE + LOCAL * clearer, clearer


def _levels(
    members: Array, places: Array, onsets: Onsets, geometry: Geometry
) -> tuple[Array, Array]:
    """g and pd at each sensor."""
    present = members >= 0
    # Nearer than this, a sensor clips.
    spreading = 20 * np.log10(np.maximum(geometry.travel(places), geometry.typical_path / 5))
    source = np.where(present, onsets.strength[members] + spreading, 0)
    mean = source.sum(axis=1, keepdims=True) / present.sum(axis=1, keepdims=True)
    # One level in ten is let off: a sensor may be shadowed, or in a noisy spot.
    agrees = np.exp(-(((source - mean) / _LEVEL_SCATTER) ** 2) / 2) * _LEVEL_SPREAD / _LEVEL_SCATTER
    pd = _PD * expit((mean - spreading - 2 * LEAST_RISE_DB) / (_LEVEL_SCATTER / 2))
    return 0.9 * agrees + 0.1, pd


def _place_evidence(fit: Fit, geometry: Geometry) -> Array:
    """The log of p(x), a Cauchy density about the array, times Laplace's volume."""
    dims, size = geometry.dims, geometry.crossing * geometry.speed
    distance = np.linalg.norm(fit.place[:, :dims], axis=1) / (size / 2)
    peak = 1 / (2 * np.pi if dims == 2 else np.pi**2) / (size / 2) ** dims
    free = [*range(dims), 3]
    determinant = np.linalg.slogdet(fit.information[:, free][:, :, free] / (2 * np.pi))[1]
    return np.log(peak) - (dims + 1) / 2 * np.log1p(distance**2) - determinant / 2
