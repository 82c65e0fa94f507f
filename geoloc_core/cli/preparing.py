"""The commands that come before locating: `correlate`, `calibrate` and `coverage`."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from geoloc_core.cli import flags
from geoloc_core.cli.flags import flag
from geoloc_core.cli.outputs import PICTURES, Outputs
from geoloc_core.cli.terminal import say, show_table, working
from geoloc_core.errors import InputError

if TYPE_CHECKING:
    from geoloc_core.calibration.model import Calibration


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
) -> None:
    """Turn IQ recordings into time and frequency differences."""
    from geoloc_core.files.writing import csv_text
    from geoloc_core.signals import correlating

    outputs = Outputs(*recordings, sensors)
    outputs.plan(output, [".csv"], lambda table, _: csv_text(table))
    with working("Correlating") as progress:
        table = correlating.correlate(
            recordings, sensors, dwell=dwell, speed=speed, max_fdoa=max_fdoa, progress=progress
        )
        outputs.write(table)
    if output is None:
        sys.stdout.buffer.write(csv_text(table).encode())
    say(
        *table.attrs["notes"],
        f"{len(table)} rows, at a median SNR of {table['snr_db'].median():.1f} dB.",
    )


def calibrate(
    measurements: Annotated[
        str, typer.Argument(help="A measurement table with an emitter or event column.")
    ],
    beacons: Annotated[str, flag("FILE", "The known positions of some emitters or events.")],
    output: Annotated[str, flag("FILE.json", "Write the calibration.", "-o", "--output")],
    sensors: flags.Sensors = None,
    speed: flags.Speed = None,
    sigma: flags.Sigma = None,
    estimate_speed: Annotated[
        bool, typer.Option("--estimate-speed", help="Refine --speed too.")
    ] = False,
    plot: flags.Plot = None,
    carrier: flags.Carrier = None,
    known: flags.Known = None,
    dims: flags.Dims = None,
    emitter_height: flags.EmitterHeight = None,
    column: flags.Column = None,
    crs: flags.Crs = None,
    north: flags.North = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
) -> None:
    """Learn each sensor's clock, bias and noise from beacons."""
    given = flags.settings(locals())
    from geoloc_core.calibration import learning

    outputs = Outputs(measurements, sensors, beacons)
    outputs.plan(output, [".json"], lambda calibration, _: calibration.text())
    outputs.plan(plot, PICTURES, lambda calibration, _: calibration.plot())
    with working("Calibrating"):
        calibration = learning.calibrate(
            measurements, beacons=beacons, estimate_speed=estimate_speed, **given
        )
        outputs.write(calibration)
    _show_calibration(calibration)


def coverage(
    layout: Annotated[str | None, typer.Argument(help="A scenario, or a sensor table.")] = None,
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="FILE", help="A picture, or .csv.")
    ] = "coverage.png",
    sensors: flags.Sensors = None,
    speed: flags.Speed = None,
    sigma: flags.Sigma = None,
    region: flags.Region = None,
    height: Annotated[float | None, flag("M", "The height at which to map a 3D layout.")] = None,
    cells: Annotated[int, typer.Option(metavar="N", help="Points along each side.")] = 120,
    changes: flags.With = None,
    carrier: flags.Carrier = None,
    known: flags.Known = None,
    dims: flags.Dims = None,
    emitter_height: flags.EmitterHeight = None,
    column: flags.Column = None,
    crs: flags.Crs = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
) -> None:
    """Map the best accuracy that a layout of sensors allows."""
    given = flags.settings(locals())
    import numpy as np

    from geoloc_core import coverage_maps
    from geoloc_core.files.writing import csv_text

    if (layout is None) == (given.pop("sensors", None) is None):
        raise InputError("Give one layout: a scenario, or a sensor table.")
    outputs = Outputs(layout, sensors)
    outputs.plan(
        output,
        [*PICTURES, ".csv"],
        lambda c, kind: csv_text(c.table()) if kind == ".csv" else c.plot(),
    )
    with working("Mapping"):
        changed = flags.scenario_values(changes, "--with")
        mapped = coverage_maps.coverage(
            layout or sensors, height=height, cells=cells, changes=changed, **given
        )
        outputs.write(mapped)
    say(
        f"Wrote {output}. The bound is {np.nanmin(mapped.crlb):.3g} m at best, and "
        f"{np.nanmedian(mapped.crlb):.3g} m at the median."
    )


def _show_calibration(calibration: "Calibration") -> None:
    rows = []
    for name, entry in calibration.sensors.items():
        row = {"sensor": name}
        if clock := entry.clock:
            span = clock.readings[-1] - clock.readings[0]
            row["offset (s)"] = f"{clock.errors[0]:.9g}"
            row["drift (ppm)"] = (
                f"{1e6 * (clock.errors[-1] - clock.errors[0]) / span:.3f}" if span else ""
            )
        row |= {f"{column} bias": f"{value:.3g}" for column, value in entry.bias.items()}
        rows.append(
            row | {f"{column} sigma": f"{value:.3g}" for column, value in entry.sigma.items()}
        )
    header = list(dict.fromkeys(key for row in rows for key in row))
    show_table(header, ([row.get(key, "") for key in header] for row in rows))
    say(
        *calibration.notes,
        *(f"Not tied in: {name}, {why}." for name, why in calibration.untied.items()),
    )
    if calibration.reference is not None:
        say(f"Times will be on the clock of {calibration.reference}.")
    if calibration.speed is not None:
        say(f"The speed is {calibration.speed:.6g} m/s.")
