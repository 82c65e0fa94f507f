"""Sharing a problem out as tasks. The parts depend on the data alone, never on the workers."""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array, group_by
from geoloc_core.base.parallel import Progress, run_tasks
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics import join_tracks

_TASKS = 40
_LEAST_LABELLED_ROWS = 4_000
# A stretch of a stream has about this many rows: enough to learn rates from, and quick to search.
_STRETCH_ROWS = 1_200
# Where there is no silence to cut at, stretches overlap by this many crossing times on each side,
# and are this many times longer than the overlap.
_OVERLAP, _OVERLAPS_IN_A_STRETCH = 2.0, 24
# Float seconds resolve a millionth of a sigma for this many sigmas after their origin.
_LONGEST_STRETCH = 1e10


class Part(NamedTuple):
    rows: Array
    own: Array | None = None
    """In a stretch of a stream, the rows that are not just overlap."""


def solve_in_parts(
    estimator: Estimator,
    executor: Executor | None,
    progress: Progress | None,
    one_stream: bool,
    problem: Problem,
) -> Fixes:
    """`one_stream` says that the groups are bursts of a single recording."""
    parts = list(_parts(problem, estimator, one_stream))
    tasks = ((estimator, problem.take(part.rows), part.own) for part in parts)
    solved: dict[int, Fixes] = {}
    for index, fixes in run_tasks(_solve_part, tasks, executor):
        solved[index] = fixes
        if progress:
            progress(len(solved), len(parts))
    taken, pieces = np.zeros(len(problem), dtype=bool), []
    for index, (rows, own) in enumerate(parts):
        fixes = solved[index] if own is None else _without_taken(solved[index], taken[rows])
        taken[rows[fixes.assignment >= 0]] = True
        pieces.append((rows, fixes))
    return (join_tracks if estimator.abilities.tracks else Fixes.join)(problem, pieces)


def is_timed(problem: Problem) -> bool:
    """Whether every row has an arrival time."""
    return problem.clock is not None and not np.isnan(problem.values[:, problem.clock]).any()


def is_stream(problem: Problem, estimator: Estimator) -> bool:
    """Whether the rows may be cut at any time, and not only between groups."""
    open_ended = not problem.labelled and problem.count is None
    return estimator.abilities.streams and open_ended and is_timed(problem)


def _parts(problem: Problem, estimator: Estimator, one_stream: bool) -> Iterator[Part]:
    if estimator.abilities.tracks:
        yield from _whole_emitters(problem)
        return
    streams = is_stream(problem, estimator)
    if streams and one_stream:
        yield from _stretches(problem, np.arange(len(problem)))
        return
    order, first, sizes = group_by(problem.group)
    long = streams & (sizes > _STRETCH_ROWS)
    size = max(
        len(problem) // _TASKS,
        _LEAST_LABELLED_ROWS if problem.labelled else _STRETCH_ROWS if streams else 1,
    )
    begins = np.append(True, (np.diff(first // size) > 0) | long[1:] | long[:-1])
    for rows, cut in zip(np.split(order, first[begins][1:]), long[begins], strict=True):
        yield from _stretches(problem, rows, at_silences=False) if cut else [Part(rows)]


def _whole_emitters(problem: Problem) -> Iterator[Part]:
    if problem.emitter is None or not problem.labelled:
        yield Part(np.arange(len(problem)))
        return
    order, first, _ = group_by(problem.emitter + 1)
    size = max(len(problem) // _TASKS, 5 * _LEAST_LABELLED_ROWS)
    yield from map(Part, np.split(order, first[1:][np.diff(first // size) > 0]))


def _stretches(problem: Problem, rows: Array, at_silences: bool = True) -> Iterator[Part]:
    origin = problem.origin[rows]
    times = problem.values[rows, problem.clock] + (origin - origin.min())
    order = np.argsort(times, kind="stable")
    rows, times = rows[order], times[order]
    reach = _OVERLAP * problem.take(rows).arrival_span
    longest = _LONGEST_STRETCH * problem.sigmas[rows, problem.clock].min()
    silences = np.append(
        np.flatnonzero(np.diff(problem.group[rows])) + 1 if at_silences else [], len(rows)
    ).astype(int)
    start = 0
    while start < len(rows):
        wanted = min(start + _STRETCH_ROWS, np.searchsorted(times, times[start] + longest, "right"))
        stop = silences[
            max(
                np.searchsorted(silences, wanted, "right") - 1,
                np.searchsorted(silences, start, "right"),
            )
        ]
        unbroken = max(
            start + _STRETCH_ROWS,
            np.searchsorted(times, times[start] + _OVERLAPS_IN_A_STRETCH * reach),
        )
        if stop - start > 1.5 * (unbroken - start):
            stop = unbroken
        low = (
            start
            if start == 0 or start in silences
            else np.searchsorted(times, times[start] - reach)
        )
        high = stop if stop in silences else np.searchsorted(times, times[stop] + reach)
        place = np.arange(low, high)
        yield Part(rows[low:high], (place >= start) & (place < stop))
        start = stop


def _solve_part(estimator: Estimator, problem: Problem, own: Array | None) -> Fixes:
    if own is None:
        return estimator.locate(problem)
    # The stretch becomes one window, with one origin.
    joined = evolve(problem.with_one_origin(), group=np.full(len(problem), problem.group[0]))
    shift = problem.origin - joined.origin
    fixes = estimator.locate(joined)
    # A fix belongs to the stretch, and the burst, that has its first row.
    fix, first = np.unique(np.append(fixes.assignment, -1), return_index=True)
    fixes, first = fixes.take(fix[1:]), first[1:]
    time = fixes.time - shift[first]
    fixes = evolve(fixes, group=problem.group[first], origin=problem.origin[first], time=time)
    return fixes.take(own[first])


def _without_taken(fixes: Fixes, taken: Array) -> Fixes:
    """Drop the fixes that the stretch before has reported. A few shared rows stay with that one."""
    owner = fixes.assignment + 1
    shared, rows = (np.bincount(owner, part, len(fixes) + 1)[1:] for part in (taken, None))
    fixes = fixes.take(3 * shared < rows)
    fixes.assignment[taken] = -1
    return fixes
