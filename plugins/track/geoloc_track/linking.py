"""Joining the pieces of one emitter's track, and telling an echo's track from an emitter's."""

import numpy as np
from attrs import evolve

from geoloc_core import Array
from geoloc_core.numerics import cost_limit
from geoloc_track.detections import Detections
from geoloc_track.fitting import Fitted, Fitter
from geoloc_track.growth import PATIENCE
from geoloc_track.probes import least_noise
from geoloc_track.smoother import propagate
from geoloc_track.tracks import Tracks

# A track is often lost at a turn, so q counts this many times over across the gap.
_TURN = 16.0
# Log odds, against a birth anywhere, that a link must have.
_LINKED = 2.0
# The share of a track's rows that, coming just after another's, makes it an echo.
_ECHOED = 0.7


def joined(detections: Detections, fitter: Fitter, fitted: Fitted) -> Tracks:
    """A track that begins where another is, or has just ended, carries that one on."""
    tracks, dims = fitted.tracks, fitter.problem.dims
    begins, ends = tracks.time[tracks.first], tracks.time[tracks.last]
    intervals = np.nan_to_num(tracks.intervals, nan=detections.spacing)
    limit, links = cost_limit(np.array([2 * dims]))[0], []
    scans = _scans_of(detections, fitted)
    for earlier in range(len(begins)):
        reach = ends[earlier] + 2 * PATIENCE * intervals[earlier]
        for later in np.flatnonzero((begins > begins[earlier]) & (begins < reach)):
            times = begins[later], min(ends[earlier], ends[later])
            if times[0] > times[1]:
                times = (times[0] + times[1]) / 2,
            costs = np.array([_apart(fitted, intervals, earlier, later, time) for time in times])
            odds = dims * np.log(fitter.size) - costs.sum(axis=1).max() / 2
            if costs[:, 0].max() < limit and odds > _LINKED and not scans[earlier] & scans[later]:
                links.append((-odds, earlier, later))
    root, followed, following = np.arange(len(begins)), set(), set()
    for _, earlier, later in sorted(links):
        outlasts = ends[later] > ends[earlier]
        if later not in following and not (outlasts and earlier in followed):
            following.add(later)
            followed.update([earlier] * bool(outlasts))
            root[later] = earlier
    while (root != root[root]).any():
        root = root[root]
    return evolve(tracks, track=root[tracks.track]).in_order()


def _scans_of(detections: Detections, fitted: Fitted) -> list[set[int]]:
    """Two tracks that were seen in one scan are two emitters."""
    scans: list[set[int]] = [set() for _ in fitted.tracks.first]
    values = fitted.values
    for track, scan in zip(fitted.tracks.track[values.owner], detections.scan[values.rows], strict=True) if detections.in_scans else ():
        scans[track].add(scan)
    return scans


def _apart(fitted: Fitted, intervals: Array, one: int, other: int, time: float) -> tuple[float, float]:
    """The chi-square between two tracks' states at a time, and −2 log of the peak of its density
    over the position.
    """
    tracks, states = fitted.tracks, []
    for track in (one, other):
        own = slice(tracks.first[track], tracks.last[track] + 1)
        place = np.searchsorted(tracks.time[own], time).clip(0, tracks.sizes[track] - 1)
        emission = own.start + place
        mean, covariance = fitted.smoothed.mean[emission].copy(), 2 * fitted.smoothed.covariance[emission]
        noise = _TURN * np.maximum(tracks.noise[emission], least_noise(covariance[None], intervals[[track]])[0])
        propagate(mean, covariance, time - tracks.time[emission], noise)
        states.append((mean, covariance))
    difference, covariance = states[0][0] - states[1][0], states[0][1] + states[1][1]
    dims = len(difference) // 2
    volume = np.linalg.slogdet(2 * np.pi * covariance[:dims, :dims])[1]
    return float(difference @ np.linalg.solve(covariance, difference)), float(volume)


def without_echoes(detections: Detections, tracks: Tracks) -> Tracks:
    """Echoes off one surface move as their emitter does, and make a track of their own."""
    if detections.in_scans:
        return tracks
    rows = np.flatnonzero((tracks.owner >= 0) & ~detections.untimed[detections.slot])
    track, times = tracks.track[tracks.owner[rows]], detections.rows.times[rows, 0]
    count = len(tracks.first)
    intervals = np.nan_to_num(tracks.intervals, nan=np.inf)
    soon = np.diff(times) < np.minimum(intervals[track[:-1]] / 4, detections.rows.span)
    after = soon & (np.diff(detections.slot[rows]) == 0) & (np.diff(track) != 0)
    pairs, counts = np.unique(track[1:][after] * count + track[:-1][after], return_counts=True)
    echo, source = np.divmod(pairs, count)
    sizes = np.bincount(track, minlength=count)
    # Two emitters with one interval can keep in step too, but are heard as well as each other.
    is_echo = (counts > _ECHOED * sizes[echo]) & (sizes[echo] < sizes[source])
    return tracks.take(~np.isin(tracks.track, echo[is_echo])).in_order()
