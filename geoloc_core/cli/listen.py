"""`geoloc listen`."""

import sys
from typing import Annotated

import typer

from geoloc_core.base.errors import InputError
from geoloc_core.cli import flags
from geoloc_core.cli.flags import flag
from geoloc_core.cli.outputs import Outputs
from geoloc_core.cli.terminal import say, working


def listen(
    recordings: Annotated[
        list[str],
        typer.Argument(help="A table of file, sensor and start; or audio files, or a folder."),
    ],
    sensors: Annotated[str, flag("FILE", "The sensor table: each recorder's position.")],
    output: Annotated[
        str | None, flag("FILE.csv", "Write the measurement table.", "-o", "--output")
    ] = None,
    speed: Annotated[str | None, flag("M/S", "Of sound. Or air, air:CELSIUS, water.")] = None,
    band: Annotated[str | None, flag("LOW,HIGH", "The frequencies to use, in Hz.")] = None,
    detections: Annotated[
        list[str] | None,
        flag("FILE", "Time only these boxes: Raven, BirdNET or Audacity. Repeatable, or a folder."),
    ] = None,
    dims: flags.Dims = None,
    emitter_height: flags.EmitterHeight = None,
    region: flags.Region = None,
    report: flags.Report = None,
    listening: Annotated[
        str | None, flag("FILE.csv", "Write when each sensor was recording.")
    ] = None,
    column: flags.Column = None,
    unit: flags.Unit = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    sheet: flags.Sheet = None,
    workers: flags.Workers = 1,
) -> None:
    """Turn audio recordings into arrival times, ready for locate."""
    given = flags.settings(locals())
    from geoloc_core.io.csv_writing import csv_text
    from geoloc_core.signals.audio import api

    try:
        limits = None if band is None else [float(edge) for edge in band.split(",")]
    except ValueError:
        raise InputError(f"--band is LOW,HIGH in hertz, as in 2000,8000, not {band!r}.") from None
    outputs = Outputs(*recordings, sensors, *detections or ())
    outputs.plan(output, [".csv"], lambda heard, _: heard.text())
    outputs.plan(listening, [".csv"], lambda heard, _: csv_text(heard.listening, ["from", "until"]))
    outputs.plan(report, [".html"], lambda heard, _: heard.report())
    with working("Listening") as progress:
        heard = api.listen(
            recordings,
            band=limits,
            detections=detections or None,
            workers=workers,
            progress=progress,
            **given,
        )
        outputs.write(heard)
    if output is None:
        sys.stdout.buffer.write(heard.text().encode())
    say(*heard.notes, heard.summary())
    if region is not None and len(heard):
        say(f"The table cannot hold the region, so give locate --region={region} too.")
