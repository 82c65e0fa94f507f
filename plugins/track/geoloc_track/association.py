"""The likeliest next emission of a track, among the raw rows: a beam search with a Kalman filter.

The search goes through the slots, nearest first. In each, a hypothesis either misses or takes a
row, and its log-likelihood ratio against clutter gains

    log(1 − Pd)        or        log Pd + log N(innovation; 0, S) − log(density of clutter)

A state is the position, counted from where the model was linearised, the velocity, and the free
offsets. An offset has no prior, and is set by its first value. The first arrival time so sets the
emission time, to which the state is then propagated; the gap has the prior (1/m) / (1 + gap/m)²
for a mean interval m, whose tail allows for missed emissions.
"""

import math
from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import first_at_least, kalman_update, subkernel, wrap
from geoloc_track.detections import Rows
from geoloc_track.smoother import propagate

# Hypotheses that are kept after each slot, and how far behind the best one may be.
_BEAM, _BEHIND = 24, 8.0
# In sigmas. Further out, a row loses to a miss unless there is next to no clutter.
_GATE = 4.0
# How far below the wanted score a hypothesis may be, counting the usual gain of each slot to come.
_LUCK = 2.0


class Queries(NamedTuple):
    """One entry a track. The first three are replaced by the result, if there is one."""

    mean: Array
    covariance: Array
    time: Array
    noise: Array
    interval: Array
    window: Array
    """The earliest and latest emission time. Without arrival times, both are the scan's."""
    least: Array
    """The score below which a result is of no interest."""


class Slots(NamedTuple):
    """Shape (tracks, slots, …), in the order in which to try them."""

    start: Array
    stop: Array
    sample: Array
    """The row for whose sensor the model was linearised."""
    predicted: Array
    slopes: Array
    bend: Array
    """What the model's curvature adds to the noise, as a length."""
    pd: Array
    """1 for a row that must be taken, and 0 for an empty place."""
    gains: Array
    """What this slot and those after it usually add to the score of a real emission."""


class _Beam(NamedTuple):
    """Two generations of hypotheses, each with one place to spare."""

    mean: Array
    covariance: Array
    score: Array
    time: Array
    parent: Array
    row: Array
    """For each slot and hypothesis: the one that it grew from, and the row that it took."""
    cross: Array
    slope: Array


def associate(rows: Rows, queries: Queries, slots: Slots, in_scans: bool) -> tuple[Array, Array]:
    """Each track's score, −∞ if it found nothing, and its row in each slot, or -1."""
    size, width = 2 * queries.noise.shape[1] + int((rows.offsets >= 0).sum()), slots.pd.shape[1]
    places = 2 * (_BEAM + 1)
    beam = _Beam(
        np.empty((places, size)),
        np.empty((places, size, size)),
        np.empty(places),
        np.empty(places),
        np.empty((width, places), dtype=np.int64),
        np.empty((width, places), dtype=np.int64),
        np.empty(size),
        np.empty(size),
    )
    scores, chosen = np.full(len(slots.pd), -np.inf), np.full(slots.pd.shape, -1)
    _search(rows, queries, slots, beam, in_scans, scores, chosen)
    return scores, chosen


