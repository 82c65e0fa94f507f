"""How signals travel: speeds by name, and the time that they take through a moving medium."""

import math

import numpy as np

from geoloc_core.base.arrays import Array, dot
from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.sites import Sites

LIGHT = 299_792_458.0
NAMED = {"light": LIGHT, "radio": LIGHT / 1.0003, "water": 1500.0}


def parse_speed(speed: float | str) -> float:
    """Metres a second, from a number, `light`, `radio`, `water`, `air` (20 °C) or `air:CELSIUS`."""
    name, _, celsius = str(speed).strip().lower().partition(":")
    try:
        if name == "air":
            value = 331.3 * math.sqrt(1 + float(celsius or 20) / 273.15)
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
        return sites.distance(emitter) / sites["speed"]
    # t = (d·w + √((d·w)² + (c² − w²)·d²)) / (c² − w²)
    _, along, excess, root = _drift_terms(emitter, sites)
    return (along + root) / excess


def travel_time_gradient(emitter: Array, sites: Sites) -> Array:
    if "wind" not in sites:
        return sites.direction(emitter) / sites["speed"][..., None]
    # ∇t = (d + w·t) / √((d·w)² + (c² − w²)·d²)
    offset, along, excess, root = _drift_terms(emitter, sites)
    drifted = offset + sites["wind"] * ((along + root) / excess)[..., None]
    return drifted / np.maximum(root, 1e-150)[..., None]


def _drift_terms(emitter: Array, sites: Sites) -> tuple[Array, Array, Array, Array]:
    offset, wind = emitter - sites.position, sites["wind"]
    along, excess = dot(offset, wind), sites["speed"] ** 2 - dot(wind, wind)
    return offset, along, excess, np.sqrt(along**2 + excess * dot(offset, offset))
