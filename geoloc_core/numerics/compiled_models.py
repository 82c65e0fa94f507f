"""The compiled models of measurement types, in the form that kernels take.

Each model is compiled into a loop over sites, which kernels call by its address. So kernels still
know no type, and are compiled and cached once for every mix of types.
"""

import math
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.frames import ECCENTRICITY_SQUARED, EQUATORIAL_RADIUS, Frame
from geoloc_core.interfaces.measurement import Measurement, compiled_model_of
from geoloc_core.interfaces.problem import Problem
from geoloc_core.interfaces.sites import Sites
from geoloc_core.numerics.jit import callback, subkernel
from geoloc_core.numerics.jit_intrinsics import MATRIX, VECTOR, Matrix, Vector, call, read, write

MODELLED = (0.0, 0.0, 0.0, 0.0)
"""What a model gives for one site: the prediction, and its slopes along the search coordinates."""

_FLOATS, _INTEGERS = numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64)
_ELLIPSOID = (VECTOR, VECTOR, MATRIX)


class Models(NamedTuple):
    addresses: Array
    """Shape (types, 3): of each type's loop, its table of sites, and the frame's constants."""

    site: Array
    """Each site's row in those tables."""


NO_MODELS = Models(np.empty((0, 3), np.int64), np.empty(0, np.int64))


def models_of(problem: Problem, sites: Sites) -> Models:
    """The problem's models at these sites. There are no addresses unless every type has one.

    The addresses are good for as long as `sites` lives.
    """
    if (indexed := sites.indexed) is None or numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return NO_MODELS
    table, rows = indexed
    key = (problem.frame, *map(id, problem.measurements))
    if (linked := table.derived.get(key)) is None:
        linked = table.derived.setdefault(key, _link(problem.measurements, problem.frame, table))
    return Models(linked[0], rows) if len(linked[0]) else NO_MODELS


@subkernel
def run_model(
    addresses: Array, kind: int, point: Vector, sites: Array, start: int, stop: int, out: Array
) -> None:
    """Put what the model gives at each of `sites[start:stop]` in `out[start:stop]`."""
    loop, table, frame = read(addresses, kind, (0, 0, 0))
    call(loop, (table, frame, point[0], point[1], point[2], sites, start, stop, out))


def _link(kinds: tuple[Measurement, ...], frame: Frame, sites: Sites) -> tuple[Array, list[Any]]:
    """The addresses, and all that must live for them to stay good."""
    offers = [compiled_model_of(kind, sites) for kind in kinds]
    constants, count = frame.constants, len(sites.position)
    addresses, owners = [], [kinds, constants]
    for offer in offers:
        if offer is None:
            return NO_MODELS.addresses, owners
        function, *fields = offer
        shapes = tuple(np.shape(field)[1:] for field in fields)
        edges = [0]
        for shape in shapes:
            edges.append(edges[-1] + math.prod(shape))
        table = np.empty((count, edges[-1]))
        for field, start, stop in zip(fields, edges, edges[1:], strict=False):
            table[:, start:stop] = np.reshape(field, (-1, stop - start))
        loop = _loop_over_sites(function, shapes, frame.curved)
        addresses.append([loop.address, table.ctypes.data, constants.ctypes.data])
        owners += [loop, table]
    return np.array(addresses, np.int64), owners


@lru_cache(maxsize=256)
def _loop_over_sites(
    function: Callable[..., Any], shapes: tuple[tuple[int, ...], ...], curved: bool
) -> Any:
    model = function if hasattr(function, "py_func") else subkernel(function)
    fields = tuple(map(_zeros, shapes))

    def flat(table, frame, x, y, z, sites, start, stop, out):  # type: ignore[no-untyped-def]
        for line in range(start, stop):
            value, dx, dy, dz = model((x, y, z), *read(table, sites[line], fields))
            write(out, line, (float(value), float(dx), float(dy), float(dz)))

    def on_ellipsoid(table, frame, x, y, z, sites, start, stop, out):  # type: ignore[no-untyped-def]
        emitter, tangents = _to_cartesian((x, y, z), read(frame, 0, _ELLIPSOID))
        for line in range(start, stop):
            value, dx, dy, dz = model(emitter, *read(table, sites[line], fields))
            east, north, up = rotated(tangents, (float(dx), float(dy), float(dz)))
            write(out, line, (float(value), east, north, up))

    loop = on_ellipsoid if curved else flat
    # The name of its file in the cache.
    loop.__qualname__ = re.sub(r"\W+", "_", f"{function.__module__}.{function.__name__}{shapes}")
    loop.__qualname__ += loop.__name__
    point, span = [numba.float64] * 3, [numba.int64] * 2
    return callback(loop, _FLOATS, _FLOATS, *point, _INTEGERS, *span, _FLOATS)


def _zeros(shape: tuple[int, ...]) -> Any:
    return (_zeros(shape[1:]),) * shape[0] if shape else 0.0


@subkernel
def rotated(rows: Matrix, vector: Vector) -> Vector:
    (a, b, c), (x, y, z) = rows, vector
    return (
        a[0] * x + a[1] * y + a[2] * z,
        b[0] * x + b[1] * y + b[2] * z,
        c[0] * x + c[1] * y + c[2] * z,
    )


@subkernel
def _to_cartesian(point: Vector, frame: tuple[Vector, Vector, Matrix]) -> tuple[Vector, Matrix]:
    """`Ellipsoid.cartesian` of one point, and its derivative along each search coordinate."""
    (lat, lon, parallel_radius), origin, rotation = frame
    lat, lon, height = (
        lat + point[1] / EQUATORIAL_RADIUS,
        lon + point[0] / parallel_radius,
        point[2],
    )
    sin_lat, cos_lat, sin_lon, cos_lon = math.sin(lat), math.cos(lat), math.sin(lon), math.cos(lon)
    squeeze = 1 - ECCENTRICITY_SQUARED * sin_lat * sin_lat
    prime = EQUATORIAL_RADIUS / math.sqrt(squeeze)
    polar = prime * (1 - ECCENTRICITY_SQUARED)
    from_axis, along_axis = (prime + height) * cos_lat, (polar + height) * sin_lat
    x, y, z = from_axis * cos_lon, from_axis * sin_lon, along_axis
    east, north = from_axis / parallel_radius, (polar / squeeze + height) / EQUATORIAL_RADIUS
    inward = -north * sin_lat
    return rotated(rotation, (x - origin[0], y - origin[1], z - origin[2])), (
        rotated(rotation, (-east * sin_lon, east * cos_lon, 0.0)),
        rotated(rotation, (inward * cos_lon, inward * sin_lon, north * cos_lat)),
        rotated(rotation, (cos_lat * cos_lon, cos_lat * sin_lon, sin_lat)),
    )
