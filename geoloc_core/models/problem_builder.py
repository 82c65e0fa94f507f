"""From plain arrays to a validated problem."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geoloc_core.base.arrays import Array, in_three_dimensions, least_by, number_rows
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.base.frames import Ellipsoid, Frame, frame_for
from geoloc_core.base.regions import region_bounds
from geoloc_core.base.timestamps import NANO, Instants
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem
from geoloc_core.interfaces.sites import Sites
from geoloc_core.models.array_checks import (
    by_row,
    indices,
    numbers,
    once_for_each,
    optional,
    per_row,
    positions,
    require,
)
from geoloc_core.models.geodesics import surface_fields
from geoloc_core.models.measurements import BUILT_IN
from geoloc_core.models.propagation import parse_speed, wind_vector


def build_problem(
    values: Mapping[str, Any],
    *,
    sigma: Mapping[str, Any] | None = None,
    sensor: ArrayLike | None = None,
    sensors: ArrayLike | None = None,
    position: ArrayLike | None = None,
    velocity: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    reference_position: ArrayLike | None = None,
    reference_velocity: ArrayLike | None = None,
    time: Any = None,
    event: ArrayLike | None = None,
    window: ArrayLike | None = None,
    speed: Any = None,
    carrier: Any = None,
    known: Mapping[str, Any] | None = None,
    geodetic: bool = False,
    dims: int | None = None,
    emitter_height: Any = None,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    seed: int = 0,
    measurements: Iterable[Measurement | type[Measurement]] = (),
    wind: Sequence[float] | None = None,
    side: str | None = None,
    sigma_position: Any = None,
    strength: Any = None,
    listening: Any = None,
    path: str = "straight",
    emitter: ArrayLike | None = None,
) -> Problem:
    """Check arrays and convert them for an estimator.

    The words and units are those of the measurement table, with one entry a row, or one number
    for all rows. NaN means "not measured".

    Args:
        values: An array for each measured column, such as `{"toa": ..., "bearing": ...}`.
        sigma: The noise of each of those columns, in its unit. None leaves it to be learned.
        sensor: Each row's sensor, as a whole number. By default each row has its own.
        sensors: Fixed positions, shape (sensors, 2 or 3), that `sensor` and `reference` index.
        position: In place of `sensors`, each row's position.
        event: Whole numbers; rows with the same one share a source.
        window: Whole numbers; rows with different ones are independent. `event` overrides it.
        known: Parameters and known offsets of other measurement types, by name.
        geodetic: Positions are lat, lon[, height] on WGS84, not metres.
        measurements: The types that are not built in.
        wind: Its speed in m/s, and the degrees that it blows from; or those of a current.
        side: `above` or `below`: where the emitters are, if the array is flat.
        sigma_position: How well each row's sensor was surveyed, in metres on each axis.
        strength: Each row's received level, in decibels.
        listening: How many sensors were listening at each row's time.
        path: `straight`, or `surface` for geodesics along the Earth.
        emitter: Whole numbers, or -1 where unknown; events with the same one make a track.
    """
    others = [kind() if isinstance(kind, type) else kind for kind in measurements]
    available = {kind.name: kind for kind in (*BUILT_IN, *others)}
    sigma = dict.fromkeys(values) if sigma is None else sigma
    columns, sigma = _in_seconds(values, sigma, available.values())
    unstated = tuple(name for name in sorted(columns) if sigma.get(name, 0) is None)
    sigma |= dict.fromkeys(unstated, 1.0)
    for name in columns.keys() - available.keys():
        raise InputError(f"{name!r} is not a measurement type. {suggest(name, available)}")
    kinds = tuple(available[name] for name in sorted(columns))
    if not kinds:
        raise InputError("There are no measured values.")
    first = columns[kinds[0].name]
    rows = np.size(first.whole if isinstance(first, Instants) else first)

    sensor = np.arange(rows) if sensor is None else indices("sensor", sensor, rows)
    references = indices("reference", -1 if reference is None else reference, rows, least=-1)
    points, index = positions("position", position, sensors, sensor)
    frame = frame_for(by_row(points, index) if geodetic else points, geodetic)
    surface = _path_fields(path, frame, kinds, dims, wind)
    has_heights = points.shape[1] == 3 and not surface
    dims, level = _dimensions(dims, emitter_height, has_heights, kinds)

    labels = event if event is not None else window if window is not None else 0
    group = indices("event" if event is not None else "window", labels, rows)
    times = None if time is None else Instants.of(time)
    origin = _origins(group, {k.name: columns[k.name] for k in kinds if k.is_arrival_time}, times)

    given = {"speed": parse_speed(speed) if isinstance(speed, str) else speed, "carrier": carrier}
    given |= known or {}
    table, sigmas = _values(kinds, columns, sigma, given, origin)
    fields = _parameters(kinds, given, ~np.isnan(table)) | surface
    # Where the sensor is all that tells sites apart, each one's fields are held only once.
    if any(k.differential or k.uses_velocity for k in kinds) or any(map(np.ndim, fields.values())):
        points, index = by_row(points, index), None
    elif index is None:
        points, index = once_for_each(points, sensor)
    coordinates = _place(fields, "", frame, points, velocity, kinds, level, index)
    require(np.isfinite(coordinates), "The sensor's position is missing", index)
    if any(kind.differential for kind in kinds):
        differences = ~np.isnan(table[:, [kind.differential for kind in kinds]]).all(axis=1)
        if reference is None and reference_position is None:
            raise InputError("Differences need a reference sensor.")
        at = by_row(*positions("reference_position", reference_position, sensors, references))
        placed = _place(fields, "reference_", frame, at, reference_velocity, kinds, level)
        require(np.isfinite(placed).all(axis=1) | ~differences, "The reference is missing")
        if reference is None:
            references = number_rows(*placed.T)
        references = np.where(differences, references, -1)
    elif reference is not None:
        references.fill(-1)

    if wind is not None:
        fields["wind"] = _wind(wind, fields) @ frame.axes(coordinates)

    height = np.zeros(rows) if level or dims == 3 else _heights(emitter_height, group)
    sites = Sites.of(**fields)
    _check_knowledge(pd, count, seed, side)
    return Problem(
        measurements=kinds,
        free=tuple(kind.offset is not None and kind.offset not in given for kind in kinds),
        values=table,
        sigmas=sigmas,
        sensor=sensor,
        reference=references,
        sites=sites if index is None else sites.take(index),
        coordinates=by_row(coordinates, index),
        time=np.full(rows, np.nan) if times is None else times.since(origin),
        group=group,
        labelled=event is not None,
        origin=origin,
        height=height,
        frame=frame,
        dims=dims,
        bounds=region_bounds(region, frame, dims),
        listed_sensors=0 if sensors is None else len(np.asarray(sensors)),
        pd=pd,
        count=count,
        seed=seed,
        side=side,
        unstated=unstated,
        position_sigmas=optional("sigma_position", sigma_position, rows),
        strength=optional("strength", strength, rows),
        listening=optional("listening", listening, rows),
        emitter=None if emitter is None else indices("emitter", emitter, rows, least=-1),
    )


def _in_seconds(
    values: Mapping[str, Any], sigma: Mapping[str, Any], kinds: Iterable[Measurement]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Make arrival times instants with a sigma in seconds, even if they came as `NAME_ns`."""
    columns, sigmas = dict(values), dict(sigma)
    for name in (kind.name for kind in kinds if kind.is_arrival_time):
        if f"{name}_ns" in columns:
            columns[name] = Instants.of_nanoseconds(columns.pop(f"{name}_ns"))
        elif name in columns:
            columns[name] = Instants.of(columns[name])
        if f"{name}_ns" in sigmas:
            given = sigmas.pop(f"{name}_ns")
            sigmas[name] = None if given is None else np.asarray(given, dtype=float) / NANO
    return columns, sigmas


