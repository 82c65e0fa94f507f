"""Seeds: single emissions, found from random minimal sets of rows, that may begin a track.

In a crowd no seed is convincing alone. It only has to be worth a trial.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from attrs import evolve

from geoloc_core import Array
from geoloc_core.numerics import (
    Window,
    combine_rows,
    complete,
    has_closed_form,
    place_candidates,
    rows_needed,
)
from geoloc_track.association import Queries, associate
from geoloc_track.detections import USUAL_PD, Detections
from geoloc_track.fitting import Fitter
from geoloc_track.probes import Found, Probes, lay_out, padded_to

# Log odds. A seed below this is real once in 400.
_WORTH_A_TRIAL = -6.0
# The same where few values are left over to check a seed, so that none can score much.
_WORTH_IF_FEW, _FEW = -9.0, 2
_ROWS_AT_ONCE, _SLOTS_AT_ONCE = 20_000, 50_000
_SCANS, _CHANNEL_SETS = 24, 24
# Near sensors have few combinations of arrivals, so a set is drawn from this many times its size.
_NEIGHBOURHOOD = 1.7


def find_seeds(
    detections: Detections, fitter: Fitter, effort: float, most: int, rng: np.random.Generator
) -> tuple[Found, Probes] | None:
    """The best, from about `effort` minimal sets for each free row."""
    candidates = [
        c
        for rows in _stretches(detections, rng)
        for c in _candidates(detections, rows, effort, rng)
    ]
    if not any(len(points) for points, _ in candidates):
        return None
    points = np.vstack([points for points, _ in candidates])
    width = max(members.shape[1] for _, members in candidates)
    members = np.vstack([padded_to(rows, width) for _, rows in candidates])
    step = max(_SLOTS_AT_ONCE // int(np.diff(detections.scan_edges).max()), 1)
    found = []
    for start in range(0, len(points), step):
        seeds = _complete(
            detections, fitter, points[start : start + step], members[start : start + step]
        )[0]
        found.append(seeds._replace(probe=seeds.probe + start).take(np.isfinite(seeds.score)))
    seeds = Found.join(found)
    seeds = seeds.take(_distinct(seeds, most, width))
    if not len(seeds.score):
        return None
    # Again from where they now are, since a minimal set can be some way off.
    seeds, probes = _complete(detections, fitter, seeds.point, members[seeds.probe])
    kept = np.flatnonzero(np.isfinite(seeds.score))
    return seeds.take(kept), probes.take(kept)


def _stretches(detections: Detections, rng: np.random.Generator) -> Iterator[Array]:
    """Free rows that may be combined: some of the scans, or stretches of time."""
    free = np.flatnonzero(~detections.rows.taken)
    if not len(free):
        return
    if detections.in_scans:
        scans, first, sizes = np.unique(
            detections.scan[free], return_index=True, return_counts=True
        )
        chances = sizes * (sizes >= np.median(sizes))
        count = min(max(_SCANS, len(scans) // 50), int(np.count_nonzero(chances)))
        for index in rng.choice(len(scans), count, replace=False, p=chances / chances.sum()):
            yield free[first[index] : first[index] + sizes[index]]
    else:
        free = free[np.argsort(detections.rows.times[free, 0], kind="stable")]
        yield from np.array_split(free, len(free) // _ROWS_AT_ONCE + 1)


def _channel_sets(
    window: Window, in_scans: bool, rng: np.random.Generator
) -> dict[int | None, set[tuple[int, ...]]]:
    """Channels that place an emitter, by the type whose closed form does it, if any."""
    clock = window.problem.clock
    sets: dict[int | None, set[tuple[int, ...]]] = {}
    for channel in np.resize(rng.permutation(window.channels), _CHANNEL_SETS):
        kind = max(window.reported[channel], key=lambda k: (k == clock, has_closed_form(window, k)))
        needed, apart = (
            rows_needed(window, kind),
            np.linalg.norm(window.homes - window.homes[channel], axis=1),
        )
        near = np.argsort(apart * rng.uniform(1, _NEIGHBOURHOOD, window.channels)).tolist()
        # In a scan, near sensors have as many combinations as any, and place an emitter worse.
        near = rng.permutation(near).tolist() if in_scans else near
        alike = [other for other in near if kind in window.reported[other]]
        alike[1:] = rng.permutation(alike[1 : round(_NEIGHBOURHOOD * needed)]).tolist()
        closed = has_closed_form(window, kind) and len(alike) >= needed
        chosen = complete(window, alike[: needed if closed else 1], near)
        if chosen and (in_scans or any(clock in window.reported[other] for other in chosen)):
            sets.setdefault(kind if closed else None, set()).add(tuple(sorted(chosen)))
    return sets


def _candidates(
    detections: Detections, rows: Array, effort: float, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Points, and the rows that put them there."""
    part = detections.problem.take(rows)
    window = Window(evolve(part, time=np.full(len(rows), np.nan), count=None))
    sets = _channel_sets(window, detections.in_scans, rng)
    for kind, channel_sets in sets.items():
        most = int(effort * len(rows) * (20 if detections.in_scans else 1)) + 200
        members = combine_rows(window, [list(s) for s in sorted(channel_sets)], most=most, rng=rng)[
            0
        ]
        points, members = place_candidates(window, members, kind, rng)
        inside = ((points >= part.bounds[0]) & (points <= part.bounds[1])).all(axis=1)
        yield points[inside], np.append(rows[window.rows], -1)[members[inside]]


