"""The notes on a table's columns: those that were converted, and those that were not used."""

import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io.columns import SOUND_DETAILS
from geoloc_core.io.tabular.headers import bare_name
from geoloc_core.io.tabular.table import Table
from geoloc_core.io.tabular.times import is_time_of_day

_MOST_NAMED = 8
_FRACTION = (
    r"^(?:(?:toa|time)_)?(?:frac\w*|subsec\w*|[mun]s(?:ec)?|(?:milli|micro|nano)s(?:econds?)?)$"
)
_EMITTERS = (
    "animal|individual|collar|fish|bird|bat|whale|icao|icao24|hex|callsign|aircraft|flight|mmsi"
)
_MEASUREMENTS = {
    "bearing": "compass|direction|angle|az|azi|brg|doa",
    "toa": "time|timestamp|datetime|onset|pick|detected|t",
}


class Hint(NamedTuple):
    words: str
    """A pattern for a word of the header."""

    ours: str
    meaning: str
    flag: str = ""
    """What it takes beside the column's name."""


def conversion_note(table: Table) -> list[str]:
    changes = []
    for ours in table.columns:
        heading = table.headings[ours]
        if heading.converted or heading.negated or (ours == "z" and heading.tentative):
            unit = f" in {heading.unit}" if heading.converted else ""
            changes.append(f"{heading.text!r} as {'minus ' if heading.negated else ''}{ours}{unit}")
    if not changes:
        return []
    note = f"{table.source}: read {', '.join(changes)}."
    if any(table.headings[ours].converted for ours in table.columns):
        note += " --sigma and the results stay in seconds, degrees and metres, or x, y in --crs."
    for flat, z in (("x", "z"), ("reference_x", "reference_z")):
        both = flat in table and z in table
        if both and table.headings[flat].converted and not table.headings[z].unit:
            note += f" {table.header(z)!r} has no unit: if that is not metres, add --unit {z}=UNIT."
    if table.is_tentative("z"):
        note += " To leave the heights out, add --dims 2."
    return [note]


def unused_note(table: Table, hints: Iterable[Hint]) -> list[str]:
    """One note that lists the unused columns, and says how to use those that may matter."""
    unused = [h for h in table.unused_headers() if not re.fullmatch(r"Unnamed: \d+", h)]
    if set(unused) >= SOUND_DETAILS:
        unused = [header for header in unused if header not in SOUND_DETAILS]
    if not unused:
        return []
    advice: dict[str, str] = {}
    for hint in hints:
        matched = table.headings[hint.ours].text if hint.ours in table.headings else None
        alike = [h for h in unused if _has_word(h, hint.words)]
        header = matched if matched in unused and hint.flag else next(iter(alike), None)
        if header is not None and header not in advice:
            chosen = (
                hint.ours.replace("{}", header) if "=" in hint.ours else f"{hint.ours}={header}"
            )
            naming = "" if header == matched and hint.flag else f"--column {shlex.quote(chosen)} "
            advice[header] = f" If {header} is {hint.meaning}, add {(naming + hint.flag).strip()}."
    listed = [header[:40] for header in sorted(unused, key=lambda header: header not in advice)]
    more = f" and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
    noun = "column" if len(listed) == 1 else "columns"
    listing = f"{table.source}: did not use the {noun} {', '.join(listed[:_MOST_NAMED])}{more}."
    return [listing + "".join(advice.values())]


