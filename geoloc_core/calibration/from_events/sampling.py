"""A bounded sample of a run to learn from, and the epochs within which conditions are steady."""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array, group_by, least_by, number_rows
from geoloc_core.calibration.from_events.terms import times_in_run
from geoloc_core.interfaces.problem import Problem

# 150 rows pin a sensor's bias to a tenth of its noise. The limits bound the time.
_ROWS_FOR_EACH_SENSOR, _LEAST_ROWS, _MOST_ROWS = 150, 4_000, 24_000
_STRETCHES = 16
# Degrees of freedom: a dozen for each of the three conditions.
_EPOCH_FREEDOM = 36


class Sample(NamedTuple):
    problem: Problem
    rows: Array
    """Its rows in the whole."""
    windows: Array
    """For each of them, a number that differs between windows and between separate stretches."""


def sample_of(problem: Problem, windows: Array) -> Sample:
    """Everything; or stretches of consecutive rows, spread evenly through the run."""
    sensors = np.count_nonzero(np.bincount(problem.sensor))
    budget = int(np.clip(_ROWS_FOR_EACH_SENSOR * sensors, _LEAST_ROWS, _MOST_ROWS))
    if len(problem) <= 2 * budget:
        return Sample(problem, np.arange(len(problem)), windows)

    # Each row gets a place in line. A group's rows share one, unless it is a stream to be cut.
    order, first, sizes = group_by(problem.group)
    ranked = np.lexsort((problem.origin[order[first]], windows[order[first]]))
    starts = np.empty(len(first), dtype=np.int64)
    starts[ranked] = np.cumsum(sizes[ranked]) - sizes[ranked]
    length, stride = budget // _STRETCHES, len(problem) // _STRETCHES + 1
    is_stream = not problem.labelled and problem.clock is not None and problem.count is None
    cut = is_stream & (sizes > length)
    near = np.flatnonzero(cut | (starts % stride < length))
    counts = sizes[near]
    ends = np.cumsum(counts)
    rows = order[np.arange(counts.sum()) + (first[near] - ends + counts).repeat(counts)]
    place = starts[near].repeat(counts)
    for end, count in zip(ends[cut[near]], counts[cut[near]], strict=True):
        times = problem.values[rows[end - count : end], problem.clock]
        place[end - count + np.argsort(times)] += np.arange(count)
    chosen = np.flatnonzero(place % stride < length)
    chosen = chosen[np.argsort(rows[chosen])]
    rows, stretch = rows[chosen], place[chosen] // stride
    part = problem.take(rows)
    part = evolve(part, group=number_rows(part.group, stretch))
    return Sample(part, rows, number_rows(windows[rows], stretch))


def epochs_of(problem: Problem, windows: Array, rows: Array, freedom: Array) -> Array:
    """Number the events, each given by one of its `rows`, by short runs within one window."""
    times, windows = times_in_run(problem)[rows], windows[rows]
    order = np.lexsort((problem.group[rows], times, windows))
    gaps, freedom = np.diff(times[order]), np.maximum(freedom[order], 0)
    # A pause as long as two whole epochs starts a new one.
    pause = 2 * _EPOCH_FREEDOM / max(freedom.mean(), 1) * np.median(gaps) if len(gaps) else 0
    runs = (
        np.cumsum(np.append(True, (np.diff(windows[order]) != 0) | ((gaps > pause) & (pause > 0))))
        - 1
    )
    before = np.cumsum(freedom) - freedom
    before, totals = before - least_by(runs, before), np.bincount(runs, freedom)[runs]
    parts = np.maximum(np.rint(totals / _EPOCH_FREEDOM), 1)
    epochs = np.empty(len(rows), dtype=np.int64)
    epochs[order] = number_rows(
        runs, np.minimum(before * parts // np.maximum(totals, 1), parts - 1)
    )
    return epochs
