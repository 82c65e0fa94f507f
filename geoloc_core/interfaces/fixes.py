"""What every estimator returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import Factory, evolve, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem

ELLIPSE_SCALE = float(np.sqrt(-2 * np.log(0.05)))
"""A 95% ellipse, in standard deviations."""

_FIX_FIELDS = (
    *("group", "position", "covariance", "status", "reason", "alternative"),
    *("origin", "time", "used", "residual"),
)


@frozen(kw_only=True, eq=False)
class Fixes:
    """Arrays with one entry a fix, and two with one entry a row of the problem."""

    group: Array
    """The event or window that each fix belongs to."""

    position: Array
    """Shape (fixes, 3): x, y, z or lat, lon, height. NaN where the fix failed."""

    covariance: Array
    """Shape (fixes, dims, dims), in square metres east, north and up."""

    status: Array
    """`ok`, `ambiguous`, `poor_fit` or `failed`."""

    reason: Array
    """Why a fix failed or needs care; otherwise empty."""

    alternative: Array
    """The other position of an ambiguous fix; otherwise NaN."""

    origin: Array
    time: Array
    """Seconds after the whole ones of `origin`: of emission, or else the last row's `time`."""

    used: Array
    """The number of values that each fix rests on."""

    residual: Array
    """The root of chi-square for each degree of freedom: about 1 if the noise is as stated."""

    assignment: Array
    """For each row, the index of its fix, or -1."""

    row_residuals: Array
    """Shape (rows, types): measured minus predicted, in SI units and radians."""

    extras: dict[str, Array] = Factory(dict)
    """Further columns, such as `confidence` or an estimated `power`."""

    diagnostics: dict[int, Any] = Factory(dict)
    """Whatever the estimator has to say about each group."""

    def __len__(self) -> int:
        return len(self.group)

    @classmethod
    def none(cls, problem: Problem) -> "Fixes":
        return cls.failed(problem, np.empty(0, dtype=int), "")

    @classmethod
    def failed(cls, problem: Problem, rows: Array, reason: str) -> "Fixes":
        """One failed fix for the group of each of these rows."""
        count = len(rows)
        return cls(
            group=problem.group[rows],
            position=np.full((count, 3), np.nan),
            covariance=np.full((count, problem.dims, problem.dims), np.nan),
            status=np.array(["failed"], dtype=object).repeat(count),
            reason=np.array([reason], dtype=object).repeat(count),
            alternative=np.full((count, 3), np.nan),
            origin=problem.origin[rows],
            time=np.full(count, np.nan),
            used=np.zeros(count, dtype=int),
            residual=np.full(count, np.nan),
            assignment=np.full(len(problem), -1),
            row_residuals=np.full(problem.values.shape, np.nan),
        )

    @classmethod
    def join(cls, problem: Problem, parts: Sequence[tuple[Array, "Fixes"]]) -> "Fixes":
        """Unite the fixes of `problem.take(rows)` for each (rows, fixes), by group and time."""
        empty = cls.none(problem)
        pieces = [fixes for _, fixes in parts]
        group, time = (_united(name, [empty, *pieces]) for name in ("group", "time"))
        in_order = bool((group[1:] > group[:-1]).all())
        order = slice(None) if in_order else np.lexsort((time, group))
        number = np.empty(len(group), np.int64)
        number[order] = np.arange(len(group))
        before = 0
        for rows, fixes in parts:
            if len(fixes):
                # Parts may overlap, so a row that this one leaves out keeps what it had.
                spare = rows[fixes.assignment < 0]
                had = empty.assignment[spare], empty.row_residuals[spare]
                empty.assignment[rows] = number[before:].take(fixes.assignment)
                for ours, theirs in zip(empty.row_residuals.T, fixes.row_residuals.T, strict=True):
                    ours[rows] = theirs
                empty.assignment[spare], empty.row_residuals[spare] = had
            before += len(fixes)
        columns: dict[str, Any] = {
            name: _united(name, [empty, *pieces])[order] for name in _FIX_FIELDS
        }
        extras = {
            name: np.concatenate([f.extras.get(name, np.full(len(f), np.nan)) for f in pieces])[
                order
            ]
            for name in dict.fromkeys(name for fixes in pieces for name in fixes.extras)
        }
        diagnostics = {key: value for fixes in pieces for key, value in fixes.diagnostics.items()}
        return evolve(empty, **columns, extras=extras, diagnostics=diagnostics)

    def take(self, chosen: Any) -> "Fixes":
        """Some of the fixes, by index or mask. The rows of the others become unassigned."""
        kept = np.arange(len(self))[chosen]
        renumbered = np.full(len(self) + 1, -1)
        renumbered[kept] = np.arange(len(kept))
        assignment = renumbered[self.assignment]
        return evolve(
            self,
            **{name: getattr(self, name)[kept] for name in _FIX_FIELDS},
            assignment=assignment,
            row_residuals=np.where(assignment[:, None] >= 0, self.row_residuals, np.nan),
            extras={name: column[kept] for name, column in self.extras.items()},
        )

    def within(self, problem: Problem, rows: Array) -> "Fixes":
        """The fixes of `problem.take(rows)`, where `rows` are whole groups."""
        part = self.take(np.isin(self.group, problem.group[rows]))
        return evolve(
            part, assignment=part.assignment[rows], row_residuals=part.row_residuals[rows]
        )

    def ellipses(self) -> tuple[Array, Array, Array]:
        """The horizontal 95% ellipses: semi-axes in metres, and the major axis's bearing in °."""
        east, north = self.covariance[:, 0, 0], self.covariance[:, 1, 1]
        both = self.covariance[:, 0, 1]
        mean, swing = (east + north) / 2, np.hypot((east - north) / 2, both)
        return (
            ELLIPSE_SCALE * np.sqrt(mean + swing),
            ELLIPSE_SCALE * np.sqrt(np.maximum(mean - swing, 0)),
            np.degrees(np.arctan2(2 * both, north - east) / 2) % 180,
        )


def owners(problem: Problem, fixes: Fixes) -> Array:
    """Each row's fix; and where its event has just one, even if the estimator left the row out."""
    if not problem.labelled:
        return fixes.assignment
    by_group = np.full(max(problem.group.max(initial=0), fixes.group.max(initial=0)) + 1, -1)
    single = np.flatnonzero(np.bincount(fixes.group)[fixes.group] == 1)
    by_group[fixes.group[single]] = single
    return np.where(fixes.assignment >= 0, fixes.assignment, by_group[problem.group])


def _united(name: str, pieces: Sequence[Fixes]) -> Array:
    return np.concatenate([getattr(fixes, name) for fixes in pieces])
