"""`geoloc calibrate`."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from geoloc_core.cli import flags
from geoloc_core.cli.flags import flag
from geoloc_core.cli.outputs import PICTURES, Outputs
from geoloc_core.cli.terminal import say, show_table, working

if TYPE_CHECKING:
    from geoloc_core.calibration.result import Calibration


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
    wind: flags.Wind = None,
    path: flags.SignalPath = None,
    declination: flags.Declination = None,
    unit: flags.Unit = None,
    date_order: flags.DateOrder = None,
    sheet: flags.Sheet = None,
    positions: flags.Positions = None,
) -> None:
    """Learn each sensor's clock, place, bias and noise from beacons."""
    given = flags.settings(locals())
    from geoloc_core.calibration import api

    outputs = Outputs(measurements, sensors, beacons)
    outputs.plan(output, [".json"], lambda calibration, _: calibration.text())
    outputs.plan(plot, PICTURES, lambda calibration, _: calibration.plot())
    with working("Calibrating"):
        calibration = api.calibrate(
            measurements, beacons=beacons, estimate_speed=estimate_speed, **given
        )
        outputs.write(calibration)
    _show_calibration(calibration, estimate_speed)


def _show_calibration(calibration: "Calibration", estimate_speed: bool) -> None:
    rows = []
    for name, entry in calibration.sensors.items():
        row = {"sensor": name}
        if clock := entry.clock:
            span = clock.readings[-1] - clock.readings[0]
            row["offset (s)"] = f"{clock.errors[0]:.9g}"
            row["drift (ppm)"] = (
                f"{1e6 * (clock.errors[-1] - clock.errors[0]) / span:.3f}" if span else ""
            )
            if clock.sure_jumps:
                row["jumps"] = str(len(clock.sure_jumps))
        if entry.moves and (moved := max(math.hypot(*move.shift) for move in entry.moves)):
            row["moved (m)"] = f"{moved:.3g}" if moved < 100 else f"{moved:.0f}"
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
    if calibration.speed is not None and estimate_speed:
        say(f"The speed is {calibration.speed:.6g} m/s.")
    elif calibration.speed is not None and calibration.speed_factor == 1:
        say(f"The speed was kept at {calibration.speed:.6g} m/s. --estimate-speed refines it.")