@subkernel
def _search(
    rows: Rows,
    queries: Queries,
    slots: Slots,
    beam: _Beam,
    in_scans: bool,
    scores: Array,
    chosen: Array,
) -> None:
    moving, width = queries.mean.shape[1], slots.pd.shape[1]
    for track in range(len(scores)):
        for i in range(len(beam.cross)):
            # NaN marks an offset that is not set yet.
            beam.mean[0, i] = queries.mean[track, i] if i < moving else np.nan
            for j in range(len(beam.cross)):
                beam.covariance[0, i, j] = (
                    queries.covariance[track, i, j] if max(i, j) < moving else 0.0
                )
        beam.score[0], beam.time[0] = 0.0, queries.time[track]
        if rows.clock < 0:
            beam.score[0] = _move_to(queries, beam, track, 0, queries.window[track, 0])
        old, count = 0, 1
        for slot in range(width):
            new, kept, worst, pd = _BEAM + 1 - old, 0, 0, slots.pd[track, slot]
            floor = queries.least[track] - (
                slots.gains[track, slot + 1] + _LUCK if slot + 1 < width else 0.0
            )
            priors = math.log(1 - pd), math.log(pd)
            for parent in range(old, old + count):
                slack = beam.score[parent] + priors[1] - floor
                start, stop = _gate(
                    rows, queries, slots, beam, track, slot, parent, slack, in_scans
                )
                for row in range(start, stop + 1):
                    child, hit = new + kept, row < stop
                    score = beam.score[parent] + (priors[1] if hit else priors[0])
                    if rows.taken[row] if hit else not score > floor:
                        continue
                    _copy(beam, parent, child)
                    if hit:
                        score += _update(rows, queries, slots, beam, track, slot, child, row)
                    if not score > floor:
                        continue
                    beam.score[child], floor = score, max(floor, score - _BEHIND)
                    if kept == _BEAM:
                        _copy(beam, child, worst)
                        child = worst
                    else:
                        kept += 1
                    beam.parent[slot, child], beam.row[slot, child] = parent, row if hit else -1
                    if kept == _BEAM:
                        worst = new
                        for other in range(new, new + kept):
                            if beam.score[other] < beam.score[worst]:
                                worst = other
                        floor = max(floor, beam.score[worst])
            old, count = new, kept
            if not count:
                break

        best = -1
        for leaf in range(old, old + count):
            is_set = rows.clock < 0 or not math.isnan(beam.mean[leaf, rows.offsets[rows.clock]])
            if is_set and beam.score[leaf] > scores[track]:
                best, scores[track] = leaf, beam.score[leaf]
        if best >= 0:
            queries.time[track] = beam.time[best]
            if rows.clock >= 0:
                queries.time[track] = beam.mean[best, rows.offsets[rows.clock]]
            for i in range(moving):
                queries.mean[track, i] = beam.mean[best, i]
                for j in range(moving):
                    queries.covariance[track, i, j] = beam.covariance[best, i, j]
            for slot in range(width - 1, -1, -1):
                chosen[track, slot], best = beam.row[slot, best], beam.parent[slot, best]


@subkernel
def _copy(beam: _Beam, source: int, target: int) -> None:
    beam.score[target], beam.time[target] = beam.score[source], beam.time[source]
    for i in range(len(beam.cross)):
        beam.mean[target, i] = beam.mean[source, i]
        for j in range(len(beam.cross)):
            beam.covariance[target, i, j] = beam.covariance[source, i, j]


@subkernel
def _move_to(queries: Queries, beam: _Beam, track: int, index: int, time: float) -> float:
    """Propagate a hypothesis, and return the log of the prior density of that gap."""
    interval = queries.interval[track]
    if math.isnan(queries.time[track]):  # A seed, which may be at any time.
        beam.time[index] = time
        return -math.log(interval)
    gap, beam.time[index] = time - queries.time[track], time
    propagate(beam.mean[index], beam.covariance[index], gap, queries.noise[track])
    return -math.log(interval * (1 + abs(gap) / interval) ** 2)


@subkernel
def _predict(
    rows: Rows, slots: Slots, beam: _Beam, track: int, slot: int, index: int, kind: int
) -> tuple[float, float]:
    """One type's value and variance, without its noise. It leaves H and P·Hᵀ in the beam."""
    size, axes, offset = len(beam.cross), slots.slopes.shape[3], rows.offsets[kind]
    value, variance = slots.predicted[track, slot, kind], 0.0
    for i in range(size):
        beam.slope[i] = slots.slopes[track, slot, kind, i] if i < axes else 0.0
    if offset >= 0 and not math.isnan(beam.mean[index, offset]):
        beam.slope[offset] = 1.0
    for i in range(size):
        beam.cross[i] = 0.0
    for j in range(size):
        slope = beam.slope[j]
        if slope != 0:
            value += slope * beam.mean[index, j]
            for i in range(size):
                beam.cross[i] += slope * beam.covariance[index, j, i]
    for i in range(size):
        variance += beam.slope[i] * beam.cross[i]
    steepness = beam.slope[0] ** 2 + beam.slope[1] ** 2
    return value, variance + steepness * slots.bend[track, slot] ** 2


