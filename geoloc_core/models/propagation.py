"""Propagation speeds by name."""

import math

from geoloc_core.base.errors import InputError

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
