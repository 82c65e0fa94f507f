"""Candidate positions from the smallest sets of detections that determine one."""

import numpy as np

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.numerics.global_search import starts_from
from geoloc_core.numerics.jit import kernel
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
    chosen, spare = list(chosen), [channel for channel in spare if channel not in chosen]
    for kind, unknown in enumerate(free):
        if unknown and not any(kind in reported[channel] for channel in chosen):
            extra = next((channel for channel in spare if kind in reported[channel]), None)
            chosen += [] if extra is None else [spare.pop(spare.index(extra))]
    while True:
        seen = [kind for channel in chosen for kind in reported[channel]]
        if len(seen) >= window.problem.dims + sum(free[kind] for kind in set(seen)):
            return chosen
        if not spare:
            return None
        chosen.append(spare.pop(0))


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
    order = np.lexsort((window.times, window.channel))
    order = order if available is None else order[available[order]]
    times = window.times[order][:, None]
    first = np.searchsorted(window.channel[order], np.arange(window.channels + 1))
    timed = first[:-1] + np.bincount(window.channel[order], ~np.isnan(times[:, 0]), window.channels)
    noise = np.maximum.reduceat(
        np.nan_to_num(window.layout.variances[:, window.layout.clock]), window.channel_rows[:-1]
    )
    reach = window.crossing_times + slack * np.sqrt(noise + noise[:, None])

    members, plan = np.full((len(plans), width), -1), np.arange(len(plans))
    share = 1.0
    for slot in range(width):
        spans = _spans(members, plans[plan], slot, times, first, timed.astype(np.int64), reach)
        sizes = spans[:, :, 1] - spans[:, :, 0]
        total = int(sizes.sum())
        if most is not None and rng is not None and total > most:
            picks = np.sort(rng.choice(total, most, replace=False))
            share *= most / total
        else:
            check_candidates(window, total)
            picks = np.arange(total)
        ends = np.cumsum(sizes.ravel())
        span = np.searchsorted(ends, picks, side="right")
        members, plan = members[span // 2], plan[span // 2]
        members[:, slot] = spans[:, :, 1].ravel()[span] - (ends[span] - picks)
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
    owner, slot = np.nonzero(~np.isnan(points[..., 0]))
    points, members = points[owner, slot], members[owner]
    if not exact:
        area = window.area(len(members))
        fit = descend(problem, members, points, tolerance=1e-2, iterations=20, area=area)
        good = fit.cost < 10 * members.shape[1]
        points, members = fit.coordinates[good], members[good]
    return points, members


@kernel
def _spans(
    members: Array, plans: Array, slot: int, times: Array, first: Array, timed: Array, reach: Array
) -> Array:
    """For each partial set, the runs of timed and of untimed rows that may join it."""
    spans = np.zeros((len(members), 2, 2), np.int64)
    for index in range(len(members)):
        channel = plans[index, slot]
        if channel < 0:
            spans[index, 0, 0] = -1
            continue
        earliest, latest = -np.inf, np.inf
        for other in range(slot):
            time = times[members[index, other], 0]
            if not np.isnan(time):
                earliest = max(earliest, time - reach[channel, plans[index, other]])
                latest = min(latest, time + reach[channel, plans[index, other]])
        spans[index, 0, 0], spans[index, 0, 1] = rows_in_gate(
            times, 0, first[channel], timed[channel], earliest, latest
        )
        spans[index, 1, 0], spans[index, 1, 1] = timed[channel], first[channel + 1]
    return spans