@subkernel
def _gate(
    rows: Rows,
    queries: Queries,
    slots: Slots,
    beam: _Beam,
    track: int,
    slot: int,
    index: int,
    slack: float,
    in_scans: bool,
) -> tuple[int, int]:
    """The rows of a slot that are worth a try, if the score may fall by `slack`."""
    start, stop, sample = (
        slots.start[track, slot],
        slots.stop[track, slot],
        slots.sample[track, slot],
    )
    if in_scans or slots.pd[track, slot] == 1 or start == stop:
        return start, stop
    emitted = beam.mean[index, rows.offsets[rows.clock]]
    if math.isnan(rows.values[sample, rows.clock]):
        if math.isnan(emitted):
            return start, start
        if rows.times[sample, 0] == -np.inf:
            return start, stop
        earliest, latest = emitted - rows.span / 8, emitted + rows.span
    elif math.isnan(emitted):
        travel = slots.predicted[track, slot, rows.clock]
        earliest, latest = queries.window[track, 0] + travel, queries.window[track, 1] + travel
    else:
        value, variance = _predict(rows, slots, beam, track, slot, index, rows.clock)
        variance += rows.variances[sample, rows.clock]
        squares = _GATE**2
        if len(rows.offsets) == 1:
            peak = -math.log(2 * math.pi * variance) / 2 - rows.log_densities[sample]
            squares = min(squares, 2 * (slack + peak) + 1)
        if squares <= 0:
            return start, start
        reach = math.sqrt(squares * variance)
        earliest, latest = value - reach, value + reach
    start = end = first_at_least(rows.times, 0, start, stop, earliest)
    while end < stop and rows.times[end, 0] <= latest:
        end += 1
    return start, end


@subkernel
def _update(
    rows: Rows,
    queries: Queries,
    slots: Slots,
    beam: _Beam,
    track: int,
    slot: int,
    index: int,
    row: int,
) -> float:
    """Give a hypothesis a row, and return the gain in its score."""
    gain, kinds = -rows.log_densities[row], len(rows.offsets)
    for turn in range(kinds):
        kind = (turn + max(rows.clock, 0)) % kinds  # The arrival time first.
        measured, offset = rows.values[row, kind], rows.offsets[kind]
        if math.isnan(measured):
            continue
        # A sensor that has moved a little is as good as an emitter that has moved the other way.
        for axis in range(queries.noise.shape[1]):
            moved = rows.places[row, axis] - rows.places[slots.sample[track, slot], axis]
            measured += slots.slopes[track, slot, kind, axis] * moved
        unset = offset >= 0 and math.isnan(beam.mean[index, offset])
        if unset and kind == rows.clock:
            gain += _move_to(
                queries, beam, track, index, measured - slots.predicted[track, slot, kind]
            )
        value, variance = _predict(rows, slots, beam, track, slot, index, kind)
        innovation, variance = (
            wrap(measured - value, rows.periods[kind]),
            variance + rows.variances[row, kind],
        )
        if unset:
            for i in range(len(beam.cross)):
                beam.covariance[index, i, offset] = beam.covariance[index, offset, i] = -beam.cross[
                    i
                ]
            beam.mean[index, offset], beam.covariance[index, offset, offset] = innovation, variance
            # This cancels its part of the clutter's density, since it is no evidence.
            gain -= math.log(rows.ranges[kind])
        elif innovation**2 < _GATE**2 * variance:
            gain -= (math.log(2 * math.pi * variance) + innovation**2 / variance) / 2
            kalman_update(
                beam.mean[index], beam.covariance[index], beam.cross, innovation, variance
            )
        else:
            return -np.inf
    return gain