def _dimensions(
    dims: int | None, emitter_height: Any, has_heights: bool, kinds: Sequence[Measurement]
) -> tuple[int, bool]:
    """How many coordinates to estimate, and whether to put sensors and emitters on one level."""
    if dims not in (None, 2, 3):
        raise InputError(f"dims must be 2 or 3, not {dims}.")
    if emitter_height is not None:
        if dims == 3:
            raise InputError("A known emitter_height leaves two dimensions. Leave out --dims 3.")
        return 2, False
    if dims is None:
        dims = 3 if has_heights and any(kind.uses_height for kind in kinds) else 2
        dims = 3 if any(kind.name == "elevation" for kind in kinds) else dims
    return dims, dims == 2


def _heights(emitter_height: Any, group: Array) -> Array:
    height = per_row("emitter_height", emitter_height, len(group))
    height = least_by(number_rows(group), height) if np.ndim(emitter_height) else height
    require(np.isfinite(height), "The event has no emitter_height")
    require(np.abs(height) <= 1e15, "The emitter_height is too large to be metres")
    return height


def _origins(group: Array, arrivals: Mapping[str, Instants], times: Instants | None) -> Array:
    if times is not None:
        numbers("time", times.fraction, len(group))
    for name, column in arrivals.items():
        numbers(name, column.fraction, len(group))
        times = column if times is None else column.otherwise(times)
    if times is None or not len(group):
        return np.zeros(len(group), np.int64)
    never, known = np.iinfo(np.int64).max, times.known
    whole = times.whole if known.all() else np.where(known, times.whole, never)
    dense = group if group.max() < len(group) else number_rows(group)
    origin = np.full(dense.max() + 1, never)
    np.minimum.at(origin, dense, whole)
    return np.where(origin == never, 0, origin)[dense]


