"""Which arrivals belong to the same ping of a beacon, when the clocks are far apart."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import pdtrc

from geoloc_core.base.arrays import Array

# Quartz is good to about a hundred parts in a million.
_MOST_DRIFT = 3e-4
_DRIFTS = 121
_MOST_PAIRS = 200_000
_FEW_VOTERS = 40
_ALIAS, _CLEAR_LEAD = 0.9, 0.6
_FALSE_ALARM = 1e-3
_LEAST_RUN = 4


def link_pings(
    emitted: Array, sensor: Array, beacon: Array, tolerance: float
) -> tuple[Array, list[int]]:
    """Each row's ping or -1; and the sensors whose offset may be whole intervals off.

    `emitted` is each arrival less its travel time, by the sensor's own clock. The reference is the
    busiest sensor that most rows can be tied to, since the very busiest may just be faulty.
    """
    attempts, tried = [], np.zeros(len(sensor), dtype=bool)
    while 2 * tried.sum() <= len(sensor):
        reference = int(np.bincount(sensor[~tried]).argmax())
        ping, uncertain = _link_to(reference, emitted, sensor, beacon, tolerance)
        attempts.append((ping, uncertain))
        tried |= ping >= 0
    return max(attempts, key=lambda attempt: len(set(sensor[attempt[0] >= 0])))


def _link_to(
    reference: int, emitted: Array, sensor: Array, beacon: Array, tolerance: float
) -> tuple[Array, list[int]]:
    """Sensors join one by one. Each finds the offset and drift that line most of its rows up with
    the pings known so far, and then contributes the pings that only it has heard.
    """
    tolerance = max(tolerance, 2 * _MOST_DRIFT * np.ptp(emitted) / _DRIFTS)
    ping = np.full(len(emitted), -1)
    times, sources = np.empty(0), np.empty(0, dtype=int)
    waiting = sorted(set(sensor.tolist()), key=lambda s: (s != reference, -np.sum(sensor == s)))
    uncertain, failures = [], 0
    while failures < len(waiting):
        current = waiting.pop(0)
        rows = np.flatnonzero(sensor == current)
        rows = rows[np.argsort(emitted[rows])]
        own, error = emitted[rows], np.zeros(len(rows))
        if current != reference:
            if (line := _vote(own, beacon[rows], times, sources, tolerance)) is None:
                waiting.append(current)
                failures += 1
                continue
            uncertain += [current] * line[1]
            error = _follow(own, beacon[rows], line[0], times, sources, tolerance)
            error = _past_jumps(own, beacon[rows], error, times, sources, tolerance)
        failures, corrected = 0, own - error
        found = _nearest(corrected, beacon[rows], times, sources, 3 * tolerance)
        fresh = np.flatnonzero(found < 0)
        fresh = fresh[np.lexsort((corrected[fresh], beacon[rows][fresh]))]
        begins = (np.diff(corrected[fresh], prepend=-np.inf) > 3 * tolerance) | (
            np.diff(beacon[rows][fresh], prepend=-1) != 0
        )
        found[fresh] = len(times) + np.cumsum(begins) - 1
        times = np.append(times, corrected[fresh][begins])
        sources = np.append(sources, beacon[rows][fresh][begins])
        ping[rows] = found
    return ping, uncertain


def _vote(
    own: Array, beacon: Array, times: Array, sources: Array, tolerance: float
) -> tuple[Array, bool] | None:
    """Each row's clock error, and if rivals fit. A few rows decide, if they leave no doubt."""
    stride = max(len(own) * len(times) // _MOST_PAIRS // len(set(sources)), 1)
    if (few := len(own) // _FEW_VOTERS) > 2 * stride:
        line = _hough(own, beacon, times, sources, tolerance, few, _CLEAR_LEAD)
        if line is not None and not line[1]:
            return line
    return _hough(own, beacon, times, sources, tolerance, stride, _ALIAS)


def _hough(
    own: Array,
    beacon: Array,
    times: Array,
    sources: Array,
    tolerance: float,
    stride: int,
    alias: float,
) -> tuple[Array, bool] | None:
    """Over offset and drift. A rival is a line with the share `alias` of the best one's votes."""
    voters = np.arange(len(own))[::stride]
    row, candidate = np.nonzero(beacon[voters, None] == sources)
    if len(row) < 3:
        return None
    since = own - own.mean()
    apart, when = own[voters[row]] - times[candidate], since[voters[row]]
    steps = int(min(_MOST_DRIFT * np.ptp(own) / tolerance, _DRIFTS // 2)) + 1
    peaks = []
    for drift in np.linspace(-_MOST_DRIFT, _MOST_DRIFT, 2 * steps + 1):
        offsets = np.sort(apart - drift * when)
        votes = np.searchsorted(offsets, offsets + tolerance) - np.arange(len(offsets))
        strong = np.flatnonzero(votes >= alias * votes.max())
        middles = offsets[strong + votes[strong] // 2]
        peaks.append(np.column_stack([votes[strong], middles, np.full(len(strong), drift)]))
    votes, offsets, drifts = np.concatenate(peaks).T
    chance = 2 * len(apart) * tolerance / max(np.ptp(apart), tolerance)
    # Every pair, at every drift, is a chance for strangers to line up with it.
    if votes.max() < 3 or len(apart) * len(peaks) * pdtrc(votes.max() - 2, chance) > _FALSE_ALARM:
        return None
    # A strictly periodic beacon fits at every whole interval, and the least offset is the guess.
    rivals = votes >= alias * votes.max()
    near = np.abs(offsets - offsets[rivals][np.argmin(np.abs(offsets[rivals]))]) < 5 * tolerance
    best = np.argmax(votes * (near & rivals))
    is_aliased = False
    if (far := rivals & ~near).any():
        # The two sides of a jump are rivals too, but different rows vote for them.
        lines = best, np.argmax(votes * far)
        ours, theirs = (
            row[np.abs(apart - drifts[k] * when - offsets[k]) < tolerance] for k in lines
        )
        is_aliased = bool(np.isin(theirs, ours).mean() > 0.5)
    return offsets[best] + drifts[best] * since, is_aliased


def _follow(
    own: Array, beacon: Array, error: Array, times: Array, sources: Array, tolerance: float
) -> Array:
    """Bend the straight line to follow a clock that wanders, outward from where it fits."""
    matched = 0
    for _ in range(50):
        found = _nearest(own - error, beacon, times, sources, 3 * tolerance)
        good = found >= 0
        if good.sum() <= matched:
            break
        matched = good.sum()
        left = median_filter((own - error)[good] - times[found[good]], 7, mode="nearest")
        error = error + np.interp(own, own[good], left)
    return error


def _past_jumps(
    own: Array, beacon: Array, error: Array, times: Array, sources: Array, tolerance: float
) -> Array:
    """A long run of rows that match nothing may lie beyond a jump, and gets a vote of its own."""
    error, tried = error.copy(), set()
    while True:
        found = _nearest(own - error, beacon, times, sources, 3 * tolerance)
        lost = np.flatnonzero(found < 0)
        runs = np.split(lost, np.flatnonzero(np.diff(lost) > 2) + 1)
        runs = [run for run in runs if len(run) >= _LEAST_RUN and (run[0], run[-1]) not in tried]
        if not runs:
            return error
        run = max(runs, key=len)
        tried.add((run[0], run[-1]))
        # The pings that it can have missed lie between those that it is known to have heard.
        before, after = (times[part[part >= 0]] for part in (found[: run[0]], found[run[-1] :]))
        missed = (times > before.max(initial=-np.inf)) & (times < after.min(initial=np.inf))
        shifted, pings = own[run] - error[run], (times[missed], sources[missed])
        if missed.any() and (line := _vote(shifted, beacon[run], *pings, tolerance)) is not None:
            more = _follow(shifted, beacon[run], line[0], *pings, tolerance)
            matched = np.flatnonzero(
                _nearest(shifted - more, beacon[run], *pings, 3 * tolerance) >= 0
            )
            if len(matched):
                piece = slice(matched[0], matched[-1] + 1)
                error[run[piece]] += more[piece]


def _nearest(own: Array, beacon: Array, times: Array, sources: Array, reach: float) -> Array:
    found = np.full(len(own), -1)
    for source in np.intersect1d(beacon, sources):
        rows, pings = np.flatnonzero(beacon == source), np.flatnonzero(sources == source)
        pings = pings[np.argsort(times[pings])]
        closest = pings[np.searchsorted((times[pings][1:] + times[pings][:-1]) / 2, own[rows])]
        found[rows] = np.where(np.abs(own[rows] - times[closest]) < reach, closest, -1)
    return found
