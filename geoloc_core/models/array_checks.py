"""The arguments of `build_problem` as arrays, or an error that names the row."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError


def positions(
    name: str, own: ArrayLike | None, table: ArrayLike | None, index: Array
) -> tuple[Array, Array | None]:
    """Points, and each row's index in them; or None if there is one for each row."""
    if own is None and table is None:
        raise InputError(f"Give sensors, or a {name} for each row.")
    points = np.asarray(table if own is None else own, dtype=float)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"Positions must have shape (n, 2) or (n, 3), not {points.shape}.")
    if own is None:
        require(index < len(points), f"The index is past the {len(points)} sensors")
        return np.vstack([points, np.full(points.shape[1], np.nan)]), index
    if len(points) != len(index):
        raise InputError(f"{name} has {len(points)} entries for {len(index)} rows.")
    return points, None


def by_row(points: Array, index: Array | None) -> Array:
    return points if index is None else points.take(index, axis=0)


def once_for_each(points: Array, sensor: Array) -> tuple[Array, Array | None]:
    """The rows' points as `positions` gives a table's, if the sensors repeat and stay put."""
    if not len(sensor) or 2 * sensor.max() >= len(sensor):
        return points, None
    table = np.full((sensor.max() + 1, points.shape[1]), np.nan)
    for ours, theirs in zip(table.T, points.T, strict=True):
        ours[sensor] = theirs
        if (ours[sensor] != theirs).any():
            return points, None
    return table, sensor


def numbers(name: str, value: Any, rows: int) -> Array:
    """One number, or one for each row. It may be the caller's own array."""
    try:
        column = np.asarray(value, dtype=float)
        np.broadcast_to(column, rows)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, or one for each of {rows} rows.") from None
    return column


def per_row(name: str, value: Any, rows: int) -> Array:
    return np.full(rows, numbers(name, value, rows))


def optional(name: str, value: Any, rows: int) -> Array | None:
    return None if value is None else per_row(name, value, rows)


def indices(name: str, value: ArrayLike, rows: int, least: int = 0) -> Array:
    if isinstance(value, np.ndarray) and value.dtype.kind == "i" and value.shape == (rows,):
        column, whole = value, True
    else:
        column = numbers(name, value, rows)
        whole = column == np.floor(column)
    usable = (column >= least) & (column < 2**53) & whole
    require(usable, f"The {name} must be a whole number from {least} up")
    return np.full(rows, column, np.int64)


def require(holds: Any, complaint: str, index: Array | None = None) -> None:
    """`holds` has one entry, or one array, for each row; or else for what the rows `index`."""
    if holds.all():
        return
    holds = holds.all(axis=1) if holds.ndim > 1 else holds
    if not (holds := by_row(holds, index)).all():
        raise InputError(f"{complaint} (row index {np.argmin(holds)}).")