def _complete(
    detections: Detections, fitter: Fitter, points: Array, members: Array
) -> tuple[Found, Probes]:
    """Each minimal set with the rows that best agree with it, and its log odds as an event."""
    dims, count, sample = fitter.problem.dims, len(points), members.max(axis=1)
    widths = np.zeros((count, 2 * dims))
    widths[:, :dims] = fitter.scales(points)[:, None] / 3
    widths[:, dims:] = fitter.top_speed or fitter.size / detections.spacing / 100
    probes = Probes(
        time=np.full(count, np.nan),
        point=points.copy(),
        velocity=np.zeros((count, dims)),
        covariance=widths[:, None] ** 2 * np.eye(2 * dims),
        noise=np.zeros((count, dims)),
        interval=np.full(count, 1.0 if detections.in_scans else detections.spacing),
        pd=np.full(
            (count, 0 if detections.in_scans else len(detections.untimed)), min(detections.pd, 0.95)
        ),
        last=np.full((count, 0 if detections.in_scans else len(detections.untimed)), -1),
        scan=detections.scan[sample],
        direction=np.ones(count, dtype=np.int64),
        until=np.full(count, np.inf),
    )
    times = (
        detections.scan_times[probes.scan]
        if detections.in_scans
        else detections.rows.times[members, 0].max(axis=1, where=members >= 0, initial=-np.inf)
    )
    slots, order = lay_out(detections, probes, points, times, np.zeros(count), members)
    # The prior is as wide as the distance, and falls off with it too: far away, more sets fit.
    remoteness = 3 * np.log(fitter.scales(points) / fitter.size)
    few = (slots.pd > 0).sum(axis=1) <= (members >= 0).sum(axis=1) + _FEW
    mean, least = (
        np.zeros((count, 2 * dims)),
        np.where(few, _WORTH_IF_FEW, _WORTH_A_TRIAL) + remoteness,
    )
    window = np.column_stack([times, times])
    queries = Queries(
        mean, probes.covariance, probes.time, probes.noise, probes.interval, window, least
    )
    scores, rows = associate(detections.rows, queries, slots, detections.in_scans)
    probes.point[:, :dims] += mean[:, :dims]
    probes.velocity[:], scores = mean[:, dims:], scores - remoteness
    if not detections.in_scans:
        place = np.arange(count)[:, None], order
        probes.last[place] = rows
        probes.pd[place] = np.where(rows >= 0, USUAL_PD, 0.6 * probes.pd[place])
    return Found(
        np.arange(count), probes.time, probes.point, probes.velocity, probes.noise, rows, scores
    ), probes


def _distinct(seeds: Found, most: int, minimal: int) -> Array:
    """The best, without those that share more rows with a better one than place an emitter."""
    holder: dict[int, int] = {}
    kept: list[int] = []
    for index in np.argsort(-seeds.score, kind="stable")[: 20 * most].tolist():
        rows = [row for row in seeds.rows[index].tolist() if row >= 0]
        shared = Counter(holder[row] for row in rows if row in holder)
        if max(shared.values(), default=0) <= max(minimal, len(rows) // 2):
            holder |= dict.fromkeys(rows, index)
            kept.append(index)
    return np.array(kept[:most], dtype=np.int64)
