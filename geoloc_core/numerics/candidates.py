"""Candidate positions from the smallest sets of detections that determine one."""

import math

import numpy as np

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.numerics.global_search import starts_from
from geoloc_core.numerics.jit import bare_kernel
from geoloc_core.numerics.levenberg_marquardt import descend
from geoloc_core.numerics.search_bounds import search_box
from geoloc_core.numerics.windows import Window, rows_in_gate


def check_candidates(window: Window, count: int) -> None:
    """Refuse a number of candidates that would exhaust memory."""
    cure = "Shorten the windows, or use an estimator that samples its candidates."
    most = limits.CANDIDATES * 20 // max(window.channels, 20)  # Each holds a row for every sensor.
    limits.enforce(count, most, "candidates in one window", cure)


def rows_needed(window: Window, kind: int) -> int:
    """How many values of the type in one column determine a position by themselves."""
    problem = window.problem
    dims = problem.dims if problem.measurements[kind].uses_height else 2
    return dims + problem.free[kind]


def has_closed_form(window: Window, kind: int) -> bool:
    problem = window.problem
    return type(problem.measurements[kind]).starts is not Measurement.starts


def complete(window: Window, chosen: list[int], spare: list[int]) -> list[int] | None:
    """Add spare channels, in order, until every offset is seen and no unknown is left over."""
    free, reported = window.problem.free, window.reported
    chosen, seen = list(chosen), [kind for channel in chosen for kind in reported[channel]]
    for kind, unknown in enumerate(free):
        if unknown and kind not in seen:
            for channel in spare:
                if kind in reported[channel]:
                    chosen.append(channel)
                    seen += reported[channel]
                    break
    others = iter(spare)
    while len(seen) < window.problem.dims + sum([free[kind] for kind in set(seen)]):
        extra = next((channel for channel in others if channel not in chosen), None)
        if extra is None:
            return None
        chosen.append(extra)
        seen += reported[extra]
    return chosen


def combine_rows(
    window: Window,
    channel_sets: list[list[int]],
    available: Array | None = None,
    slack: float = 3.0,
    most: int | None = None,
    rng: np.random.Generator | None = None,
) -> tuple[Array, float]:
    """Members with one row from each channel of a set, for every set.

    Two arrivals are combined only if they are no further apart than the signal takes between
    their sensors, plus `slack` standard deviations. With `most`, that many are drawn from `rng`
    where there would be more. The share that was kept is returned too.
    """
    width = max(map(len, channel_sets), default=1)
    plans = np.array([[*s, *[-1] * (width - len(s))] for s in channel_sets], dtype=np.int64)
    plans = plans.reshape(-1, width)
    order = window.by_time
    order = order if available is None else order[available[order]]
    times = window.times[order][:, None]
    channel = window.channel[order]
    first = channel.searchsorted(np.arange(window.channels + 1))
    timed = first[:-1] + np.bincount(channel[~np.isnan(times[:, 0])], minlength=window.channels)
    reach = window.crossing_times + slack * window.pair_sigmas

    members, plan = np.full((len(plans), width), -1), np.arange(len(plans))
    share = 1.0
    for slot in range(width):
        stops, ends = _spans(members, plans, plan, slot, times, first, timed, reach)
        total = int(ends[-1]) if len(ends) else 0
        if most is not None and rng is not None and total > most:
            picks = np.sort(rng.choice(total, most, replace=False))
            share *= most / total
        else:
            check_candidates(window, total)
            picks = np.arange(total)
        span = ends.searchsorted(picks, side="right")
        members, plan = members.take(span >> 1, axis=0), plan[span >> 1]
        members[:, slot] = (stops - ends)[span] + picks
    return np.append(order, -1)[members], share


def place_candidates(
    window: Window, members: Array, kind: int | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Positions that explain minimal sets, and the set behind each.

    They come from the closed form of the type in column `kind`. With None, they minimise the
    Mahalanobis distance from two random starts.
    """
    problem = window.problem
    if not len(members):
        return np.empty((0, 3)), members
    points = (
        None if kind is None else starts_from(problem, kind, members, window.area(len(members)))
    )
    exact = False
    # A closed form may not apply at all, as for differences against a reference that moves.
    if points is None or np.isnan(points[..., 0]).all():
        points = rng.uniform(*search_box(problem), (len(members), 2, 3))
    elif window.has_two_waves:  # The closed form takes one speed, so it only gives a start.
        points = np.concatenate(
            [points, rng.uniform(*search_box(problem), (len(members), 1, 3))], 1
        )
    elif problem.dims == 2:
        exact = not problem.frame.curved
    else:
        exact = problem.measurements[kind or 0].uses_height
    found = (~np.isnan(points[..., 0])).ravel().nonzero()[0]
    members = members.take(found // points.shape[1], axis=0)
    points = points.reshape(-1, 3).take(found, axis=0)
    if not exact:
        area = window.area(len(members))
        fit = descend(problem, members, points, tolerance=1e-2, iterations=20, area=area)
        good = fit.cost < 10 * members.shape[1]
        points, members = fit.coordinates[good], members[good]
    return points, members


def _spans(
    members: Array, plans: Array, plan: Array, slot: int, *rows: Array
) -> tuple[Array, Array]:
    """Two runs of rows may join each partial set: timed ones, and untimed ones.

    Returns where each run stops, and the running total of their lengths.
    """
    stops, ends = np.empty((2, 2 * len(members)), np.int64)
    _find_spans(members, plans, plan, slot, rows, stops, ends)
    return stops, ends


@bare_kernel
def _find_spans(
    members: Array,
    plans: Array,
    plan: Array,
    slot: int,
    rows: tuple[Array, ...],
    stops: Array,
    ends: Array,
) -> None:
    (times, first, timed, reach), total = rows, 0
    for index in range(len(members)):
        channel = plans[plan[index], slot]
        start, stop, untimed, last = -1, 0, 0, 0  # A set that is complete takes the row -1.
        if channel >= 0:
            earliest, latest = -np.inf, np.inf
            for other in range(slot):
                time = times[members[index, other], 0]
                if not math.isnan(time):
                    crossing = reach[channel, plans[plan[index], other]]
                    earliest, latest = max(earliest, time - crossing), min(latest, time + crossing)
            untimed, last = timed[channel], first[channel + 1]
            start, stop = rows_in_gate(times, 0, first[channel], untimed, earliest, latest)
        stops[2 * index], stops[2 * index + 1] = stop, last
        ends[2 * index] = total + stop - start
        ends[2 * index + 1] = total = total + stop - start + last - untimed
