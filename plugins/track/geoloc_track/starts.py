"""Where to start a labelled emitter's track from.

Emissions with enough rows to be fixed alone are *anchors*, and the rest begin between them. Some
anchors have a second solution, so there are two starts, each of which keeps to one side.
"""

import numpy as np
from attrs import evolve

from geoloc_core import Array, Problem
from geoloc_core.numerics import make_fixes, redundancy
from geoloc_track.fitting import Fitter
from geoloc_track.tracks import Tracks, medians
from geoloc_track.values import Values

# Values to take as one still emitter at first, where no emission has enough of its own.
_POOL = 12
_ROWS_AT_ONCE = 30_000


def starts(fitter: Fitter, track: Array, owner: Array) -> tuple[Tracks, Tracks]:
    """For emissions of these tracks, and rows of these emissions."""
    problem, count = fitter.problem, len(track)
    rows = np.flatnonzero(owner >= 0)
    sizes = np.bincount(owner[rows])
    point = np.column_stack(
        [np.bincount(owner[rows], x) / sizes for x in problem.coordinates[rows].T]
    )
    # Off the sensors, and off any line or plane through them.
    point += fitter.size * np.array([0.031, 0.023, -0.05 if problem.side == "below" else 0.05])
    if problem.dims == 2:
        point[owner[rows], 2] = problem.height[rows]
    still = np.zeros((count, problem.dims))
    tracks = Tracks(
        track=track, time=np.zeros(count), point=point, velocity=still, noise=still, owner=owner
    )

    anchors = _alone(_without_doppler(problem), owner, count)
    found = ~np.isnan(anchors[0, :, :1])
    tracks = _timed(fitter, evolve(tracks, point=np.where(found, anchors[0], point)))
    order = np.lexsort((tracks.time, track))
    tracks, anchors = tracks.in_order(), anchors[:, order]
    if not any(problem.free):
        _add_pooled(problem, tracks, anchors)
    noise = _first_noise(fitter, tracks, anchors[0])
    sides = _each_to_one_side(tracks, anchors)
    first = _timed(fitter, _through(evolve(tracks, noise=noise), sides[0], True))
    second = _timed(fitter, _through(first, sides[1], False))
    order = np.lexsort((first.time, first.track))
    return first.take(order), second.take(order)


def _without_doppler(problem: Problem) -> Problem:
    """A fix that takes the emitter as still must not believe what depends on its velocity."""
    felt = np.array([kind.uses_velocity for kind in problem.measurements])
    if felt.all() or not felt.any():
        return problem
    return evolve(problem, sigmas=problem.sigmas * np.where(felt, 1e3, 1))


def _alone(problem: Problem, owner: Array, count: int, strict: bool = True) -> Array:
    """Shape (2, count, 3): the fix of each set of rows, then its alternative or itself; or NaN."""
    rows = np.flatnonzero(owner >= 0)
    sets = evolve(problem.take(rows), group=owner[rows], labelled=True)
    anchors = np.full((2, count, 3), np.nan)
    for members in sets.batches(_ROWS_AT_ONCE):
        members = members[redundancy(sets, members)[1] >= 0]
        if not len(members):
            continue
        fixes = make_fixes(sets, members)
        places = problem.frame.coordinates(fixes.position)
        others = problem.frame.coordinates(fixes.alternative)
        distances = np.linalg.norm(places - sets.coordinates[members[:, 0]], axis=1)
        with np.errstate(invalid="ignore"):
            good = np.einsum("nii->n", fixes.covariance) < (distances / 3) ** 2
        if strict:
            good |= (fixes.status == "ok") & (fixes.reason == "")
        anchors[:, fixes.group[good]] = (
            places[good],
            np.where(np.isnan(others), places, others)[good],
        )
    return anchors


