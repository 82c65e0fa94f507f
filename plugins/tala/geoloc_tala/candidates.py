"""Step 1: initial candidate locations (section 2.3 and appendix A).

Each function returns points, and the rows that gave each one.
"""

from itertools import combinations

import numpy as np

from geoloc_core import Array, InputError
from geoloc_core.numerics import (
    Window,
    combine_rows,
    complete,
    has_closed_form,
    place_candidates,
    rows_needed,
    search_box,
)


def intersections(
    window: Window,
    only: str,
    sensors: int,
    slack: float,
    closed_form: bool,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Where the measurements of a few sensors meet: every minimal set of them, type by type.

    DDOAs that break equation 34 are not combined. Any of the sensors may be the reference, and
    both roots of a pair of hyperbolas are kept, where appendix A iterates toward one of them.
    Without a closed form, the points minimise the Mahalanobis distance of equation 2.
    """
    names = [kind.name for kind in window.problem.measurements]
    if only not in ("all", *names):
        raise InputError(f"intersect must be all or one of {', '.join(names)}, not {only!r}.")
    plans: dict[int | None, list[list[int]]] = {}
    for kind, name in enumerate(names):
        if closed_form and only in ("all", name) and has_closed_form(window, kind):
            size = rows_needed(window, kind)
            chosen = _seed_channels(window, window.measures[:, kind], max(sensors, size + 1))
            sets = [list(channels) for channels in combinations(chosen, size)]
            if window.problem.dims == 3 and not window.problem.measurements[kind].uses_height:
                sets = _completed(window, sets)
            plans |= {kind: sets} if sets else {}
    if not plans:
        size = min(window.problem.dims + sum(window.problem.free), window.channels)
        chosen = _seed_channels(
            window, np.ones(window.channels, dtype=bool), max(sensors, size + 1)
        )
        plans[None] = _completed(
            window, [list(channels) for channels in combinations(chosen, size)]
        )

    width = max((len(channels) for sets in plans.values() for channels in sets), default=1)
    points, seeds = [], []
    for lead, sets in plans.items():
        members, _ = combine_rows(window, sets, slack=slack)
        found, members = place_candidates(window, members, lead, rng)
        points.append(found)
        seeds.append(np.pad(members, ((0, 0), (0, width - members.shape[1])), constant_values=-1))
    return np.concatenate(points), np.concatenate(seeds)


def random_samples(window: Window, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Uniform points in the region, or around the array."""
    return rng.uniform(*search_box(window.problem), (count, 3)), np.full((count, 1), -1)


def _completed(window: Window, sets: list[list[int]]) -> list[list[int]]:
    others = list(np.argsort(-np.diff(window.channel_rows), kind="stable"))
    return [full for channels in sets if (full := complete(window, channels, others))]


def _seed_channels(window: Window, eligible: Array, count: int) -> list[int]:
    """Busy sensors, which missed the least, that stand far apart, which gives sharp crossings."""
    rows = np.diff(window.channel_rows) * eligible
    apart, chosen = np.ones(window.channels), []
    for _ in range(min(count, eligible.sum())):
        chosen.append(int(np.argmax(rows * apart)))
        distance = np.linalg.norm(window.homes - window.homes[chosen[-1]], axis=1)
        spacing = np.sqrt(distance / window.area().size + 1e-9).round(6)
        apart = spacing if len(chosen) == 1 else np.minimum(apart, spacing)
        rows[chosen[-1]] = 0
    return chosen
