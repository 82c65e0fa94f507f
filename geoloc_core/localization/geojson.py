"""Fixes, ellipses, tracks and sensors as GeoJSON features (RFC 7946)."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array, wrapped
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.display.places import sensor_places
from geoloc_core.display.tracks import elapsed, track_members
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.json_documents import document_text, plain

LAYERS = ("fixes", "ellipses", "tracks", "sensors")
# A polygon with this many corners has 99.7% of its ellipse's area.
_CORNERS = 48
# Of a degree: a tenth of a millimetre.
_DECIMALS = 9

Row = dict[str, Any]


def chosen_layers(layers: Iterable[str] | str | None, extension: str) -> list[str]:
    """From names, or from names with commas between them. `all` is every one."""
    if layers is None:
        return []
    if extension != ".geojson":
        raise InputError("--layers is for GeoJSON. Give -o FILE.geojson, or leave it out.")
    names = [name.strip() for name in (layers.split(",") if isinstance(layers, str) else layers)]
    for name in names or [""]:
        if name not in (*LAYERS, "all"):
            hint = suggest(name, (*LAYERS, "all"))
            raise InputError(f"--layers: there is no layer {name!r}. {hint}")
    return [name for name in LAYERS if name in names or "all" in names]


def collection_text(head: Row, rows: list[Row], features: dict[str, Iterable[Row]]) -> str:
    """`features` are by layer. With more than the fixes, each says which `layer` it is in."""
    head = head | {"type": "FeatureCollection"}
    if list(features) == ["fixes"]:
        return document_text("geoloc-fixes", head | {"features": list(features["fixes"])})
    every = (
        feature | {"properties": {"layer": layer} | feature["properties"]}
        for layer, some in features.items()
        for feature in some
    )
    # A reader of version 1 takes `fixes` if it is there, and otherwise every feature for a fix.
    lists = f',\n "features": {_one_a_line(every)},\n "fixes": {_one_a_line(rows)}\n}}\n'
    return document_text("geoloc-fixes", head).removesuffix("\n}\n") + lists


def fix_features(rows: list[Row]) -> Iterator[Row]:
    for row in rows:
        point = [row[name] for name in ("lon", "lat", "height") if name in row]
        yield _feature("Point", None if row["lat"] is None else point, row)


def ellipse_features(rows: list[Row], fixes: Fixes) -> Iterator[Row]:
    """The horizontal 95% ellipses, counterclockwise, with their fixes' properties."""
    from pyproj import Geod

    major, minor, bearing = fixes.ellipses()
    drawn = np.flatnonzero(np.isfinite(fixes.position[:, 0]) & np.isfinite(major))
    turn = np.linspace(0, -2 * np.pi, _CORNERS, endpoint=False)
    along, across = np.outer(major[drawn], np.cos(turn)), np.outer(minor[drawn], np.sin(turn))
    azimuth = bearing[drawn, None] + np.degrees(np.arctan2(across, along))
    lat, lon = (fixes.position[drawn, axis, None].repeat(_CORNERS, axis=1) for axis in (0, 1))
    east, north, _ = Geod(ellps="WGS84").fwd(lon, lat, azimuth, np.hypot(along, across))
    # Longitudes run on past 180°, or an ellipse there would be drawn round the world.
    rings = np.stack([lon + wrapped(east - lon, 360), north], axis=-1).round(_DECIMALS)
    for index, ring in zip(drawn, rings, strict=True):
        yield _feature("Polygon", [np.vstack([ring, ring[0]])], rows[index])


def track_features(rows: list[Row], fixes: Fixes) -> Iterator[Row]:
    """A track of one fix is a line of no length."""
    seconds = elapsed(fixes)
    for number, members in track_members(fixes).items():
        first, last = rows[members[0]], rows[members[-1]]
        line = fixes.position[members.repeat(2) if len(members) == 1 else members]
        line = line[:, [1, 0, 2] if "height" in first else [1, 0]]
        line[:, 0] = np.unwrap(line[:, 0], period=360)
        properties = {"track": number, "fixes": len(members)}
        if first.get("emitter") and all(rows[i]["emitter"] == first["emitter"] for i in members):
            properties["emitter"] = first["emitter"]
        duration = seconds[members[-1]] - seconds[members[0]]
        times = {"start": first["time"], "end": last["time"], "duration": duration}
        yield _feature("LineString", line, properties | times)


def sensor_features(problem: Problem, names: Array, health: pd.DataFrame) -> Iterator[Row]:
    """A point for each place where a sensor stood, with the sensor's health."""
    sensor, points = sensor_places(problem)
    places = pd.DataFrame(problem.frame.positions(points)[:, [1, 0, 2]].round(_DECIMALS))
    places = places.assign(sensor=names[sensor]).dropna().drop_duplicates()
    by_name = {row["sensor"]: row for row in health.to_dict("records")}
    has_heights = places[2].abs().max() > 1e-3
    for *point, name in places.itertuples(index=False):
        yield _feature("Point", point[: 2 + has_heights], by_name.get(name, {"sensor": name}))


def _feature(shape: str, coordinates: Any, properties: Any) -> Row:
    geometry = None if coordinates is None else {"type": shape, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _one_a_line(items: Iterable[Row]) -> str:
    """Indented, a polygon would take two hundred lines."""

    def text(item: Row) -> str:
        try:
            return json.dumps(item, ensure_ascii=False, allow_nan=False, default=np.ndarray.tolist)
        except ValueError:  # `plain` takes longer, so it is kept for the items with a NaN.
            return json.dumps(plain(item), ensure_ascii=False)

    return "[" + ",".join(f"\n  {text(item)}" for item in items) + "\n ]"
