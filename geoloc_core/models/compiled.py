"""The built-in types' compiled models: a value and its gradient, for one emitter and one site.

They are imported on first use, because Numba is slow to load.
"""

import math

from geoloc_core.models.propagation import NEAREST_SQUARED
from geoloc_core.numerics.arctangent import atan2
from geoloc_core.numerics.compiled_models import rotated
from geoloc_core.numerics.jit import subkernel
from geoloc_core.numerics.jit_intrinsics import Matrix, Vector

Modelled = tuple[float, float, float, float]


@subkernel
def travel(emitter: Vector, position: Vector, slowness: float) -> Modelled:
    x, y, z = emitter[0] - position[0], emitter[1] - position[1], emitter[2] - position[2]
    distance = math.sqrt(x * x + y * y + z * z)
    slope = slowness / (distance + 1e-150)
    return distance * slowness, x * slope, y * slope, z * slope


@subkernel
def travel_in_wind(emitter: Vector, position: Vector, speed: float, wind: Vector) -> Modelled:
    """As `propagation.travel_time` derives it."""
    x, y, z = emitter[0] - position[0], emitter[1] - position[1], emitter[2] - position[2]
    u, v, w = wind
    along, excess = x * u + y * v + z * w, speed * speed - (u * u + v * v + w * w)
    root = math.sqrt(along * along + excess * (x * x + y * y + z * z))
    time, slope = (along + root) / excess, 1 / (root + 1e-150)
    return time, (x + u * time) * slope, (y + v * time) * slope, (z + w * time) * slope


@subkernel
def travel_difference(
    emitter: Vector, position: Vector, other: Vector, slowness: float
) -> Modelled:
    return _minus(travel(emitter, position, slowness), travel(emitter, other, slowness))


@subkernel
def difference_in_wind(
    emitter: Vector, position: Vector, other: Vector, speed: float, wind: Vector
) -> Modelled:
    ours = travel_in_wind(emitter, position, speed, wind)
    return _minus(ours, travel_in_wind(emitter, other, speed, wind))


@subkernel
def doppler_difference(
    emitter: Vector,
    position: Vector,
    velocity: Vector,
    other: Vector,
    other_velocity: Vector,
    wavenumber: float,
) -> Modelled:
    ours = _closing_speed(emitter, position, velocity)
    value, x, y, z = _minus(ours, _closing_speed(emitter, other, other_velocity))
    return value * wavenumber, x * wavenumber, y * wavenumber, z * wavenumber


@subkernel
def bearing(emitter: Vector, position: Vector) -> Modelled:
    east, north = emitter[0] - position[0], emitter[1] - position[1]
    slope = 1 / (east * east + north * north + NEAREST_SQUARED)
    return atan2(east, north), north * slope, -east * slope, 0.0


@subkernel
def elevation(emitter: Vector, position: Vector) -> Modelled:
    east, north, up = emitter[0] - position[0], emitter[1] - position[1], emitter[2] - position[2]
    level = east * east + north * north
    ground = math.sqrt(level + NEAREST_SQUARED)
    squared = ground * ground + up * up
    outward = -up / (ground * squared)
    return atan2(up, math.sqrt(level)), east * outward, north * outward, ground / squared


@subkernel
def tilted_bearing(emitter: Vector, position: Vector, axes: Matrix) -> Modelled:
    return _from_local(bearing(rotated(axes, emitter), rotated(axes, position)), axes)


@subkernel
def tilted_elevation(emitter: Vector, position: Vector, axes: Matrix) -> Modelled:
    return _from_local(elevation(rotated(axes, emitter), rotated(axes, position)), axes)


@subkernel
def _from_local(local: Modelled, axes: Matrix) -> Modelled:
    (a, b, c), (value, east, north, up) = axes, local
    columns = (a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])
    x, y, z = rotated(columns, (east, north, up))
    return value, x, y, z


@subkernel
def _closing_speed(emitter: Vector, position: Vector, velocity: Vector) -> Modelled:
    (distance, x, y, z), (u, v, w) = travel(emitter, position, 1.0), velocity
    closing, slope = x * u + y * v + z * w, 1 / max(distance, 1e-6)
    return closing, (u - closing * x) * slope, (v - closing * y) * slope, (w - closing * z) * slope


@subkernel
def _minus(a: Modelled, b: Modelled) -> Modelled:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]
