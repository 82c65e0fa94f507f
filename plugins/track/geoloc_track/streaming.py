"""`track` for live data: push measurements, receive the fixes that are final."""

from typing import Any

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from geoloc_core import Array, Fixes, InputError, Problem, build_problem
from geoloc_core.numerics import continue_tracks
from geoloc_track.estimator import Track
from geoloc_track.model import free_clock, moments
from geoloc_track.reporting import no_tracks

_LABELS = ("sensor", "reference", "emitter", "event", "time", "emitter_height")
_GEOMETRY = ("position", "velocity", "reference_position", "reference_velocity")
# The median of five stands two wild timestamps.
_LAST_ROWS = 5


class TrackStream:
    """Tracks emitters as their rows come in, holding only the latest `history` rows.

    Each step fits those again, and a track keeps its number from step to step. The fixes have no
    row assignments, since their rows came in different pushes. Use one stream in one thread.

    Args:
        sensors: Fixed positions, which `push` indexes; or None, if each row has its own.
        estimator: A configured `Track`.
        lag: Seconds to hold a fix back, so that later rows improve it. Arrival times are also held
            for once or twice the time that a signal takes across the array.
        **settings: The rest of `build_problem`'s arguments, one value for all rows.
    """

    def __init__(
        self,
        sensors: ArrayLike | None,
        estimator: Track | None = None,
        *,
        lag: float = 0.0,
        history: int = 4_000,
        **settings: Any,
    ) -> None:
        if not (0 <= lag < np.inf and history > 0):
            raise InputError("lag is a number of seconds, 0 or more, and history a number of rows.")
        self._estimator, self._lag, self._history = estimator or Track(), lag, history
        self._settings = {"sensors": sensors, **settings}
        self._columns: dict[str, Array] = {}
        # For each row, the track of the fix that it was given out in; -1 until then.
        self._given = np.empty(0, dtype=np.int64)
        self._tracks, self._origin, self._due = 0, 0, -np.inf

    def push(self, sensor: ArrayLike, **columns: ArrayLike) -> Fixes:
        """Add rows, as in `push(sensor=[0, 3], toa=[10.2, 10.9], emitter=[7, 7])`.

        The columns are measured values, and `build_problem`'s arguments that vary from row to row.
        Every row needs an arrival time or a `time`, and the rows of one `time` come in one push.
        A push that raises changes nothing.
        """
        new = {
            name: np.atleast_1d(column) for name, column in {"sensor": sensor, **columns}.items()
        }
        if self._columns and new.keys() != self._columns.keys():
            raise InputError(f"Every push needs the same columns: {', '.join(self._columns)}.")
        if len({len(column) for column in new.values()}) > 1 or not len(new["sensor"]):
            raise InputError(f"{' and '.join(new)} need one value for each row, and at least one.")
        held = {
            name: np.concatenate([self._columns.get(name, c[:0]), c]) for name, c in new.items()
        }
        problem = self._problem(held)
        origin = self._origin if self._columns else int(np.median(problem.origin))
        times = moments(problem) + (problem.origin - origin)
        if np.isnan(times).any():
            raise InputError("Every row of a stream needs an arrival time or a time.")
        given, span = np.append(self._given, np.full(len(new["sensor"]), -1)), _span(problem)
        now = (
            np.sort(times[-_LAST_ROWS:])[(min(len(times), _LAST_ROWS) - 1) // 2]
            if span
            else times[-1]
        )
        fixes = _without_rows(no_tracks(problem))
        # A step costs as much for one new row as for many, so steps are a crossing time apart.
        if not self._due - span <= now <= self._due:
            fixes = self._step(held, times, given, origin, now - self._lag - span)
            self._due = now + span
        recent = (times >= now - self._lag - 3 * span) & (times <= now + span)
        kept = recent | (np.arange(len(times)) >= len(times) - self._history)
        self._columns = {name: column[kept] for name, column in held.items()}
        self._given, self._origin = given[kept], origin
        return fixes

    def flush(self) -> Fixes:
        """The remaining fixes, at the end of the data. The stream can then start afresh."""
        if not self._columns:
            raise InputError("There is nothing to flush, since nothing has been pushed.")
        problem = self._problem(self._columns)
        times = moments(problem) + (problem.origin - self._origin)
        fixes = self._step(self._columns, times, self._given, self._origin, np.inf)
        self._columns, self._given, self._due = {}, self._given[:0], -np.inf
        return fixes

    def _step(
        self, held: dict[str, Array], times: Array, given: Array, origin: int, cut: float
    ) -> Fixes:
        fixes = self._estimator.locate(self._problem(held, times))
        rows, shared = (
            np.bincount(fixes.assignment + 1, w, len(fixes) + 1)[1:] for w in (None, given >= 0)
        )
        shown = (fixes.time + (fixes.origin - origin) <= cut) & (2 * shared < rows)
        fixes = continue_tracks(fixes, given, self._tracks, shown)
        self._tracks = fixes.extras["track"].max(initial=self._tracks)
        taken = fixes.assignment >= 0
        given[taken] = fixes.extras["track"][fixes.assignment[taken]]
        return _without_rows(fixes.take(np.argsort(fixes.time + (fixes.origin - origin))))

    def _problem(self, columns: dict[str, Array], times: Array | None = None) -> Problem:
        """Without `times`, each row has its own origin, so that no other can cost it digits."""
        named: dict[str, Any] = {n: c for n, c in columns.items() if n in (*_LABELS, *_GEOMETRY)}
        values = {name: column for name, column in columns.items() if name not in named}
        if times is None:
            named["event"] = np.arange(len(columns["sensor"]))
        elif "emitter" in named and "event" not in named:
            order = np.lexsort((times, named["emitter"]))
            silent = np.diff(times[order]) > _span(self._problem(columns))
            fresh = silent | (np.diff(named["emitter"][order]) != 0)
            named["event"] = np.cumsum(np.append(0, fresh))[np.argsort(order)]
        return build_problem(values, **self._settings | named)


def _span(problem: Problem) -> float:
    return 0.0 if free_clock(problem) is None else problem.arrival_span


def _without_rows(fixes: Fixes) -> Fixes:
    return evolve(fixes, assignment=fixes.assignment[:0], row_residuals=fixes.row_residuals[:0])
