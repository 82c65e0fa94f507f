"""Numbering tracks that were found in separate parts, or again in overlapping ones."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem


def join_tracks(problem: Problem, parts: Sequence[tuple[Array, Fixes]]) -> Fixes:
    """`Fixes.join`, with the tracks of all parts numbered from 1 in the order that they begin."""
    apart, before = [], 0
    for rows, fixes in parts:
        track = fixes.extras["track"]
        apart.append((rows, _with_tracks(fixes, np.where(track > 0, track + before, 0))))
        before += track.max(initial=0)
    fixes = Fixes.join(problem, apart)
    track = fixes.extras["track"].astype(np.int64)
    in_time = track[np.argsort(fixes.time + (fixes.origin - problem.origin.min()), kind="stable")]
    names, first = np.unique(in_time[in_time > 0], return_index=True)
    numbers = np.zeros(int(before) + 1, dtype=np.int64)
    numbers[names[np.argsort(first)]] = np.arange(len(names)) + 1
    return _with_tracks(fixes, numbers[track])


def continue_tracks(fixes: Fixes, earlier: Array, used: int, shown: Array) -> Fixes:
    """The fixes `shown`, numbered after the tracks that their rows were in before.

    Args:
        earlier: For each row, the number that its track was given out under, or 0.
        used: The greatest number given out so far. New tracks go on from it.
    """
    track = fixes.extras["track"].astype(np.int64)
    now = np.append(track, 0)[fixes.assignment]
    both = (now > 0) & (earlier > 0)
    pairs, votes = np.unique([now[both], earlier[both]], axis=1, return_counts=True)
    numbers = np.zeros(track.max(initial=0) + 1, dtype=np.int64)
    for new, old in pairs.T[np.argsort(-votes, kind="stable")]:
        if not numbers[new] and old not in numbers:
            numbers[new] = old
    fresh = np.unique(track[shown])
    fresh = fresh[(fresh > 0) & (numbers[fresh] == 0)]
    numbers[fresh] = used + 1 + np.arange(len(fresh))
    return _with_tracks(fixes, numbers[track]).take(shown)


def _with_tracks(fixes: Fixes, track: Array) -> Fixes:
    return evolve(fixes, extras=fixes.extras | {"track": track})
