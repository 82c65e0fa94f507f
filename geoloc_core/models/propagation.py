"""How signals travel: speeds by name, paths, and the time that they take in a moving medium."""

import math

import numpy as np

from geoloc_core.base.arrays import Array, dot
from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.sites import Sites
from geoloc_core.models.geodesics import follows_surface, surface_distance, surface_gradient

LIGHT = 299_792_458.0
NAMED = {"light": LIGHT, "radio": LIGHT / 1.0003, "water": 1500.0}
NEAREST_SQUARED = 1e-12
"""Square metres. Keeps the gradient of an angle finite for an emitter on the sensor."""


def parse_speed(speed: float | str) -> float:
    """Metres a second, from a number, `light`, `radio`, `water`, `air` (20 °C) or `air:CELSIUS`."""
    name, _, celsius = str(speed).strip().lower().partition(":")
    try:
        if name == "air":
            value = float(speed_in_air(float(celsius or 20)))
        else:
            value = math.nan if celsius else NAMED.get(name) or float(name)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(
            f"The speed {speed!r} is not usable. Give a positive number of m/s, "
            "or light, radio, water, air or air:CELSIUS."
        )
    return value


def speed_in_air(celsius: Array | float) -> Array:
    """Of dry air as an ideal gas: 331.3 m/s at 0 °C, growing with the root of the temperature."""
    with np.errstate(invalid="ignore"):
        return 331.3 * np.sqrt(1 + np.asarray(celsius) / 273.15)


def path_length(emitter: Array, sites: Sites) -> Array:
    return surface_distance(emitter, sites) if follows_surface(sites) else sites.distance(emitter)


def path_length_gradient(emitter: Array, sites: Sites) -> Array:
    return surface_gradient(emitter, sites) if follows_surface(sites) else sites.direction(emitter)


def wind_vector(speed: float, blows_from: float) -> Array:
    """East, north and up, from m/s and the compass degrees that a wind or current comes from."""
    angle = math.radians(blows_from)
    return -speed * np.array([math.sin(angle), math.cos(angle), 0.0])


def travel_time(emitter: Array, sites: Sites) -> Array:
    """Seconds from the emitter to each sensor.

    The wavefront is a sphere that drifts with the wind w, so |d + w·t| = c·t, where d runs from
    the sensor to the emitter.
    """
    if "wind" not in sites:
        return path_length(emitter, sites) / sites["speed"]
    # t = (d·w + √((d·w)² + (c² − w²)·d²)) / (c² − w²)
    _, along, excess, root = _drift_terms(emitter, sites)
    return (along + root) / excess


def travel_time_gradient(emitter: Array, sites: Sites) -> Array:
    if "wind" not in sites:
        return path_length_gradient(emitter, sites) / sites["speed"][..., None]
    # ∇t = (d + w·t) / √((d·w)² + (c² − w²)·d²)
    offset, along, excess, root = _drift_terms(emitter, sites)
    drifted = offset + sites["wind"] * ((along + root) / excess)[..., None]
    return drifted / np.maximum(root, 1e-150)[..., None]


def _drift_terms(emitter: Array, sites: Sites) -> tuple[Array, Array, Array, Array]:
    offset, wind = emitter - sites.position, sites["wind"]
    along, excess = dot(offset, wind), sites["speed"] ** 2 - dot(wind, wind)
    return offset, along, excess, np.sqrt(along**2 + excess * dot(offset, offset))
