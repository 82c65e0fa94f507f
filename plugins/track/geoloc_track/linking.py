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
_TURN = 4.0
# Two tracks meet within this many sigmas; but for more emissions than this, they fly together.
_MEETING, _LONGEST_MEETING = 4.0, 10
# In usual intervals: the longest gap in which an emitter may turn right round.
_CORNER = 4.0
# Log odds, against a birth anywhere, that a link must have.
_LINKED = 2.0
# The share of a track's rows that, coming just after another's, makes it an echo.
_ECHOED = 0.7


def relinked(detections: Detections, fitter: Fitter, fitted: Fitted) -> Tracks:
    """Where two tracks meet, growth may have taken the wrong way on. So each is cut there, the
    pieces are joined by their courses, and the emissions in between go to the nearest.
    """
    tracks, meeting = fitted.tracks, _meetings(fitted)
    if not meeting.any():
        return joined(detections, fitter, fitted, tracks.track)
    pieces = tracks.split(np.roll(meeting, 1)).take(~meeting)
    pieces = evolve(pieces, track=np.unique(pieces.track, return_inverse=True)[1])
    whole = joined(detections, fitter, fitter.fit(pieces, 1, "kept"), tracks.track[~meeting])
    return _with_nearest(detections, fitter.fit(whole, 1, "kept"), fitted, np.flatnonzero(meeting))


def _meetings(fitted: Fitted) -> Array:
    """Which emissions have another track so near, for a short while, that it could own them."""
    tracks, dims = fitted.tracks, fitted.tracks.velocity.shape[1]
    intervals = np.nan_to_num(tracks.intervals)
    # About the variance of a prediction, one interval on.
    spread = 4 * np.einsum("nii->n", fitted.smoothed.covariance[:, :dims, :dims])
    spread += tracks.noise.sum(axis=1) * intervals[tracks.track] ** 3
    order, near = np.argsort(tracks.time), np.zeros(len(tracks), dtype=bool)
    times = tracks.time[order]
    for track, (first, last) in enumerate(zip(tracks.first, tracks.last, strict=True)):
        slack, own = 2 * intervals[track], slice(first, last + 1)
        others = order[slice(*np.searchsorted(times, tracks.time[[first, last]] + (-slack, slack)))]
        others = others[tracks.track[others] != track]
        place = first + np.searchsorted(tracks.time[own], tracks.time[others]).clip(0, last - first)
        ahead = (tracks.time[others] - tracks.time[place])[:, None] * tracks.velocity[place]
        apart = (tracks.point[others] - tracks.point[place])[:, :dims] - ahead
        near[others] |= (apart**2).sum(axis=1) < _MEETING**2 * spread[others]
    stretch = np.cumsum(np.diff(near, prepend=False) | np.isnan(tracks.gaps))
    lengths = np.bincount(stretch)[stretch]
    return near & (lengths <= _LONGEST_MEETING) & (lengths < tracks.sizes[tracks.track] - 1)


def _with_nearest(detections: Detections, whole: Fitted, before: Fitted, loose: Array) -> Tracks:
    """`loose` are emissions of the fit `before`, each to be given to one of the `whole` tracks."""
    tracks, dims = whole.tracks, whole.tracks.velocity.shape[1]
    intervals = np.nan_to_num(tracks.intervals, nan=detections.spacing)
    begins, ends = tracks.time[tracks.first], tracks.time[tracks.last]
    times, bids = before.tracks.time, []
    for emission in loose:
        information = before.linear.information[emission, :dims, :dims]
        pull, reach = before.linear.gradient[emission, :dims], _LONGEST_MEETING * intervals
        for track in np.flatnonzero(
            (begins - reach < times[emission]) & (times[emission] < ends + reach)
        ):
            mean, covariance = _between(whole, track, times[emission])
            # The rows' chi-square at the track's position, less what its doubt makes up for.
            step, soft = (
                mean - before.tracks.point[emission, :dims],
                np.eye(dims) + covariance @ information,
            )
            left = pull - information @ step
            cost = step @ (information @ step - 2 * pull) - left @ np.linalg.solve(
                soft, covariance @ left
            )
            bids.append((cost + np.log(np.linalg.det(soft)), emission, track))
    held, chosen = [list(own) for own in np.split(tracks.time, tracks.first[1:])], {}
    for _, emission, track in sorted(bid for bid in bids if bid[0] < _MEETING**2 * dims):
        nearest = np.abs(np.array(held[track]) - times[emission]).min()
        if emission not in chosen and nearest > tracks.shortest[track]:
            chosen[emission] = track
            held[track].append(times[emission])
    more = before.tracks.take(np.array(list(chosen), dtype=np.int64))
    return (tracks + evolve(more, track=np.array(list(chosen.values()), dtype=np.int64))).in_order()


