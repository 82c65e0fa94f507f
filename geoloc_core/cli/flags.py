"""The flags that several commands share, and their parsing."""

import json
from typing import Annotated, Any

import typer

from geoloc_core.base.errors import InputError
from geoloc_core.base.options import parse_pairs


def flag(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


Scenario = Annotated[str, typer.Argument(help="A name (see geoloc plugins) or a TOML file.")]
JsonOutput = Annotated[str | None, flag("FILE.json", "Write the figures.", "-o", "--output")]
Sensors = Annotated[str | None, flag("FILE", "The sensor table: positions or tracks.")]
Speed = Annotated[str | None, flag("M/S", "Or light, radio, air, air:CELSIUS, water.")]
Sigma = Annotated[
    list[str] | None,
    flag("COLUMN=VALUE", "Noise, in that column's unit. Repeatable. locate can learn it."),
]
Carrier = Annotated[float | None, flag("HZ", "The carrier frequency, for fdoa.")]
Known = Annotated[
    list[str] | None, flag("NAME=VALUE", "A plugin type's parameter or known offset.")
]
Dims = Annotated[int | None, flag("2|3", "2 ignores heights.")]
EmitterHeight = Annotated[float | None, flag("M", "The emitters' known height.")]
Column = Annotated[
    list[str] | None, flag("OURS=THEIRS", "Name a column. A+B joins several, as in toa=Date+Time.")
]
Crs = Annotated[str | None, flag("EPSG:CODE", "The projection that x and y are in.")]
North = Annotated[
    str | None, flag("true|grid|magnetic|heading", "What bearings count from. Default: true.")
]
Declination = Annotated[float | None, flag("DEG", "Of magnetic north; east is positive.")]
Unit = Annotated[list[str] | None, flag("COLUMN=UNIT", "A column's unit, as in z=ft. Repeatable.")]
DateOrder = Annotated[str | None, flag("dmy|mdy", "How to read a date such as 01/02/2024.")]
Sheet = Annotated[str | None, flag("NAME", "The sheet of a workbook to read.")]
Positions = Annotated[
    str | None, flag("rows|sensors", "Which table's positions count, if both have them.")
]
SignalPath = Annotated[
    str | None, flag("straight|surface", "Signals go straight, or along the Earth's surface.")
]
Encoding = Annotated[str | None, flag("NAME", "The code page of a file that is not Unicode.")]
Decimal = Annotated[str | None, flag(".|,", "The decimal mark, where a file leaves it open.")]

Wind = Annotated[
    str | None, flag("SPEED,FROM", "A wind or current: m/s, and the degrees that it comes from.")
]
Side = Annotated[str | None, flag("above|below", "Which side of a flat array the emitters are on.")]

Region = Annotated[
    str | None, flag("XMIN,YMIN,XMAX,YMAX[,ZMIN,ZMAX]", "Where emitters lie; W,S,E,N for lat/lon.")
]
Pd = Annotated[float | None, flag("P", "The probability that a sensor hears an event.")]
Count = Annotated[int | None, flag("N", "The number of emitters in each window.")]
CalibrationFile = Annotated[
    str | None, flag("FILE", "What geoloc calibrate or --save-calibration wrote.")
]
SelfCalibrate = Annotated[
    str | None,
    flag(
        "auto|off", "Learn what the stated model gets wrong. Default: auto, but off on scenarios."
    ),
]

Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same result.")]
Workers = Annotated[int, typer.Option(metavar="N", help="Local processes to work in.")]
Scheduler = Annotated[str | None, flag("ADDRESS", "A running Dask scheduler to work on.")]
Report = Annotated[str | None, flag("FILE.html", "Write a self-contained report.")]
Plot = Annotated[str | None, flag("FILE", "Draw a picture: .png, .svg or .pdf.")]
With = Annotated[
    list[str] | None, flag("KEY=VALUE", "Change the scenario, as in emitters.count=3.", "--with")
]

Radius = Annotated[float | None, flag("M", "A fix further than this from the truth is false.")]
Seconds = Annotated[float | None, flag("S", "So is one whose time is further off than this.")]
TimeShift = Annotated[str | None, flag("S|auto", "Add this to the fixes' times before scoring.")]
TruthSigma = Annotated[float | None, flag("METRES", "The truth's own error on each axis.")]

_PLAIN = (
    *("sensors", "speed", "carrier", "dims", "emitter_height", "crs", "north", "encoding"),
    *("decimal", "side", "path", "declination", "date_order", "sheet", "positions"),
    *(
        "pd",
        "count",
        "calibration",
        "self_calibrate",
        "radius",
        "seconds",
        "time_shift",
        "truth_sigma",
    ),
)


def settings(flags: dict[str, Any]) -> dict[str, Any]:
    """Those shared flags of a command that were given, as the Python API's keyword arguments."""
    given = {name: flags[name] for name in _PLAIN if flags.get(name) is not None}
    for name in ("sigma", "known"):
        if pairs := parse_pairs(flags.get(name), f"--{name}"):
            given[name] = {
                key.lower(): _number(value, f"--{name} {key}") for key, value in pairs.items()
            }
    if flags.get("column"):
        given["columns"] = parse_pairs(flags["column"], "--column")
    if flags.get("unit"):
        given["unit"] = parse_pairs(flags["unit"], "--unit")
    for name in ("region", "wind"):
        if flags.get(name) is not None:
            given[name] = [_number(part, f"--{name}") for part in flags[name].split(",")]
    return given


def scenario_values(pairs: list[str] | None, name: str, lists: bool = False) -> dict[str, Any]:
    """KEY=VALUE pairs whose values are JSON or bare words; with `lists`, separated by commas."""

    def parse(text: str) -> Any:
        try:
            return json.loads(f"[{text}]" if lists else text)
        except ValueError:
            return text.split(",") if lists else text

    return {key: parse(text) for key, text in parse_pairs(pairs, name).items()}


def _number(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name}: {text!r} is not a number. Write it like 0.25 or 1e-3.") from None
