"""Starting states. None of them needs to know anything about the truth."""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Window, combine_rows, place_candidates, search_box

_RECEIVER_SETS = 24


def blind_starts(window: Window, emitters: int, count: int, rng: np.random.Generator) -> Array:
    """The paper's uniform positions. Each emits so as to explain one arrival at a busy receiver."""
    states = np.empty((count, emitters, 4))
    states[..., :3] = rng.uniform(*search_box(window.problem, margin=0.25), (count, emitters, 3))
    heard = np.diff(window.channel_rows)
    receiver = rng.choice(np.flatnonzero(heard >= min(emitters, heard.max())), count)[:, None]
    spaced = (np.arange(emitters) + rng.random((count, 1))) / emitters
    rows = window.channel_rows[receiver] + (spaced * heard[receiver]).astype(int)
    states[..., 3] = _emission_times(window, states[..., :3], rows)
    return states


def seeded_starts(
    window: Window, free: Array, count: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Single emitters that each fit a minimal set of the `free` arrivals exactly.

    Also how many of them to expect from any one emitter that every receiver heard.
    """
    heard = np.bincount(window.channel[free], minlength=window.channels)
    size = window.problem.dims + 1
    if (heard > 0).sum() < size:
        return np.empty((0, 1, 4)), np.inf
    sets = [
        sorted(rng.choice(window.channels, size, replace=False, p=heard / heard.sum()))
        for _ in range(_RECEIVER_SETS)
    ]
    distinct = np.unique(sets, axis=0).tolist()
    members, share = combine_rows(window, distinct, free, most=count, rng=rng)
    points, members = place_candidates(window, members, 0, rng)
    states = np.column_stack([points, _emission_times(window, points, members[:, 0])])
    return states[:, None], share * len(distinct)


def _emission_times(window: Window, points: Array, rows: Array) -> Array:
    problem = window.problem
    emitter = problem.frame.cartesian(points)
    return window.times[rows] - problem.measurements[0].predict(emitter, problem.sites.take(rows))
