"""Joining the pieces of one emitter's track."""

from collections.abc import Iterator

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
_TURN = 4.0
# In usual intervals: the longest gap in which an emitter may turn right round; and in sigmas, how
# much further than its speed allows it may then seem to have gone.
_CORNER, _SLACK = 4.0, 4.0
# Log odds, against a birth anywhere, that a link must have.
_LINKED = 2.0


def joined(detections: Detections, fitter: Fitter, fitted: Fitted, source: Array) -> Tracks:
    """A track that begins where another is, or has just ended, carries that one on.

    Failing that, two pieces whose emissions have the same `source` are joined as they were.
    """
    tracks = fitted.tracks
    ends, links = tracks.time[tracks.last], list(_links(detections, fitter, fitted))
    cuts = np.flatnonzero(np.diff(source[tracks.first]) == 0).tolist()
    root, followed = np.arange(len(ends)), set()
    for _, earlier, later in sorted(links) + [(0, piece, piece + 1) for piece in cuts]:
        outlasts = ends[later] > ends[earlier]
        if root[later] == later and not (outlasts and earlier in followed):
            root[later] = earlier
            followed |= {earlier} if outlasts else set()
    while (root != root[root]).any():
        root = root[root]
    return evolve(tracks, track=root[tracks.track]).in_order()


def state_at(fitted: Fitted, emission: int, time: float, noise: Array) -> tuple[Array, Array]:
    """An emission's state at another time; widened, since its rows were chosen to fit."""
    mean, covariance = fitted.smoothed.mean[emission].copy(), fitted.smoothed.covariance[emission]
    propagate(mean, covariance := 2 * covariance, time - fitted.tracks.time[emission], noise)
    return mean, covariance


def _links(
    detections: Detections, fitter: Fitter, fitted: Fitted
) -> Iterator[tuple[float, int, int]]:
    """A cost, an earlier track and a later one. Those whose courses agree cost less than zero."""
    tracks, values, dims = fitted.tracks, fitted.values, fitter.problem.dims
    begins, ends = tracks.time[tracks.first], tracks.time[tracks.last]
    intervals = np.nan_to_num(tracks.intervals, nan=detections.spacing)
    limit, scan = cost_limit(np.array([2 * dims]))[0], np.zeros(len(tracks), dtype=np.int64)
    scan[values.owner] = detections.scan[values.rows]
    scans = np.split(scan, tracks.first[1:])
    for earlier in range(len(begins)):
        reach = ends[earlier] + 2 * PATIENCE * intervals[earlier]
        for later in np.flatnonzero((begins > begins[earlier]) & (begins < reach)).tolist():
            # Two tracks that were seen in one scan are two emitters.
            if detections.in_scans and np.isin(scans[later], scans[earlier]).any():
                continue
            overlap = [begins[later], min(ends[earlier], ends[later])]
            times = overlap if overlap[0] < overlap[1] else [np.mean(overlap)]
            costs = np.array([_apart(fitted, intervals, (earlier, later), time) for time in times])
            odds = dims * np.log(fitter.size) - costs.sum(axis=1).max() / 2
            if costs[:, 0].max() < limit and odds > _LINKED:
                yield -odds, earlier, later
            elif (share := _at_a_corner(fitted, intervals[earlier], earlier, later)) < 1:
                yield share, earlier, later


def _apart(fitted: Fitted, intervals: Array, pair: tuple[int, int], time: float) -> Array:
    """The χ² between two tracks' states at a time, and log |2π·P| of their distance."""
    tracks, states = fitted.tracks, []
    for track in pair:
        first, last = tracks.first[track], tracks.last[track]
        emission = min(first + np.searchsorted(tracks.time[first : last + 1], time), last)
        least = least_noise(fitted.smoothed.covariance[[emission]], intervals[[track]])[0]
        noise = _TURN * np.maximum(tracks.noise[emission], least)
        states.append(state_at(fitted, emission, time, noise))
    difference, covariance = states[0][0] - states[1][0], states[0][1] + states[1][1]
    dims = len(difference) // 2
    volume = np.linalg.slogdet(2 * np.pi * covariance[:dims, :dims])[1]
    return np.array([difference @ np.linalg.pinv(covariance, hermitian=True) @ difference, volume])


def _at_a_corner(fitted: Fitted, interval: float, earlier: int, later: int) -> float:
    """How far one track begins from another's end, as a share of what it could go in between."""
    tracks = fitted.tracks
    end, start = ends = [tracks.last[earlier], tracks.first[later]]
    gap = tracks.time[start] - tracks.time[end]
    if tracks.sizes[[earlier, later]].min() < 3 or not 0 < gap < _CORNER * interval:
        return np.inf
    speed = np.linalg.norm(tracks.velocity[ends], axis=1).max()
    error = np.sqrt(np.einsum("nii->", fitted.smoothed.covariance[ends, :2, :2]))
    return np.linalg.norm(tracks.point[start] - tracks.point[end]) / (speed * gap + _SLACK * error)
