"""`geoloc correlate`."""

import sys
from typing import Annotated

import typer

from geoloc_core.cli import flags
from geoloc_core.cli.flags import flag
from geoloc_core.cli.outputs import Outputs
from geoloc_core.cli.terminal import say, working


def correlate(
    recordings: Annotated[
        list[str], typer.Argument(help=".sigmf-meta files. The first is the reference.")
    ],
    output: Annotated[
        str | None, flag("FILE.csv", "Write the measurement table.", "-o", "--output")
    ] = None,
    sensors: flags.Sensors = None,
    dwell: Annotated[
        float | None, flag("S", "Seconds for each measurement. Default: 2 if sensors move.")
    ] = None,
    speed: flags.Speed = None,
    max_fdoa: Annotated[
        float | None, flag("HZ", "How far to search in frequency, either way.")
    ] = None,
    column: flags.Column = None,
    crs: flags.Crs = None,
    unit: flags.Unit = None,
    date_order: flags.DateOrder = None,
    sheet: flags.Sheet = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
) -> None:
    """Turn IQ recordings into time and frequency differences."""
    given = flags.settings(locals())
    from geoloc_core.io.csv_writing import csv_text
    from geoloc_core.signals.iq import api

    outputs = Outputs(*recordings, sensors)
    outputs.plan(output, [".csv"], lambda table, _: csv_text(table))
    with working("Correlating") as progress:
        table = api.correlate(
            recordings, dwell=dwell, max_fdoa=max_fdoa, progress=progress, **given
        )
        outputs.write(table)
    if output is None:
        sys.stdout.buffer.write(csv_text(table).encode())
    say(
        *table.attrs["notes"],
        f"{len(table)} rows, at a median SNR of {table['snr_db'].median():.1f} dB.",
    )
