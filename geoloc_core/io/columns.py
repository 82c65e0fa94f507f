"""The columns that geoloc's tables share, and the other headers that people give them."""

from collections.abc import Mapping

from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io.json_documents import fixes_in_document
from geoloc_core.io.tabular.headers import Vocabulary

LABELS = ("window", "event", "emitter")
PLACE_UNITS = dict.fromkeys(("x", "y", "z"), "m") | dict.fromkeys(("lat", "lon"), "degrees")
VELOCITY_UNITS = dict.fromkeys(("vx", "vy", "vz"), "m/s")

# `height` and `z` are one column inside, so that either goes with either pair.
_SYNONYMS = {
    "sensor": "station receiver serial sensor_id station_id receiver_id hydrophone microphone",
    "event": "event_id",
    "emitter": "transmitter tag tag_id emitter_id",
    "reference": "reference_sensor ref",
    "toa": "arrival_time time_of_arrival arrival",
    "time": "timestamp datetime",
    "bearing": "azimuth aoa",
    "x": "easting east utm_x utm_easting",
    "y": "northing north utm_y utm_northing",
    "lat": "latitude",
    "lon": "longitude lng long",
    "z": "height altitude alt",
}


def value_columns(kind: Measurement) -> dict[str, str]:
    """The columns that can hold a type's values, with their units."""
    if kind.is_arrival_time:
        return {kind.name: kind.unit, f"{kind.name}_ns": "ns"}
    return {kind.name: kind.unit}


def vocabulary(
    units: Mapping[str, str],
    renames: Mapping[str, str] | None = None,
    aliases: Mapping[str, str] | None = None,
) -> Vocabulary:
    """What a table with these columns may call them. `aliases` are its own, theirs to ours."""
    shared = {
        prefix + synonym: prefix + ours
        for prefix in ("", "reference_", "sigma_")
        for ours, synonyms in _SYNONYMS.items()
        if prefix + ours in units
        for synonym in synonyms.split()
    }
    return Vocabulary(
        units,
        renames or {},
        {**shared, **(aliases or {})},
        identifiers=("sensor", "reference", "status", *LABELS),
        from_json=fixes_in_document,
    )