def _add_pooled(problem: Problem, tracks: Tracks, anchors: Array) -> None:
    """Anchor the tracks that have none, by ever longer runs of emissions taken together."""
    values = np.bincount(tracks.owner + 1, (~np.isnan(problem.values)).sum(axis=1))[1:]
    before = np.cumsum(values) - values
    before -= before[tracks.first][tracks.track]
    totals, pool = np.bincount(tracks.track, values), _POOL
    while True:
        lacking = np.bincount(tracks.track, ~np.isnan(anchors[0, :, 0])) == 0
        lacking &= (totals > pool / 4) & (tracks.sizes > 1)
        if not lacking.any() or pool > _ROWS_AT_ONCE:
            return
        parts = np.maximum(totals // pool, 1)[tracks.track]
        part = before * parts // totals[tracks.track]
        run = np.cumsum((np.diff(part, prepend=-1) != 0) | np.isnan(tracks.gaps)) - 1
        owner = np.append(np.where(lacking[tracks.track], run, -1), -1)[tracks.owner]
        pooled = _alone(_without_doppler(problem), owner, run[-1] + 1, strict=False)
        middles = (np.bincount(run, np.arange(len(run))) // np.bincount(run)).astype(int)
        found = ~np.isnan(pooled[0, :, 0])
        anchors[:, middles[found]] = pooled[:, found]
        pool *= 4


def _timed(fitter: Fitter, tracks: Tracks) -> Tracks:
    """With the emission times that go with its points."""
    problem, rows = fitter.problem, np.flatnonzero(tracks.owner >= 0)
    origin, time = np.zeros((2, len(tracks)))
    origin[tracks.owner[rows]] = fitter.origins[rows]
    time = medians(tracks.owner[rows], problem.time[rows], len(tracks))
    if problem.clock is not None and problem.free[problem.clock]:
        values = Values(problem, tracks.owner)
        emitted = values.offsets(
            values.linearise(tracks, None, np.zeros(len(tracks))), problem.clock
        )
        time = np.where(np.isnan(emitted), time, emitted)
    return evolve(tracks, time=origin + np.nan_to_num(time))


def _each_to_one_side(tracks: Tracks, anchors: Array) -> Array:
    """Exchange the two solutions of some anchors, so that each follows on from the one before."""
    known = np.flatnonzero(~np.isnan(anchors[0, :, 0]))
    now, before = anchors[:, known], np.roll(anchors[:, known], 1, axis=1)
    apart = np.linalg.norm(now[:, None] - before, axis=-1)
    single = (now[0] == now[1]).all(axis=1)
    crossed = np.where(
        np.roll(single, 1),
        apart[1, 0] < apart[0, 0],
        np.minimum(apart[0, 1], apart[1, 0]) < np.minimum(apart[0, 0], apart[1, 1]),
    )
    afresh = single | (np.diff(tracks.track[known], prepend=-1) != 0)
    crossings = np.cumsum(crossed & ~afresh)
    odd = (crossings - np.maximum.accumulate(crossings * afresh)) % 2 == 1
    sides = anchors.copy()
    sides[:, known[odd]] = anchors[::-1, known[odd]]
    return sides


def _through(tracks: Tracks, anchors: Array, filtered: bool) -> Tracks:
    """Straight lines between the anchors; or their running medians, which pass over wild ones."""
    dims, known = tracks.velocity.shape[1], np.flatnonzero(~np.isnan(anchors[:, 0]))
    if not len(known):
        return tracks
    places, track, index = anchors[known, :dims], tracks.track[known], np.arange(len(known))
    low, high = np.searchsorted(track, track), np.searchsorted(track, track, "right") - 1
    if filtered:
        reach = np.minimum(index - low, high - index)[:, None]
        places = np.median(
            places[index[:, None] + np.clip(np.arange(-2, 3), -reach, reach)], axis=1
        )
    low, high = (np.searchsorted(track, tracks.track, side) for side in ("left", "right"))
    anchored = np.flatnonzero(high > low)
    following = np.searchsorted(known, anchored)
    ends = np.clip([following - 1, following], low[anchored], high[anchored] - 1)
    times = tracks.time[known][ends]
    spans = np.where(times[1] > times[0], times[1] - times[0], np.inf)[:, None]
    share = ((tracks.time[anchored] - times[0])[:, None] / spans).clip(0, 1)
    point, velocity, legs = (
        tracks.point.copy(),
        tracks.velocity.copy(),
        places[ends[1]] - places[ends[0]],
    )
    point[anchored, :dims], velocity[anchored] = places[ends[0]] + share * legs, legs / spans
    return evolve(tracks, point=point, velocity=velocity)


def _first_noise(fitter: Fitter, tracks: Tracks, anchors: Array) -> Array:
    """What the anchors' changes of velocity would mean if they had no noise: q, at most."""
    dims, known = fitter.problem.dims, np.flatnonzero(~np.isnan(anchors[:, 0]))
    track, count = tracks.track[known], len(tracks.first)
    gaps = np.where(np.diff(track) == 0, np.maximum(np.diff(tracks.time[known]), 1e-9), np.nan)
    kicks = np.diff(np.diff(anchors[known, :dims], axis=0) / gaps[:, None], axis=0)
    # Between two mean velocities, each axis changes by a variance of q · (Δ₁ + Δ₂) / 3.
    noise = medians(track[2:], 3 * (kicks**2).mean(axis=1) / (gaps[1:] + gaps[:-1]), count)
    # With too few anchors: enough to stray by a tenth of the array in the whole track's time.
    durations = np.maximum(tracks.time[tracks.last] - tracks.time[tracks.first], 1e-9)
    rough = 3 * (fitter.size / 10) ** 2 / durations**3
    noise = np.where(np.isnan(noise), rough, np.maximum(noise, 1e-12 * rough))
    return noise[tracks.track, None].repeat(dims, axis=1)
