"""When the fixes of a live table are final, and which of its rows are still needed.

A *unit* is an event, a window or a burst: rows that are located together. It is complete once no
row has come for it in a while, by the clock or in lines. That needs no trust in any timestamp.

An unbroken stream is one unit that may never be complete. With every arrival before `now` in hand,
an event that began before `now` less two crossing times is whole, and so is any that overlaps it.
`now` is a median of the last rows, which one wild timestamp cannot move.

Rows whose turn has come are *due*, and after it *closed*. The last closed rows are located again
with the next ones, so that an estimator can learn rates, a misfit shows, and no event comes twice.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array, number_rows
from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.io.live_table import LiveTable
from geoloc_core.io.to_problem import Recording
from geoloc_core.localization.parts import is_stream, is_timed

STEP_LINES = 2_000
"""The most lines that are taken at a time, and how far apart two rows of one unit may be."""

CONTEXT_ROWS = 300
"""Closed rows that are kept: some thirty events, enough to tell a wrong model from bad luck."""

# The same for tracks: some thirty emissions of each of ten emitters.
_TRACK_CONTEXT_ROWS = 4_000
# The median of five stands two wild timestamps, and trails the stream by two rows.
_LAST_ROWS = 5
# Times the gap that nine in ten stay under. A Poisson stream has no such gap in 10^20 rows.
_WILD_GAP = 20


class Step(NamedTuple):
    """Each array has an entry for each row of the recording."""

    line: Array
    due: Array
    closed: Array
    taken: Array
    located: Array
    """The rows to give to the estimator."""
    needed: Array
    """The rows to keep afterwards."""
    late: Array
    """Those that came after the fixes of their time or event were given out."""


def plan_step(
    recording: Recording, table: LiveTable, estimator: Estimator, lag: float, clock: float
) -> Step:
    """`clock` is the last moment at which all the input had been read; infinite at its end."""
    problem, line = recording.problem, recording.detections.table.rows
    states = [table.lines[number] for number in line]
    closed, taken, read_at = (
        np.array([getattr(state, name) for state in states])
        for name in ("closed", "taken", "read_at")
    )
    timed = is_timed(problem)
    tracks, moments = estimator.abilities.tracks, recording.detections.time
    by_scan = tracks and not timed and moments.known.all()
    if not (timed or by_scan or {"event", "window"} & recording.detections.labels.keys()):
        raise InputError(
            f"{table.name}: nothing shows where an event ends. To be followed, it needs an event "
            "or window column, or an arrival time on every row."
        )
    span = problem.arrival_span if timed else 0.0
    quiet, passed = clock - read_at > lag + span, table.count - line >= STEP_LINES
    streams = is_stream(problem, estimator)
    unit = np.zeros(len(line), int) if streams and recording.labels.columns.empty else problem.group
    if by_scan:
        unit = number_rows(unit, moments.whole, moments.fraction)
    complete = ~_any_in(unit, ~(quiet | passed))
    due, wild, overlap = complete.copy(), *np.zeros((2, len(line)), dtype=bool)
    late = _any_in(unit, taken) if problem.labelled else np.zeros(len(line), dtype=bool)

    for rows in pd.Series(unit).groupby(unit).indices.values() if streams else ():
        arrivals = recording.detections.values[problem.measurements[problem.clock or 0].name]
        times = arrivals.take(rows).since(int(np.median(arrivals.whole[rows])))
        # One row with a bearing too may be a fix by itself.
        wild[rows] = _isolated(times, span) & (len(problem.measurements) == 1)
        now = np.sort(times[-_LAST_ROWS:])[(min(len(rows), _LAST_ROWS) - 1) // 2]
        cut = now - lag - 2 * span
        ahead = times > now + lag + span
        # The rows of a short window may be listed in any order.
        past = (times < cut) & (quiet[rows] | (len(rows) > CONTEXT_ROWS))
        # Each search is another chance of a false fix, so they are a crossing time apart.
        if (times[past & ~closed[rows]] < cut - span).any():
            due[rows] |= past
        due[rows] |= ahead & passed[rows]
        overlap[rows] = (times > cut - 2 * span) & ~ahead & ~passed[rows].all()
        if (done := closed[rows] & ~wild[rows]).any():
            late[rows] = times < np.median(times[done][-_LAST_ROWS:]) - span

    due &= ~closed
    located = _any_in(unit, due | closed) & ~wild
    if tracks:  # What has come since improves the fixes that are due.
        located = ~wild
    after = closed | due
    context = after & (
        np.cumsum(after[::-1])[::-1] <= (_TRACK_CONTEXT_ROWS if tracks else CONTEXT_ROWS)
    )
    needed = ~after | (context | overlap if streams else _any_in(unit, context))
    return Step(line, due, closed, taken, located, needed, late & due)


def final_fixes(fixes: Fixes, step: Step, group: Array, whole_groups: bool) -> Array:
    """Which fixes of the `located` rows to give out now. `group` is those rows'."""
    due, taken = step.due[step.located], step.taken[step.located]
    if whole_groups:
        return np.isin(fixes.group, np.setdiff1d(group[due], group[taken]))

    def count(rows: Array) -> Array:
        return np.bincount(fixes.assignment + 1, rows, len(fixes) + 1)[1:]

    closed = step.closed[step.located]
    size, shared = count(np.ones(len(due))), count(taken)
    begun = (count(due | closed) > 0) & (count(~closed) > 0)
    # As between the stretches of a file, a fix may share a few rows with an earlier one.
    fresh = (3 * shared < size) & (shared <= fixes.covariance.shape[1])
    return np.where(size > 0, begun & fresh, np.isin(fixes.group, group[due]))


def _any_in(unit: Array, holds: Array) -> Array:
    """For each row, whether this holds of any row of its unit."""
    return np.bincount(unit, holds)[unit] > 0


def _isolated(times: Array, span: float) -> Array:
    """Rows so far from all others that they would only spoil the rate of clutter, and precision."""
    order, alone = np.argsort(times), np.zeros(len(times), dtype=bool)
    if len(gaps := np.diff(times[order])) > 1:
        usual = np.quantile(gaps, 0.9, method="lower")
        wide = np.concatenate([[True], gaps > max(2 * span, _WILD_GAP * usual), [True]])
        alone[order] = wide[:-1] & wide[1:]
    return alone
