"""A source of map tiles, for the user who asks for one."""

import re
from typing import NamedTuple

from geoloc_core.base.errors import InputError

_TEMPLATE = re.compile(r"(https?://[a-z0-9.-]+(?::\d+)?)/\S*", re.IGNORECASE | re.ASCII)


class Tiles(NamedTuple):
    url: str
    origin: str
    """The one place that the page may ask for pictures."""
    credit: str


def tile_source(name: str) -> Tiles:
    """From `osm`, or a URL with {z}, {x} and {y}."""
    if name.lower() == "osm":
        tiles = tile_source("https://tile.openstreetmap.org/{z}/{x}/{y}.png")
        return tiles._replace(credit="© OpenStreetMap contributors")
    match = _TEMPLATE.fullmatch(name)
    if not match or not all(f"{{{part}}}" in name for part in "zxy"):
        raise InputError(
            f"--tiles is osm, or an address like https://HOST/{{z}}/{{x}}/{{y}}.png, not {name!r}."
        )
    return Tiles(name, match[1], f"Tiles from {match[1].partition('//')[2]}")
