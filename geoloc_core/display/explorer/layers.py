"""What the interactive map draws: fixes, tracks, sensors, and each fix's values with their curves.

Places are in *map units*: metres in a flat frame, and Web Mercator on WGS84. That keeps an
ellipse's shape, and is what map tiles use.
"""

from typing import Any

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import printable
from geoloc_core.base.frames import EQUATORIAL_RADIUS, Ellipsoid, Frame
from geoloc_core.display.curves import Curves, anchors, measurement_curves
from geoloc_core.display.explorer.packing import coarse
from geoloc_core.display.figures import handy_unit
from geoloc_core.display.maps import main_extent
from geoloc_core.display.places import sensor_places
from geoloc_core.display.style import CURVE_COLOURS, STATUS_COLOURS, TRACK_COLOURS
from geoloc_core.display.tracing import trace
from geoloc_core.display.tracks import elapsed, track_members, track_numbers
from geoloc_core.interfaces.fixes import Fixes, owners
from geoloc_core.interfaces.problem import Problem

# The curves of a page share this many points, of about 6 bytes each; but each gets at least three.
_CURVE_POINTS, _MOST_STEPS = 800_000, 32
_CURVES_A_FIX, _AT_ONCE = 48, 16_384
# A curve's points count from its fix, so they are good to 2⁻¹² of their distance from it.
_CURVE_BITS, _RESIDUAL_BITS = 12, 10
# Metres. One sensor gives a map no scale.
_LONE_SENSOR_REACH = 100.0
_NEAR_POLE = np.radians(89.999)


def map_units(frame: Frame, points: Array) -> Array:
    """From search coordinates. Longitudes run on past 180°, so that nothing is torn there."""
    if not isinstance(frame, Ellipsoid):
        return points[..., :2]
    lat = np.radians(frame.lat) + points[..., 1] / EQUATORIAL_RADIUS
    one_degree = frame.coordinates([frame.lat, frame.lon + 1])[0]
    lon = np.radians(frame.lon + points[..., 0] / one_degree)
    north = np.arcsinh(np.tan(lat.clip(-_NEAR_POLE, _NEAR_POLE)))
    return EQUATORIAL_RADIUS * np.stack([lon, north], axis=-1)


def map_layers(problem: Problem, fixes: Fixes, names: Array) -> dict[str, Any]:
    """`names` are the sensors'."""
    frame, owner = problem.frame, owners(problem, fixes)
    centres = map_units(frame, anchors(problem, fixes, owner))
    others = map_units(frame, frame.coordinates(fixes.alternative))
    sensor, points = sensor_places(problem)
    place, first = _distinct_places(sensor, points)
    places = map_units(frame, points[first])
    major, minor, bearing = fixes.ellipses()
    status, statuses = pd.factorize(fixes.status)
    extent = np.vstack([places, map_units(frame, main_extent(problem, fixes))])
    extent = extent[np.isfinite(extent).all(axis=1)]
    return {
        "geodetic": frame.curved,
        "home": [*extent.min(axis=0).tolist(), *extent.max(axis=0).tolist()],
        "colours": {"status": STATUS_COLOURS, "series": TRACK_COLOURS, "curves": CURVE_COLOURS},
        "statuses": list(statuses),
        "fixes": {
            "x": centres[:, 0],
            "y": centres[:, 1],
            "placed": np.isfinite(fixes.position[:, 0]),
            "otherX": others[:, 0],
            "otherY": others[:, 1],
            "major": major.astype(np.float32),
            "minor": minor.astype(np.float32),
            "bearing": coarse(bearing, _CURVE_BITS),
            "status": status,
            "time": elapsed(fixes),
            "track": track_numbers(fixes),
        },
        "trackOrder": np.concatenate([np.empty(0, dtype=int), *track_members(fixes).values()]),
        "sensors": [printable(name) for name in names],
        "places": {"x": places[:, 0], "y": places[:, 1], "sensor": sensor[first]},
        "types": _values(problem, fixes, owner, place, centres),
    }


def _distinct_places(sensor: Array, points: Array) -> tuple[Array, Array]:
    """Each entry's place or -1, and each place's first entry. A sensor that moves has many."""
    table = pd.DataFrame({"sensor": sensor, "x": points[:, 0], "y": points[:, 1]})
    place = table.groupby(list(table), sort=False).ngroup().fillna(-1).to_numpy(np.int64)
    numbers, first = np.unique(place, return_index=True)
    return place, first[numbers >= 0]


def _values(
    problem: Problem, fixes: Fixes, owner: Array, place: Array, centres: Array
) -> list[dict[str, Any]]:
    """For each type, its values in the order of their fixes."""
    every = list(measurement_curves(problem, fixes, owner))
    drawn = [curves.at_most(_CURVES_A_FIX) for curves in every]
    steps = int(np.clip(_CURVE_POINTS / max(sum(map(len, drawn)), 1) // 2, 1, _MOST_STEPS))
    reach, types = _reach(problem, fixes, owner), []
    for curves, chosen in zip(every, drawn, strict=True):
        kind, rows = curves.kind, curves.rows
        sigmas = problem.sigmas[rows, curves.column]
        size, unit = handy_unit(kind.unit, float(np.median(sigmas)) / kind.scale)
        lengths = np.zeros(len(curves), dtype=int)
        lengths[chosen], points = _traced(curves.take(chosen), reach, steps, centres)
        types.append(
            {
                "name": printable(kind.name),
                "unit": printable(unit),
                "counts": np.bincount(curves.fix, minlength=len(fixes)),
                "place": place[rows],
                "reference": place[len(problem) + rows] if kind.differential else None,
                "used": fixes.assignment[rows] >= 0,
                "sigma": coarse(sigmas / kind.scale / size, _RESIDUAL_BITS),
                "score": coarse(fixes.row_residuals[rows, curves.column] / sigmas, _RESIDUAL_BITS),
                "lengths": lengths,
                "x": points[:, 0],
                "y": points[:, 1],
            }
        )
    return types


def _reach(problem: Problem, fixes: Fixes, owner: Array) -> Array:
    """How far each fix's curves are worth following: well past its sensors and its alternative."""
    centres, rows = anchors(problem, fixes, owner), np.flatnonzero(owner >= 0)
    reach = np.hypot(*(problem.frame.coordinates(fixes.alternative) - centres).T[:2])
    distances = np.hypot(*(problem.coordinates[rows] - centres[owner[rows]]).T[:2])
    np.fmax.at(reach, owner[rows], distances)
    whole_array = np.ptp(problem.coordinates[:, :2], axis=0).max() or _LONE_SENSOR_REACH
    return 3 * np.where(reach > 0, reach, whole_array)


def _traced(curves: Curves, reach: Array, steps: int, centres: Array) -> tuple[Array, Array]:
    """How many points each curve has, and all the points, in map units from their fixes."""
    lengths, offsets = [], []
    for start in range(0, len(curves), _AT_ONCE):
        part = curves.take(slice(start, start + _AT_ONCE))
        points = map_units(part.problem.frame, trace(part, reach[part.fix], steps))
        found = np.isfinite(points[..., 0])
        lengths.append(found.sum(axis=1))
        offsets.append(coarse((points - centres[part.fix, None])[found], _CURVE_BITS))
    return np.concatenate(lengths), np.concatenate(offsets)