def _values(
    kinds: Sequence[Measurement],
    columns: Mapping[str, Any],
    sigma: Mapping[str, Any],
    given: Mapping[str, Any],
    origin: Array,
) -> tuple[Array, Array]:
    rows = len(origin)
    table, sigmas = np.empty((2, rows, len(kinds)))
    unmeasured = np.ones(rows, bool)
    for index, kind in enumerate(kinds):
        column = columns[kind.name]
        column = column.since(origin) if isinstance(column, Instants) else column
        column = numbers(kind.name, column, rows)
        absent = np.isnan(column)
        require(~np.isinf(column), f"The {kind.name} is infinite")
        if kind.name not in sigma:
            raise InputError(
                f"The noise of {kind.name} is not given. "
                f"Add --sigma {kind.name}=VALUE, in {kind.unit}."
            )
        noise = numbers(f"sigma of {kind.name}", sigma[kind.name], rows)
        usable = (noise > 1e-100) & (noise < 1e100)
        require(absent | usable, f"The sigma of {kind.name} must be a positive number")
        if kind.offset is not None and kind.offset in given:
            offset = numbers(kind.offset, given[kind.offset], rows)
            require(absent | np.isfinite(offset), f"The {kind.offset} is missing")
            column = column - (offset - origin if kind.is_arrival_time else offset)
        np.multiply(column, kind.scale, out=table[:, index])
        sigmas[:, index] = noise * kind.scale
        np.copyto(sigmas[:, index], np.nan, where=absent)
        unmeasured &= absent
    require(~unmeasured, "Nothing was measured")
    return table, sigmas


def _parameters(
    kinds: Sequence[Measurement], given: Mapping[str, Any], measured: Array
) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for kind, present in zip(kinds, measured.T, strict=True):
        for name, default in kind.parameters.items():
            value = default if given.get(name) is None else given[name]
            built_in = name in ("speed", "carrier")
            if value is None:
                flag = f"--{name} VALUE" if built_in else f"--known {name}=VALUE"
                raise InputError(
                    f"{kind.name} needs the {name}, which is never guessed. Add {flag}."
                )
            column = numbers(name, value, len(present))
            usable = np.isfinite(column) & ((column > 0) | (not built_in))
            require(usable | ~present, f"The {name} must be a {'positive ' * built_in}number")
            fields[name] = np.broadcast_to(column, len(present)) if np.ndim(value) else float(value)
    return fields


def _wind(wind: Sequence[float], fields: Mapping[str, Any]) -> Array:
    if np.shape(wind) != (2,) or not (np.isfinite(wind).all() and wind[0] >= 0):
        raise InputError("--wind is SPEED,FROM: m/s, and the degrees that it blows from.")
    if "speed" not in fields:
        raise InputError("--wind applies to travel times, and none was measured. Leave it out.")
    if not wind[0] < np.nanmin(fields["speed"]):
        raise InputError(f"--wind: {wind[0]:g} m/s is faster than the signal. Give SPEED,FROM.")
    return wind_vector(*wind)


def _path_fields(
    path: str,
    frame: Frame,
    kinds: Sequence[Measurement],
    dims: int | None,
    wind: Sequence[float] | None,
) -> dict[str, float]:
    if path == "straight":
        return {}
    if path != "surface":
        raise InputError(f"--path is straight or surface, not {path!r}.")
    if not isinstance(frame, Ellipsoid):
        raise InputError("--path surface needs lat and lon, or --crs. Give those, or leave it out.")
    conflicts = {"--dims 3": dims == 3, "--wind": wind is not None}
    conflicts |= {kind.name: kind.name in ("fdoa", "elevation") for kind in kinds}
    for name in filter(conflicts.get, conflicts):
        raise InputError(f"--path surface does not go with {name}. Leave one of them out.")
    return surface_fields(frame)


def _place(
    fields: dict[str, Any],
    prefix: str,
    frame: Frame,
    position: Array,
    velocity: ArrayLike | None,
    kinds: Sequence[Measurement],
    level: bool,
    index: Array | None = None,
) -> Array:
    """Add the Cartesian fields of sensors or references, and return their search coordinates."""
    if frame.curved:
        require(~(np.abs(position[:, 0]) > 90), "The latitude is outside -90 to 90", index)
        require(~(np.abs(position[:, 1]) > 360), "The longitude is outside -180 to 360", index)
    coordinates = frame.coordinates(position[:, :2] if level else position)
    fields[prefix + "position"] = frame.cartesian(coordinates)
    if frame.curved:
        fields[prefix + "axes"] = frame.axes(coordinates)
    if any(kind.uses_velocity for kind in kinds):
        local = np.zeros(3) if velocity is None else in_three_dimensions(velocity)
        if local.shape not in ((3,), coordinates.shape) or np.isinf(local).any():
            raise InputError(f"{prefix}velocity must have shape (rows, 2 or 3) and be finite.")
        local = np.nan_to_num(local) * (1, 1, not level)
        fields[prefix + "velocity"] = np.einsum("...ij,...i->...j", frame.axes(coordinates), local)
    return coordinates


def _check_knowledge(pd: float | None, count: int | None, seed: int, side: str | None) -> None:
    if side not in (None, "above", "below"):
        raise InputError(f"--side is above or below, not {side!r}.")
    if pd is not None and not 0 < pd <= 1:
        raise InputError(f"pd is a probability above 0 and at most 1, not {pd}.")
    if count is not None and count < 1:
        raise InputError(f"count must be at least 1, not {count}.")
    if seed < 0:
        raise InputError(f"seed must not be negative, not {seed}.")