def _between(fitted: Fitted, track: int, time: float) -> tuple[Array, Array]:
    """A track's position at any time, from the emissions to either side, and its covariance."""
    tracks, dims = fitted.tracks, fitted.tracks.velocity.shape[1]
    first, last = tracks.first[track], tracks.last[track]
    after = first + np.searchsorted(tracks.time[first : last + 1], time)
    sides = [
        _at(fitted, e, time, tracks.noise[min(after, last)])
        for e in {max(after - 1, first), min(after, last)}
    ]
    weights = [np.linalg.inv(covariance) for _, covariance in sides]
    covariance = np.linalg.inv(np.sum(weights, axis=0))
    mean = covariance @ np.sum(
        [w @ side[0] for w, side in zip(weights, sides, strict=True)], axis=0
    )
    return mean[:dims], covariance[:dims, :dims]


def _at(fitted: Fitted, emission: int, time: float, noise: Array) -> tuple[Array, Array]:
    mean, covariance = (
        fitted.smoothed.mean[emission].copy(),
        2 * fitted.smoothed.covariance[emission],
    )
    propagate(mean, covariance, time - fitted.tracks.time[emission], noise)
    return mean, covariance


def joined(detections: Detections, fitter: Fitter, fitted: Fitted, source: Array) -> Tracks:
    """A track that begins where another is, or has just ended, carries that one on.

    Failing that, two pieces with the same `source` are joined as they were.
    """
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
                times = ((times[0] + times[1]) / 2,)
            costs = np.array([_apart(fitted, intervals, earlier, later, time) for time in times])
            odds = dims * np.log(fitter.size) - costs.sum(axis=1).max() / 2
            if costs[:, 0].max() < limit and odds > _LINKED and not scans[earlier] & scans[later]:
                links.append((-odds, earlier, later))
            elif (slack := _at_a_corner(fitted, intervals, earlier, later)) < 1:
                links.append((slack, earlier, later))
    source = source[tracks.first]
    links += [(np.inf, piece, piece + 1) for piece in np.flatnonzero(np.diff(source) == 0)]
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


def _at_a_corner(fitted: Fitted, intervals: Array, earlier: int, later: int) -> float:
    """How far one track begins from another's end, as a share of what it could go in between."""
    tracks = fitted.tracks
    ends = [tracks.last[earlier], tracks.first[later]]
    gap = float(np.diff(tracks.time[ends])[0])
    if tracks.sizes[[earlier, later]].min() < 3 or not 0 < gap < _CORNER * intervals[earlier]:
        return np.inf
    speed = np.linalg.norm(tracks.velocity[ends], axis=1).max()
    error = np.sqrt(np.einsum("nii->", fitted.smoothed.covariance[ends, :2, :2]))
    return float(
        np.linalg.norm(np.diff(tracks.point[ends], axis=0)) / (speed * gap + _MEETING * error)
    )


def _scans_of(detections: Detections, fitted: Fitted) -> list[set[int]]:
    """Two tracks that were seen in one scan are two emitters."""
    scans: list[set[int]] = [set() for _ in fitted.tracks.first]
    values = fitted.values
    for track, scan in (
        zip(fitted.tracks.track[values.owner], detections.scan[values.rows], strict=True)
        if detections.in_scans
        else ()
    ):
        scans[track].add(scan)
    return scans


def _apart(
    fitted: Fitted, intervals: Array, one: int, other: int, time: float
) -> tuple[float, float]:
    """The chi-square between two tracks' states at a time, and −2 log of the peak of its density
    over the position.
    """
    tracks, states = fitted.tracks, []
    for track in (one, other):
        own = slice(tracks.first[track], tracks.last[track] + 1)
        place = np.searchsorted(tracks.time[own], time).clip(0, tracks.sizes[track] - 1)
        emission = own.start + place
        least = least_noise(fitted.smoothed.covariance[[emission]], intervals[[track]])[0]
        states.append(
            _at(fitted, emission, time, _TURN * np.maximum(tracks.noise[emission], least))
        )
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
