"""The curve on which each measurement puts its emitter, for any measurement type."""

import numpy as np
from contourpy import LineType, contour_generator

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem

_GRID = 90


def measurement_curves(
    problem: Problem, rows: Array, height: float, box: Array, most: int
) -> dict[int, list[Array]]:
    """For each type, polylines in search coordinates for up to `most` of one fix's rows.

    A type with an unknown offset is drawn as differences from its earliest or least value, which
    for arrival times gives hyperbolas.
    """
    x, y = np.linspace(box[0, :2], box[1, :2], _GRID).T
    grid = np.stack([*np.meshgrid(x, y), np.full((_GRID, _GRID), height)], axis=-1)
    emitter = problem.frame.cartesian(grid.reshape(-1, 1, 3))
    curves: dict[int, list[Array]] = {}
    for column, kind in enumerate(problem.measurements):
        own = rows[~np.isnan(problem.values[rows, column])]
        own = own[np.argsort(problem.values[own, column])][:: -(-len(own) // most) or 1]
        with np.errstate(all="ignore"):
            residuals = kind.residual(
                problem.values[own, column], kind.predict(emitter, problem.sites.take(own))
            )
        if problem.free[column]:
            residuals = kind.residual(residuals[:, 1:], residuals[:, :1])
        if kind.period:
            residuals[np.abs(residuals) > kind.period / 4] = np.nan
        for field in residuals.T.reshape(-1, _GRID, _GRID):
            lines = contour_generator(x, y, field, line_type=LineType.Separate).lines(0.0)
            curves.setdefault(column, []).extend(lines)  # type: ignore[arg-type]
    return curves
