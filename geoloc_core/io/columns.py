"""The columns that geoloc's tables share, and the other headers that people give them."""

from collections.abc import Collection, Iterable, Mapping

from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io.json_documents import fixes_in_document
from geoloc_core.io.tabular.headers import Vocabulary
from geoloc_core.models.measurements import Range

LABELS = ("window", "event", "emitter")
PLACE_UNITS = dict.fromkeys(("x", "y", "z"), "m") | dict.fromkeys(("lat", "lon"), "degrees")
VELOCITY_UNITS = dict.fromkeys(("vx", "vy", "vz"), "m/s")
SENSOR_DETAILS = {
    "sigma_position": "m",
    "temperature": "°C",
    "heading": "degrees",
    "declination": "degrees",
    "date": "",
}
"""Optional in both the measurement table and the sensor table."""

SOUND_DETAILS = {"timing", "duration", "low_hz", "high_hz"}
"""What `listen` adds to describe each sound. Together they mark its table."""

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
# Tentative, the likelier first. A minus negates the column.
_GUESSES = {
    "sensor": "recorder mic anchor channel",
    "x": "utm_e utme",
    "y": "utm_n utmn",
    "z": "elevation elev",
    "-z": "depth",
    "lat": "deploy_lat",
    "lon": "deploy_long",
    "-emitter_height": "emitter_depth",
    "range": "distance dist",
    "temperature": "temp air_temp air_temperature",
    "strength": "level level_db snr snr_db rssi rssi_db rssi_dbm strength_db signal_strength "
    "power_db amplitude amplitude_db amp peak_amp max_amp",
    "from": "deploy_date_time",
    "until": "recover_date_time",
}


def value_columns(kind: Measurement) -> dict[str, str]:
    """The columns that can hold a type's values, with their units."""
    if kind.is_arrival_time:
        return {kind.name: kind.unit, f"{kind.name}_ns": "ns"}
    return {kind.name: kind.unit}


def claimed_names(kinds: Iterable[Measurement]) -> set[str]:
    """The names of the types, their parameters and offsets, to which our optional columns yield.

    That goes for our own `range` too, which is younger than some plugins that use the word.
    """
    return {
        name.casefold()
        for kind in kinds
        if type(kind) is not Range
        for name in (kind.name, *kind.parameters, kind.offset)
        if name
    }


def vocabulary(
    units: Mapping[str, str],
    renames: Mapping[str, str] | None = None,
    aliases: Mapping[str, str] | None = None,
    *,
    optional: Mapping[str, str] | None = None,
    essential: Collection[str] = (),
    claimed: Collection[str] = (),
) -> Vocabulary:
    """What a table with these columns may call them.

    Args:
        aliases: This kind of table's own, theirs to ours.
        optional: Further columns with their units, which the table can do without.
        claimed: Names that plugins use, and that therefore mean nothing of ours.
    """
    extra = {name: unit for name, unit in (optional or {}).items() if name not in claimed}
    if "range" in units and "range" not in claimed:
        extra["range"] = units["range"]
    units = {**extra, **units}
    guesses = {
        theirs: ours
        for theirs, ours in _by_header(_GUESSES, units).items()
        if ours not in claimed and (theirs not in claimed or theirs == "elevation")
    }
    return Vocabulary(
        units,
        renames or {},
        {**_by_header(_SYNONYMS, units), **(aliases or {})},
        identifiers=("sensor", "reference", "status", "doubt", *LABELS),
        from_json=fixes_in_document,
        guesses=guesses,
        optional=set(extra),
        essential=essential,
    )


def _by_header(synonyms: Mapping[str, str], units: Mapping[str, str]) -> dict[str, str]:
    return {
        prefix + synonym: ("-" if ours.startswith("-") else "") + prefix + ours.lstrip("-")
        for prefix in ("", "reference_", "sigma_")
        for ours, names in synonyms.items()
        if prefix + ours.lstrip("-") in units
        for synonym in names.split()
    }
