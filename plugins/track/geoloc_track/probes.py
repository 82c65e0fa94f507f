"""Probes: Kalman filters that run along a track, forward or back, and pick up its emissions."""

from typing import NamedTuple

import numpy as np
from attrs import define, fields

from geoloc_core import Array
from geoloc_track.association import Queries, Slots, associate
from geoloc_track.detections import Detections
from geoloc_track.fitting import Fitter
from geoloc_track.model import model_at

# In mean intervals: how far ahead one search looks.
_HORIZON = 1.4
# In sigmas of an arrival time. Two emissions that are closer cannot be told apart.
_LEAST_GAP = 8
# The score that a trial's first step needs. It pays for the velocity, which later ones get free.
_FIRST_STEP = -2.5
# The weight of the latest emission in a probe's interval, q and Pd.
_LEARNING = 0.15
# In 3D, the height that emitters fill, as a share of the width.
_FLATNESS = 0.2


class Found(NamedTuple):
    """One entry an emission."""

    probe: Array
    time: Array
    point: Array
    velocity: Array
    noise: Array
    rows: Array
    """Padded with -1."""
    score: Array

    def take(self, chosen: Array) -> "Found":
        return Found(*(part[chosen] for part in self))

    @classmethod
    def join(cls, parts: list["Found"]) -> "Found":
        width = max(part.rows.shape[1] for part in parts)
        padded = [part._replace(rows=padded_to(part.rows, width)) for part in parts]
        return cls(*map(np.concatenate, zip(*padded, strict=True)))


def padded_to(rows: Array, width: int) -> Array:
    missing = width - rows.shape[1]
    return np.pad(rows, ((0, 0), (0, missing)), constant_values=-1) if missing else rows


@define(kw_only=True, eq=False)
class Probes:
    time: Array
    """Of the last emission; NaN before the first."""
    point: Array
    velocity: Array
    covariance: Array
    noise: Array
    interval: Array
    pd: Array
    """Shape (probes, slots), for arrival times. In scans, one value holds for all."""
    last: Array
    """Likewise, the last row that it took in each, or -1. Its arrivals keep their order."""
    scan: Array
    """The last one searched."""
    direction: Array
    until: Array
    """The time at which to stop."""

    def __len__(self) -> int:
        return len(self.time)

    def take(self, chosen: Array) -> "Probes":
        return Probes(**{field.name: getattr(self, field.name)[chosen] for field in fields(Probes)})


def run(
    detections: Detections,
    fitter: Fitter,
    probes: Probes,
    *,
    patience: float,
    most: float = np.inf,
    claim: bool = False,
) -> Found:
    """Advance the probes in place, until each has `most` emissions or has lost its track.

    Args:
        patience: How many mean intervals a probe may go without an emission.
        claim: Mark the rows as taken. Probes that run together may still pick the same ones.
    """
    least_gap = _LEAST_GAP * detections.precision
    searched, counts = np.full(len(probes), least_gap), np.zeros(len(probes))
    live, found = np.arange(len(probes)), []
    while True:
        direction, time, interval = probes.direction[live], probes.time[live], probes.interval[live]
        room = np.minimum(direction * (probes.until[live] - time) - least_gap, patience * interval)
        if detections.in_scans:
            probes.scan[live] += direction
            scan = probes.scan[live].clip(0, len(detections.scan_times) - 1)
            near = far = direction * (detections.scan_times[scan] - time)
            going = (scan == probes.scan[live]) & (near < room + detections.rows.span)
        else:
            near = searched[live]
            far = searched[live] = np.minimum(near + _HORIZON * interval, room)
            going = near < far
        going &= counts[live] < most
        live, window = live[going], (time + direction * np.array([near, far])).T[going]
        least = np.where((counts[live] == 0) & (not claim), _FIRST_STEP, 0.0)
        found.append(step(detections, fitter, probes, live, np.sort(window, axis=1), least))
        if not len(live):
            return Found.join(found)
        heard, rows = found[-1].probe, found[-1].rows
        gaps = np.abs(found[-1].time - time[going][np.searchsorted(live, heard)])
        # A long gap is more often a missed emission than a longer interval. A trial knows none yet.
        ratios = np.maximum(gaps, detections.least_interval) / probes.interval[heard]
        weight = np.where(ratios < 0.7, 0.5, _LEARNING)
        unknown = (counts[heard] == 0) & (not claim)
        probes.interval[heard] *= np.where(unknown, ratios, np.minimum(ratios, 1.5) ** weight)
        counts[heard] += 1
        searched[heard] = least_gap
        if claim:
            detections.rows.taken[rows[rows >= 0]] = True


