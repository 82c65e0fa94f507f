"""`joint` for live data: push measurements, receive finished fixes."""

from typing import Any

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from geoloc_core import Array, Fixes, InputError, Problem, build_problem
from geoloc_joint.blocks import BlockOverlap
from geoloc_joint.estimator import Joint

_STEP_CROSSINGS = 3


class JointStream:
    """Locates events as their arrivals come in, holding only the last few crossing times.

    A fix comes about two to six crossing times of the array after its first arrival. It has no row
    assignments, since its rows may have come in different pushes. Use one stream in one thread.

    Args:
        sensors: Fixed positions, which `push` indexes.
        estimator: A configured `Joint`.
        **settings: The rest of `build_problem`'s arguments, one value for all rows:
            `sigma`, `speed`, `region`, `geodetic` and so on.
    """

    def __init__(self, sensors: ArrayLike, estimator: Joint | None = None, **settings: Any) -> None:
        if settings.get("count") is not None:
            raise InputError("A stream has no windows, so it takes no count.")
        self._estimator = estimator or Joint()
        self._settings = {"sensors": np.asarray(sensors, dtype=float), **settings}
        every = np.arange(len(self._settings["sensors"]))
        layout = build_problem({"toa": np.zeros(len(every))}, sensor=every, **self._settings)
        self._overlap, self._empty = (
            BlockOverlap(layout.arrival_span),
            Fixes.none(layout.take(every[:0])),
        )
        self._columns: dict[str, Array] = {}
        self._settled = np.empty(0, dtype=bool)
        self._origin: int | None = None
        self._cut, self._due = -np.inf, -np.inf

    def push(self, sensor: ArrayLike, *, now: Any = None, **values: ArrayLike) -> Fixes:
        """Add detections, as in `push(sensor=[0, 3], toa=[10.2, 10.9])`, or with `toa_ns`.

        `now`, in the unit of the arrival times, promises that nothing earlier is still to come.
        By default it is the latest arrival. Push it with no rows to get fixes during a silence.
        A push that raises changes nothing.
        """
        if now is not None and not (
            np.asarray(now).dtype.kind in "iufM" and np.ndim(now) == 0 and np.isfinite(now)
        ):
            raise InputError(f"now must be one finite time, not {now!r}.")
        columns = {name: np.atleast_1d(v) for name, v in {"sensor": sensor, **values}.items()}
        if len(columns["sensor"]):
            columns = self._checked(columns)
            old = self._columns or {name: column[:0] for name, column in columns.items()}
            self._columns = {name: np.concatenate([old[name], columns[name]]) for name in old}
            self._settled = np.append(self._settled, np.zeros(len(columns["sensor"]), dtype=bool))
        if not len(self._settled):
            return self._empty
        clock = "toa_ns" if "toa_ns" in self._columns else "toa"
        latest = self._columns[clock].max() if now is None else now
        moment = float(self._times(self._problem({"sensor": [0], clock: np.array([latest])}))[0])
        if self._due == -np.inf:
            self._due = (
                self._times(self._problem(self._columns)).min()
                + _STEP_CROSSINGS * self._overlap.crossing
            )
        if moment < self._due:
            return self._empty
        self._due = moment + _STEP_CROSSINGS * self._overlap.crossing
        return self._settle(self._overlap.cut(moment))

    def flush(self) -> Fixes:
        """The remaining fixes, at the end of the data. The stream can then start afresh."""
        fixes = self._settle(np.inf) if len(self._settled) else self._empty
        self._columns, self._cut, self._due = {}, -np.inf, -np.inf
        return fixes

    def _checked(self, columns: dict[str, Array]) -> dict[str, Array]:
        if self._columns and columns.keys() != self._columns.keys():
            raise InputError(f"Every push needs the same columns: {', '.join(self._columns)}.")
        problem = self._problem(columns)
        if problem.clock is None or np.isnan(problem.values[:, problem.clock]).any():
            raise InputError("Every row of a stream needs a toa or toa_ns.")
        self._origin = int(problem.origin[0]) if self._origin is None else self._origin
        if self._times(problem).min() < self._cut:
            raise InputError(
                "An arrival came after its time was finished. Push with an earlier `now`."
            )
        return columns

    def _settle(self, cut: float) -> Fixes:
        problem = self._problem(self._columns)
        times = self._times(problem)
        fixes = self._overlap.finished(
            self._estimator.solve_block(problem, self._settled), times, self._cut, cut
        )
        keep = times >= self._overlap.context(cut)
        self._settled = (self._settled | (fixes.assignment >= 0))[keep]
        self._columns = {name: column[keep] for name, column in self._columns.items()}
        self._cut = cut
        fixes = fixes.take(np.argsort(fixes.time))
        return evolve(fixes, assignment=fixes.assignment[:0], row_residuals=fixes.row_residuals[:0])

    def _problem(self, columns: dict[str, Any]) -> Problem:
        values = {name: column for name, column in columns.items() if name != "sensor"}
        return build_problem(values, sensor=columns["sensor"], **self._settings)

    def _times(self, problem: Problem) -> Array:
        return problem.values[:, problem.clock] + (problem.origin - (self._origin or 0))