def measurement_hints(
    table: Table, kinds: Sequence[Measurement], idle: Sequence[Measurement], north: str
) -> Iterator[Hint]:
    """`kinds` are the types that were measured, and `idle` the others."""
    yield from sensor_hints(table, kinds, north)
    for kind in idle:
        words = "range|distance|dist" if kind.name == "range" else re.escape(kind.name.casefold())
        if kind.name in table.headings or kind.name == "range":
            yield Hint(words, kind.name, f"the emitter's {kind.name}", f"--sigma {kind.name}=VALUE")
    if any(kind.uses_height for kind in kinds) and "emitter_height" not in table:
        yield Hint("depth", "emitter_depth", "the emitter's depth")
        yield Hint("alt|altitude|height|z", "emitter_height", "the emitter's height")
    for kind in kinds:
        if kind.is_arrival_time and kind.name in table and kind.name not in table.parts:
            joined = f"{kind.name}={table.header(kind.name)}+{{}}"
            yield Hint(_FRACTION, joined, "the rest of the arrival time")
    for name in (*(kind.name for kind in kinds if kind.is_arrival_time), "time"):
        if name in table and name not in table.parts and is_time_of_day(table, name):
            yield Hint("date|day", f"{name}={{}}+{table.header(name)}", f"the date of {name}")
    if "event" not in table and "emitter" not in table:
        words = "^(?:g?id|ping|shot|call|annotation|(?:obs|fix|ping|shot|call|group)_(?:id|no))$"
        yield Hint(words, "event", "the same for all the rows of one emission")
    if "emitter" not in table:
        yield _emitter_hint(table, kinds)


def _emitter_hint(table: Table, kinds: Sequence[Measurement]) -> Hint:
    if "event" in table:
        joined = f"event={table.header('event')}+{{}}"
        return Hint(_EMITTERS, joined, "not the same for all the rows of an event")
    dates = [header for header in table.unused_headers() if _has_word(header, "date|day")]
    if dates and not any(kind.is_arrival_time for kind in kinds):
        return Hint(_EMITTERS, f"event={dates[0]}+{{}}", f"located once on each {dates[0]}")
    return Hint(_EMITTERS, "emitter", "the emitter's name")


def likely_measurement(table: Table) -> str:
    """For `--column`, where a table has no measurement under a name that we know."""
    guesses = (
        f"{ours}={header.strip()}"
        for ours, words in _MEASUREMENTS.items()
        for header in table.all_headers
        if _has_word(header, words)
    )
    return next(guesses, "toa=NAME")


def sensor_hints(table: Table, kinds: Sequence[Measurement], north: str) -> Iterator[Hint]:
    """Those that go for either table."""
    if any(kind.name == "bearing" for kind in kinds):
        if north != "heading":
            meaning = "the direction that the bearings count from"
            yield Hint("heading|hdg|yaw|course", "heading", meaning, "--north heading")
        flag = "--declination DEG" if north == "heading" else "--north magnetic"
        if north != "magnetic":
            yield Hint("declination|decl|magvar", "declination", "not yet applied", flag)
    if any("speed" in kind.parameters for kind in kinds) and "speed" not in table:
        yield Hint("temp|temperature", "temperature", "that of the air", "--speed air")
    if any(kind.uses_height for kind in kinds):
        yield from height_hints(table)
    for name, letters in (("lat", "ns|n_s"), ("lon", "ew|e_w")):
        if name in table and name not in table.parts:
            words = f"^(?:{letters}|{name}[a-z]*_(?:dir[a-z]*|hem[a-z]*|ref|{letters}))$"
            yield Hint(words, f"{name}={table.header(name)}+{{}}", "its hemisphere")
    for kind in kinds[:1]:
        if f"sigma_{kind.name}" not in table:
            words = f"^(?:{re.escape(kind.name)}_)?(?:sigma|sd|std|stdev|error|uncertainty)$"
            yield Hint(words, f"sigma_{kind.name}", f"the standard deviation of {kind.name}")


def deployment_hints(table: Table) -> Iterator[Hint]:
    if "from" not in table:
        yield Hint(
            "deployed|start|begin|deploy[a-z]*_(?:date|time)", "from", "when it was deployed"
        )
    if "until" not in table:
        yield Hint("recovered|end|(?:recover|retriev)[a-z]*_(?:date|time)", "until", "when it left")


def height_hints(table: Table) -> Iterator[Hint]:
    if "z" not in table and ("x" in table or "lat" in table):
        yield Hint("depth", "depth", "the sensor's depth")
        yield Hint("alt|altitude|height|elev|elevation|z", "z", "the sensor's height")


def _has_word(header: str, pattern: str) -> bool:
    words = bare_name(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header))
    return bool(re.search(rf"(?:^|_)(?:{pattern})(?:_|$)", words))
