"""Signs that the coordinates in a table are not what they seem."""

import shlex

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.frames import local_offsets
from geoloc_core.io.tabular.table import Table

FAR = 100_000.0
"""Metres. A sensor at 0, 0 is only suspect if it is further than this from where it should be."""

# What loggers and GIS exports write for "no value".
_NO_POSITION = (0, -999, -9999, -99999)
_NO_HEIGHT = (-9999, -32768, -99999)
# Degrees. No land lies this near to latitude 0, longitude 0.
_OPEN_SEA = 4.5
# A local origin can hold a sensor, but hardly this many times the others' spread away from them.
_ISOLATION = 20
_LEAST_PLACES = 5
# The scale of a national grid is within this of 1.
_SCALE_ERROR = 0.01


def placeholders(table: Table, plane: Array, geodetic: bool, notes: list[str]) -> Array:
    """The rows whose coordinates, such as 0, 0, stand for a position that is not known."""
    suspect = (plane[:, 0] == plane[:, 1]) & np.isin(plane[:, 0], _NO_POSITION)
    others = plane[~suspect & ~np.isnan(plane[:, 0])]
    found = np.zeros(len(plane), dtype=bool)
    if not (suspect.any() and len(others) and (spread := np.hypot(*np.ptp(others, axis=0)))):
        return found
    for value in np.unique(plane[suspect, 0]):
        rows, gap = suspect & (plane[:, 0] == value), np.hypot(*(others - value).T).min()
        if gap > (max(_OPEN_SEA, spread) if geodetic else max(FAR, _ISOLATION * spread)):
            found |= rows
        elif geodetic and gap > _OPEN_SEA:
            notes.append(
                f"{table.source}: {rows.sum()} rows, the first being {table.rows[rows][0]}, are at "
                "latitude 0, longitude 0. If that means unknown, remove those sensors."
            )
    return found


def note_stray(table: Table, plane: Array, notes: list[str]) -> None:
    """One place that lies far from all the others, as a lost digit or sign puts it."""
    known = np.flatnonzero(~np.isnan(plane[:, 0]))
    if len(known) < _LEAST_PLACES:
        return
    # The median of a few thousand rows is as good as that of millions.
    middle = np.median(plane[known[:: len(known) // 4096 + 1]], axis=0)
    distances = np.hypot(plane[known, 0] - middle[0], plane[known, 1] - middle[1])
    furthest = distances == distances.max()
    others = distances[~furthest]
    if 2 * len(others) > len(known) and 0 < _ISOLATION * others.max() < distances.max():
        notes.append(
            f"{table.source}, row {table.rows[known[furthest][0]]}: this position is "
            f"{distances.max() / others.max():,.0f} times as far from the middle as any other. "
            "Check it for a lost digit or sign."
        )


def note_degrees(table: Table, first: str, second: str, plane: Array, notes: list[str]) -> None:
    """Degrees taken for metres make a tiny array that lies a little way from the origin."""
    points = plane[~np.isnan(plane[:, 0]) & (plane != 0).any(axis=1)]
    if not len(points) or table.headings[first].unit:
        return
    reach, spread = np.abs(points).max(axis=0), np.ptp(points, axis=0).max()
    if not (0 < spread < reach.max() / 10 and reach.max() <= 360 and reach.min() <= 90):
        return
    lon, lat = (first, second) if reach[1] <= 90 else (second, first)
    prefix = first.removesuffix("x")
    flags = " ".join(
        f"--column {shlex.quote(f'{prefix}{ours}={table.header(theirs)}')}"
        for ours, theirs in (("lon", lon), ("lat", lat))
    )
    notes.append(
        f"{table.source}: {table.header(first)} and {table.header(second)} look like degrees: as "
        f"metres, the positions span just {spread:.2g} m. If they are longitude and latitude, "
        f"give {flags}, and no --crs."
    )


def note_odd_heights(table: Table, column: str, heights: Array, notes: list[str]) -> None:
    heading, known = table.headings[column], heights[~np.isnan(heights)]
    if (missing := np.isin(table.as_written(column), _NO_HEIGHT)).any():
        notes.append(
            f"{table.source}, row {table.rows[missing][0]}: {heading.text} looks like a code for "
            "a missing value, but was used. Correct it, or give --dims 2."
        )
    elif heading.negated and known.any() and (known >= 0).all():
        notes.append(
            f"{table.source}: {heading.text} is negative, which puts these points above zero. "
            f"If they are below, give --column {shlex.quote(f'{column}={heading.text}')}."
        )


def disagreement(ours: Array, theirs: Array, geodetic: bool) -> float:
    """The greatest distance between two sets of positions, or zero if it is only rounding.

    Rounding is up to a thousandth of the array's size, and at most a metre.
    """
    both = np.isfinite(ours[:, 0]) & np.isfinite(theirs[:, 0])
    if not both.any() or np.array_equal(ours[both], theirs[both], equal_nan=True):
        return 0.0
    ours, theirs = ours[both], theirs[both]
    unsaid = np.isnan(ours) | np.isnan(theirs)
    ours, theirs = np.where(unsaid, 0, ours), np.where(unsaid, 0, theirs)
    apart = np.linalg.norm(local_offsets(ours, theirs, geodetic), axis=1).max()
    size = np.linalg.norm(local_offsets(ours[:1], ours, geodetic), axis=1).max()
    return float(apart) if apart > min(1.0, size / 1000 or 1.0) else 0.0


def shape_disagreement(degrees: Array, flat: Array) -> float:
    """The same for lat, lon and x, y in an unknown projection, by distances from the first row."""
    both = np.isfinite(degrees[:, 0]) & np.isfinite(flat[:, 0])
    if not both.any():
        return 0.0
    degrees, flat = degrees[both], flat[both]
    true = np.linalg.norm(local_offsets(degrees[:1], degrees, geodetic=True), axis=1)
    errors = np.abs(np.hypot(*(flat - flat[0]).T) - true)
    return float(errors.max()) if (errors > 1 + _SCALE_ERROR * true).any() else 0.0


def metres(length: float) -> str:
    return f"{length:,.0f} m" if length >= 10 else f"{length:.2g} m"
