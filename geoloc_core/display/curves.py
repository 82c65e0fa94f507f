"""The curve on which each measurement puts its emitter, for any measurement type.

A value with the model h and the residual e at its fix x̂ allows the places x where

    h(x) = h(x̂) + e.

Where an event's values share an unknown offset, only differences say anything. Differences of
measured values would all carry the reference's noise, and pass to one side of the fix. So each
value is paired with the *fitted* value of a partner p, which has no noise of its own:

    h(x) − hₚ(x) = h(x̂) − hₚ(x̂) + e.

For arrival times that is a hyperbola, which misses the fix by its own sensor's residual alone.
The partner is the row whose gradient differs most, which makes the sharpest curve. Values that
come as differences have their reference's estimated noise taken out of e, for the same reason.
An event without a position has no fitted values, and its curves are those of the measured ones.
"""

from collections.abc import Callable, Iterator

import numpy as np
from attrs import evolve, frozen
from contourpy import LineType, contour_generator

from geoloc_core.base.arrays import Array, group_by, in_three_dimensions, length, number_rows
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem

_GRID = 120
# Partners are sought among the gradients that reach furthest in this many directions.
_DIRECTIONS = 8


@frozen(kw_only=True, eq=False)
class Curves:
    """Curves of one type, sorted by fix. Each array has one entry a curve."""

    problem: Problem
    column: int
    rows: Array
    fix: Array
    anchor: Array
    """The fix in search coordinates, or the middle of its sensors if it has no position."""

    partner: Array
    """A row of the problem, or -1."""

    level: Array
    velocity: Array | None
    """The emitter's, Cartesian, if the type depends on it."""

    @property
    def kind(self) -> Measurement:
        return self.problem.measurements[self.column]

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, chosen: Array | slice) -> "Curves":
        names = ("rows", "fix", "anchor", "partner", "level", "velocity")
        parts = {name: getattr(self, name) for name in names}
        return evolve(self, **{k: v[chosen] for k, v in parts.items() if v is not None})

    def at_most(self, most: int) -> Array:
        """Indices that leave each fix no more than this many curves, evenly spread."""
        _, first, sizes = group_by(self.fix)
        rank = np.arange(len(self)) - first.repeat(sizes)
        return np.flatnonzero(rank % (-(-sizes // most)).repeat(sizes) == 0)

    def predict(self, points: Array) -> Array:
        """h − hₚ at search coordinates of shape (..., curves, 3)."""
        emitter = self.problem.frame.cartesian(points)

        def model(rows: Array) -> Array:
            sites = self.problem.sites.take(rows)
            sites = sites if self.velocity is None else sites.seen_from(self.velocity)
            return self.kind.predict(emitter, sites)

        with np.errstate(all="ignore"):
            paired = self.partner >= 0
            return model(self.rows) - (paired.any() and np.where(paired, model(self.partner), 0))

    def misfit(self, points: Array) -> Array:
        """Zero on the curve."""
        return self.kind.residual(self.predict(points), self.level)

    def misfit_and_slope(self, points: Array) -> tuple[Array, Array]:
        """At one point a curve. The slope is east and north, from forward differences."""
        step = 1e-5 * length(points - self.problem.coordinates[self.rows]) + 1e-6
        values = self.misfit(points + np.eye(3, k=-1)[:, None] * step[:, None])
        with np.errstate(all="ignore"):
            return values[0], (self.kind.residual(values[1:], values[0]) / step).T

    def within(self, box: Array) -> list[Array]:
        """Every branch that crosses a box, as polylines in search coordinates."""
        x, y = np.linspace(box[0, :2], box[1, :2], _GRID).T
        grid = np.stack([*np.meshgrid(x, y), np.zeros((_GRID, _GRID))], axis=-1).reshape(-1, 1, 3)
        lines: list[Array] = []
        for height in np.unique(self.anchor[:, 2]):
            grid[..., 2] = height
            misfits = self.take(self.anchor[:, 2] == height).misfit(grid)
            if self.kind.period:  # Where a residual wraps it changes sign too.
                misfits[np.abs(misfits) > self.kind.period / 4] = np.nan
            for field in misfits.T.reshape(-1, _GRID, _GRID):
                contours = contour_generator(x, y, field, line_type=LineType.Separate)
                lines += contours.lines(0.0)  # type: ignore[arg-type]
        return lines


def anchors(problem: Problem, fixes: Fixes, owner: Array) -> Array:
    """Each fix in search coordinates; or where it failed, the middle of its sensors."""
    points = problem.frame.coordinates(fixes.position)
    lost = np.append(np.isnan(points[:, 0]), False)[owner]
    sensors = problem.coordinates[lost]
    if problem.dims == 2:
        sensors[:, 2] = problem.height[lost]
    failed, index, counts = np.unique(owner[lost], return_inverse=True, return_counts=True)
    for axis in range(3):
        points[failed, axis] = np.bincount(index, sensors[:, axis]) / counts
    return points


def measurement_curves(problem: Problem, fixes: Fixes, owner: Array) -> Iterator[Curves]:
    """For each type that has any, a curve for each value whose row has an `owner`."""
    points, order = anchors(problem, fixes, owner), np.argsort(owner, kind="stable")
    for column, kind in enumerate(problem.measurements):
        rows = order[(owner[order] >= 0) & ~np.isnan(problem.values[order, column])]
        if not len(rows):
            continue
        fix = owner[rows]
        velocity = _velocities(problem, fixes, points) if kind.uses_velocity else None
        curves = Curves(
            problem=problem,
            column=column,
            rows=rows,
            fix=fix,
            anchor=points[fix],
            partner=np.full(len(rows), -1),
            level=np.zeros(len(rows)),
            velocity=None if velocity is None else velocity[fix],
        )
        yield _levelled(curves, fixes)


def _levelled(curves: Curves, fixes: Fixes) -> Curves:
    problem, column, rows = curves.problem, curves.column, curves.rows
    measured, residuals = problem.values[rows, column], fixes.row_residuals[rows, column]
    if problem.free[column]:
        partner = _most_different(curves.misfit_and_slope(curves.anchor)[1], curves.fix)
        alone = partner == np.arange(len(rows))
        curves = evolve(curves, partner=np.where(alone, -1, rows[partner]))
        measured = np.where(alone, np.nan, measured - measured[partner])
    elif curves.kind.differential:
        residuals = residuals - _reference_noise(curves, residuals, fixes.assignment[rows] >= 0)
    fitted = curves.predict(curves.anchor) + residuals
    return evolve(curves, level=np.where(np.isnan(residuals), measured, fitted))


def _most_different(slopes: Array, fix: Array) -> Array:
    """For each slope, the index of the one of its fix that is furthest from it, or nearly so."""
    slopes, own = np.nan_to_num(slopes, posinf=0, neginf=0), np.arange(len(fix))
    _, first, sizes = group_by(fix)

    def over_fix(reduce: Callable[..., Array], values: Array) -> Array:
        return reduce(values, first).repeat(sizes)

    best, furthest = own, np.zeros(len(fix))
    for angle in np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS:
        reach = slopes @ [np.cos(angle), np.sin(angle)]
        is_extreme = reach == over_fix(np.maximum.reduceat, reach)
        rival = over_fix(np.maximum.reduceat, np.where(is_extreme, own, -1))
        distance = np.hypot(*(slopes - slopes[rival]).T)
        best, furthest = np.where(distance > furthest, rival, best), np.maximum(distance, furthest)
    return best


def _reference_noise(curves: Curves, residuals: Array, used: Array) -> Array:
    """The posterior mean of the term that several differences have in common."""
    readings, cells = curves.problem.readings, (curves.rows, curves.column)
    share = number_rows(curves.fix, readings.share[cells])
    weights = np.where(used & ~np.isnan(residuals), readings.weights[cells], 0)
    total = np.bincount(share, weights)[share] + readings.shared_weights[cells]
    common = np.bincount(share, weights * np.nan_to_num(residuals))[share] / total
    return np.where(np.bincount(share, weights > 0)[share] > 1, common, 0)


def _velocities(problem: Problem, fixes: Fixes, points: Array) -> Array | None:
    parts = [fixes.extras[name] for name in ("vx", "vy", "vz") if name in fixes.extras]
    if len(parts) < 2:
        return None
    local = np.nan_to_num(in_three_dimensions(np.column_stack(parts)))
    return np.einsum("fi,fij->fj", local, problem.frame.axes(points))
