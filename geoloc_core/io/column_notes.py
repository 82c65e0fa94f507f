"""The notes on a table's columns: those that were converted, and those that were not used."""

import re
import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io.tabular.headers import bare_name
from geoloc_core.io.tabular.table import Table
from geoloc_core.io.tabular.times import is_time_of_day

# What `listen` adds to describe each sound. Together they mark its table, and need no note.
_FOR_THE_READER = {"timing", "duration", "low_hz", "high_hz"}
_MOST_NAMED = 8
_FRACTION = (
    r"^(?:(?:toa|time)_)?(?:frac\w*|subsec\w*|[mun]s(?:ec)?|(?:milli|micro|nano)s(?:econds?)?)$"
)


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
        note += " --dims 2 ignores heights."
    return [note]


def unused_note(table: Table, hints: Sequence[Hint]) -> list[str]:
    """One note that lists the unused columns, and says how to use those that may matter."""
    unused = [h for h in table.unused_headers() if not re.fullmatch(r"Unnamed: \d+", h)]
    if set(unused) >= _FOR_THE_READER:
        unused = [header for header in unused if header not in _FOR_THE_READER]
    if not unused:
        return []
    advice: dict[str, str] = {}
    for hint in hints:
        matched = table.headings[hint.ours].text if hint.ours in table.headings else None
        alike = [h for h in unused if re.search(rf"(?:^|_)(?:{hint.words})(?:_|$)", _words(h))]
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
        yield from height_hints(table, "the sensor's")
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


def height_hints(table: Table, whose: str) -> Iterator[Hint]:
    if "z" not in table and ("x" in table or "lat" in table):
        yield Hint("depth", "depth", f"{whose} depth")
        yield Hint("alt|altitude|height|elev|elevation|z", "z", f"{whose} height")


def _words(header: str) -> str:
    return bare_name(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header))
