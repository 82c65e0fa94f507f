"""`joint` for live data: push measurements, receive finished fixes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from geoloc_core import Array, Fixes, InputError, Problem, build_problem
from geoloc_joint.blocks import BlockOverlap
from geoloc_joint.estimator import Joint

_STEP_CROSSINGS = 3
# Crossing times. A row this far from all others is in no event, and would only stretch the block
# that the rate of clutter is learned from.
_WILD_CROSSINGS = 20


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

    _due: float

    def __init__(self, sensors: ArrayLike, estimator: Joint | None = None, **settings: Any) -> None:
        if settings.get("count") is not None:
            raise InputError("A stream has no windows, so it takes no count.")
        self._estimator = estimator or Joint()
        self._settings = {"sensors": np.asarray(sensors, dtype=float), **settings}
        every = np.arange(len(self._settings["sensors"]))
        layout = build_problem({"toa": np.zeros(len(every))}, sensor=every, **self._settings)
        self._overlap, self._one_row = BlockOverlap(layout.arrival_span), layout.take(every[:1])
        self._wild_gap = _WILD_CROSSINGS * self._overlap.crossing
        self._begin()

    def push(self, sensor: ArrayLike, *, now: Any = None, **values: ArrayLike) -> Fixes:
        """Add detections, as in `push(sensor=[0, 3], toa=[10.2, 10.9])`, or with `toa_ns`.

        `now`, in the unit of the arrival times, promises that nothing earlier is still to come.
        By default it is the latest arrival, unless that stands alone as a wild timestamp does.
        Push it with no rows to get fixes during a silence.
        A push that raises changes nothing.
        """
        if now is not None and not (
            np.asarray(now).dtype.kind in "iufM" and np.ndim(now) == 0 and np.isfinite(now)
        ):
            raise InputError(f"now must be one finite time, not {now!r}.")
        columns = {name: np.atleast_1d(v) for name, v in {"sensor": sensor, **values}.items()}
        if len({column.shape for column in columns.values()}) > 1:
            raise InputError(f"{' and '.join(columns)} need one value for each detection.")
        with self._all_or_nothing():
            if added := len(columns["sensor"]):
                self._add(columns)
            if not len(self._settled) or (now is None and not added):
                return self._empty
            times = self._times(self._columns)
            if now is None:
                moment = self._latest(times[-added - 1 :])
            else:
                clock = "toa_ns" if "toa_ns" in self._columns else "toa"
                self._check_kind("now", np.asarray(now), self._columns[clock])
                moment = self._times({"sensor": np.array([0]), clock: np.array([now])})[0]
            step = _STEP_CROSSINGS * self._overlap.crossing
            if moment < (times.min() + step if self._cut == -np.inf else self._due):
                return self._empty
            self._due = moment + step
            return self._settle(times, self._overlap.cut(moment))

    def flush(self) -> Fixes:
        """The remaining fixes, at the end of the data. The stream can then start afresh."""
        fixes = self._empty
        if len(self._settled):
            fixes = self._settle(self._times(self._columns), np.inf)
        self._begin()
        return fixes

    def _begin(self) -> None:
        self._columns: dict[str, Array] = {}
        self._settled = np.empty(0, dtype=bool)
        self._origin = 0
        self._cut, self._due = -np.inf, -np.inf

    @cached_property
    def _empty(self) -> Fixes:
        """From the estimator itself, so that it has the same `extras` as any other result."""
        fixes = self._estimator.solve_block(self._one_row, np.zeros(1, dtype=bool))
        return _without_rows(fixes.take(slice(0)))

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """The state is only ever replaced, never changed in place, so a shallow copy keeps it."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            vars(self).update(before)
            raise

    def _add(self, columns: dict[str, Array]) -> None:
        old = self._columns or {name: column[:0] for name, column in columns.items()}
        if columns.keys() != old.keys():
            raise InputError(f"Every push needs the same columns: {', '.join(old)}.")
        problem = self._problem(columns, apart=True)
        if problem.clock is None or np.isnan(problem.values[:, problem.clock]).any():
            raise InputError("Every row of a stream needs a toa or toa_ns.")
        for name, column in columns.items():
            self._check_kind(name, column, old[name])
        if self._cut == -np.inf:
            # Until a block is done, the origin so far may have come from a wild timestamp.
            self._origin = int(np.median(problem.origin))
        times = problem.values[:, problem.clock] + (problem.origin - self._origin)
        late = times < self._cut
        if late.sum() > 1 or (times[late] > self._cut - self._wild_gap).any():
            raise InputError(
                "An arrival came after its time was finished. Push with an earlier `now`."
            )
        self._columns = {name: np.concatenate([old[name], columns[name][~late]]) for name in old}
        self._settled = np.append(self._settled, np.zeros((~late).sum(), dtype=bool))

    @staticmethod
    def _check_kind(name: str, new: Array, old: Array) -> None:
        if (new.dtype.kind == "M") != (old.dtype.kind == "M"):
            raise InputError(f"{name} mixes numbers and datetimes in one stream. Use one of them.")

    def _latest(self, times: Array) -> float:
        """The last of these times; or if that stands alone, the one before it."""
        if len(times) < 2:
            return -np.inf
        second, last = np.sort(times)[-2:]
        return last if last - second <= self._overlap.crossing else second

    def _settle(self, times: Array, cut: float) -> Fixes:
        order, wild = np.argsort(times), np.zeros(len(times), dtype=bool)
        wide = np.concatenate([[True], np.diff(times[order]) > self._wild_gap, [True]])
        wild[order] = wide[:-1] & wide[1:]
        fixes, settled = self._empty, self._settled.copy()
        if len(rows := np.flatnonzero(~wild)):
            problem = self._problem({name: column[rows] for name, column in self._columns.items()})
            found = self._estimator.solve_block(problem, settled[rows])
            fixes = self._overlap.finished(found, times[rows], self._cut, cut)
            settled[rows[fixes.assignment >= 0]] = True
        keep = times >= self._overlap.context(cut)
        self._columns = {name: column[keep] for name, column in self._columns.items()}
        self._settled, self._cut = settled[keep], cut
        return _without_rows(fixes.take(np.argsort(fixes.time)))

    def _problem(self, columns: dict[str, Array], apart: bool = False) -> Problem:
        """`apart` gives each row its own origin, so that no other can cost it digits."""
        values = {name: column for name, column in columns.items() if name != "sensor"}
        windows: dict[str, Any] = {"window": np.arange(len(columns["sensor"]))} if apart else {}
        return build_problem(values, sensor=columns["sensor"], **self._settings | windows)

    def _times(self, columns: dict[str, Array]) -> Array:
        problem = self._problem(columns, apart=True)
        return problem.values[:, problem.clock] + (problem.origin - self._origin)


def _without_rows(fixes: Fixes) -> Fixes:
    return evolve(fixes, assignment=fixes.assignment[:0], row_residuals=fixes.row_residuals[:0])