def step(
    detections: Detections, fitter: Fitter, probes: Probes, live: Array, window: Array, least: Array
) -> Found:
    """Search one window for each live probe, and update those that score over `least`."""
    dims, before = fitter.problem.dims, probes.take(live)
    ahead = window.mean(axis=1) - before.time
    around = before.point.copy()
    around[:, :dims] += ahead[:, None] * before.velocity
    spread = _position_variances(before, ahead).sum(axis=1)
    slots, order = lay_out(detections, before, around, window[:, 0], spread)
    mean = np.hstack([(before.point - around)[:, :dims], before.velocity])
    # A scan has the prior of one spacing's worth of time.
    credit = np.log(detections.spacing) * detections.in_scans
    queries = Queries(
        mean,
        before.covariance.copy(),
        before.time.copy(),
        before.noise,
        before.interval,
        window,
        least - credit,
    )
    scores, rows = associate(detections.rows, queries, slots, detections.in_scans)

    gaps = queries.time - before.time
    variances = _position_variances(before, gaps)
    around[:, :dims] += queries.mean[:, :dims]
    misses = (around - before.point)[:, :dims] - gaps[:, None] * before.velocity
    surprise = (misses**2 / variances).sum(axis=1)
    # The rows may be a real event, and still not this emitter's: the link must earn its score too.
    volume = fitter.scales(around) ** dims * (_FLATNESS if dims == 3 else 1)
    link = np.log(
        volume / (detections.rate * before.interval * (1 + np.abs(gaps) / before.interval) ** 2)
    )
    link -= (np.log(2 * np.pi * variances).sum(axis=1) + surprise) / 2
    scores = -np.logaddexp(-scores - credit, -link)
    good = np.flatnonzero(
        (scores > least)
        & (rows >= 0).any(axis=1)
        & (gaps * before.direction > _LEAST_GAP * detections.precision)
    )
    heard = live[good]
    probes.time[heard], probes.point[heard] = queries.time[good], around[good]
    probes.velocity[heard] = queries.mean[good, dims:]
    probes.covariance[heard] = queries.covariance[good]
    # q settles where the misses are half of what it allows, which leaves room for a turn.
    probes.noise[heard] *= np.exp(_LEARNING * np.minimum(2 * surprise[good] / dims - 1, 4))[:, None]
    probes.noise[heard] = np.maximum(
        probes.noise[heard], least_noise(probes.covariance[heard], probes.interval[heard])
    )
    if not detections.in_scans:
        place = heard[:, None], order[good]
        probes.last[place] = np.where(rows[good] >= 0, rows[good], probes.last[place])
        probes.pd[place] += _LEARNING * (np.where(rows[good] >= 0, 0.95, 0.03) - probes.pd[place])
    return Found(
        heard,
        queries.time[good],
        around[good],
        probes.velocity[heard],
        probes.noise[heard],
        rows[good],
        scores[good],
    )


def least_noise(covariance: Array, interval: Array) -> Array:
    """The q that moves an emitter by half its error in one interval. Less would gain little."""
    dims = covariance.shape[1] // 2
    finest = np.einsum("nii->ni", covariance[:, :dims, :dims]).min(axis=1, keepdims=True)
    # q·Δ³/3 = σ²/4
    return 0.75 * finest / interval[:, None] ** 3


def lay_out(
    detections: Detections,
    probes: Probes,
    around: Array,
    times: Array,
    spread: Array,
    forced: Array | None = None,
) -> tuple[Slots, Array]:
    """The slots for probes at these points and times, and where each stands among their `pd`.

    `forced` has rows that each must take, padded with -1.
    """
    problem, rows, dims = detections.problem, detections.rows, detections.problem.dims
    slots, sample = detections.slots(probes.scan, times)
    start, stop = detections.edges[slots], detections.edges[slots + 1]
    pd = np.where(slots < 0, 0.0, detections.pd) if detections.in_scans else probes.pd.copy()
    start[slots < 0] = stop[slots < 0] = 0
    if not detections.in_scans:
        ordered, forward = (probes.last >= 0) & ~detections.untimed, probes.direction[:, None] > 0
        start = np.where(ordered & forward, probes.last + 1, start)
        stop = np.where(ordered & ~forward, probes.last, stop)
    apart = rows.places[sample] - around[:, None]
    distances = np.sqrt(np.einsum("psi,psi->ps", apart, apart)) + 1e-9
    rank = distances + 1e12 * detections.untimed[slots]
    if forced is not None:
        probe, which = np.nonzero(forced >= 0)
        row = forced[probe, which]
        place = probe, detections.slot[row] - slots[probe, 0]
        start[place], stop[place], sample[place], pd[place] = row, row + 1, row, 1.0
        rank[place] = detections.untimed[slots[place]] - 2.0
    order = np.argsort(rank, axis=1)
    arranged = np.arange(len(order))[:, None], order
    sample, pd = sample[arranged], pd[arranged]

    predicted, slopes = model_at(problem, sample, around, probes.velocity)
    if slopes.shape[1] > dims:
        predicted = predicted - np.einsum("tips,pi->tps", slopes[:, dims:], probes.velocity)
    peaks = np.nansum(np.log(2 * np.pi * rows.variances[sample]) + 1, axis=2) / 2
    gains = np.maximum(np.log(pd + 1e-9) - peaks - rows.log_densities[sample], 0)
    return Slots(
        start[arranged],
        stop[arranged],
        sample,
        np.ascontiguousarray(predicted.transpose(1, 2, 0)),
        np.ascontiguousarray(slopes.transpose(2, 3, 0, 1)),
        np.minimum(spread[:, None] / (2 * distances), np.sqrt(spread)[:, None])[arranged],
        pd,
        np.ascontiguousarray(np.cumsum(gains[:, ::-1], axis=1)[:, ::-1]),
    ), order


def _position_variances(probes: Probes, gaps: Array) -> Array:
    """On each axis, after these gaps."""
    dims, gaps = probes.velocity.shape[1], gaps[:, None]
    diagonal, cross = (probes.covariance.diagonal(k, 1, 2) for k in (0, dims))
    moved = diagonal[:, :dims] + 2 * gaps * cross + gaps**2 * diagonal[:, dims:]
    # The first three terms can cancel to less than their rounding.
    return np.abs(moved) + probes.noise * np.abs(gaps) ** 3 / 3 + 1e-12 * diagonal[:, :dims]
