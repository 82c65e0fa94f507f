"""Emitters that keep time: most tags and beacons ping at a steady interval.

Their emission times, less a nominal schedule, are then one more axis of the state, which drifts as
a position does. Each arrival time becomes a range, so a ping at one sensor says something, and an
echo shows. Across a gap that is no multiple of the interval, that axis starts afresh.
"""

import numpy as np
from attrs import evolve

from geoloc_core import Array, Problem
from geoloc_track.tracks import Tracks, medians

# In sigmas of an arrival time: how near a multiple of the interval most gaps must be for a track
# to count as steady, and any one gap for it to be on schedule.
_STEADY, _ON_SCHEDULE = 5, 100
_LEAST_EMISSIONS = 10


def with_cadence(problem: Problem, tracks: Tracks) -> Tracks:
    """With `due` set, and a further column of noise, if any track is steady."""
    if problem.clock is None or not problem.free[problem.clock]:
        return tracks
    rows = np.flatnonzero(tracks.owner >= 0)
    sigmas = medians(tracks.owner[rows], problem.sigmas[rows, problem.clock], len(tracks))
    if np.isnan(sigmas).any():
        return tracks
    count, gaps, interval = len(tracks.first), tracks.gaps, tracks.intervals[tracks.track]
    # Where most pings are missed, the usual gap is itself a multiple.
    for _ in range(2):
        shorter = medians(tracks.track, np.where(gaps < 0.75 * interval, gaps, np.nan), count)
        common = np.bincount(tracks.track, gaps < 0.75 * interval) > tracks.sizes / 5
        interval = np.where(common[tracks.track], shorter[tracks.track], interval)
    with np.errstate(all="ignore"):
        beats = np.maximum(np.rint(gaps / interval), 1)
    due = beats * medians(tracks.track, gaps / beats, count)[tracks.track]
    misses = np.abs(gaps - due) / sigmas
    steady = (medians(tracks.track, misses, count) < _STEADY) & (tracks.sizes >= _LEAST_EMISSIONS)
    # An interval of a few sigmas would pass any test.
    on_schedule = (
        steady[tracks.track] & (misses < _ON_SCHEDULE) & (interval > 10 * _STEADY * sigmas)
    )
    if not on_schedule.any():
        return tracks
    noise = np.column_stack(
        [tracks.noise, np.where(on_schedule, sigmas**2 / interval**3 / 100, 1.0)]
    )
    return evolve(tracks, due=np.where(on_schedule, due, np.nan), noise=noise)


def schedule_of(tracks: Tracks) -> Array:
    """Nominal emission times, which are the estimated ones wherever the clock starts afresh."""
    afresh = np.isnan(tracks.due) | np.isnan(tracks.gaps)
    elapsed = np.cumsum(np.where(afresh, 0.0, tracks.due))
    start = np.maximum.accumulate(np.arange(len(tracks)) * afresh)
    return tracks.time[start] + (elapsed - elapsed[start])
