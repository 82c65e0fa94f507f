"""`geoloc locate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from geoloc_core.base.errors import InputError
from geoloc_core.base.options import parse_pairs
from geoloc_core.cli import flags
from geoloc_core.cli.flags import flag
from geoloc_core.cli.following import follow_table, refuse_with_follow
from geoloc_core.cli.outputs import PICTURES, Outputs
from geoloc_core.cli.terminal import say, show_table, working

_MOST_SHOWN = 60


def locate(
    measurements: Annotated[
        str, typer.Argument(help="CSV, .xlsx, .parquet or .gz; - for standard input.")
    ],
    sensors: flags.Sensors = None,
    method: Annotated[
        str | None, flag("NAME", "The estimator. Default: the best fit.", "-m", "--method")
    ] = None,
    output: Annotated[
        str | None, flag("FILE", "Write .csv, .json or .geojson.", "-o", "--output")
    ] = None,
    speed: flags.Speed = None,
    sigma: flags.Sigma = None,
    carrier: flags.Carrier = None,
    known: flags.Known = None,
    dims: flags.Dims = None,
    emitter_height: flags.EmitterHeight = None,
    region: flags.Region = None,
    pd: flags.Pd = None,
    count: flags.Count = None,
    options: Annotated[
        list[str] | None, flag("KEY=VALUE", "An option of the estimator.", "--set")
    ] = None,
    calibration: flags.CalibrationFile = None,
    self_calibrate: flags.SelfCalibrate = None,
    save_calibration: Annotated[
        str | None, flag("FILE.json", "Write what was learned, for --calibration.")
    ] = None,
    assignments: Annotated[
        str | None, flag("FILE.csv", "Write each row's fix and residual.")
    ] = None,
    plot: flags.Plot = None,
    report: flags.Report = None,
    tiles: Annotated[
        str | None, flag("osm|URL", "Put the report's map on tiles, which it then fetches.")
    ] = None,
    layers: Annotated[
        str | None, flag("NAME,…", "What .geojson holds: fixes, ellipses, tracks, sensors or all.")
    ] = None,
    column: flags.Column = None,
    crs: flags.Crs = None,
    north: flags.North = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    wind: flags.Wind = None,
    side: flags.Side = None,
    path: flags.SignalPath = None,
    declination: flags.Declination = None,
    unit: flags.Unit = None,
    date_order: flags.DateOrder = None,
    sheet: flags.Sheet = None,
    positions: flags.Positions = None,
    follow: Annotated[
        bool,
        typer.Option("--follow", help="Read a pipe or a growing file; write each fix once final."),
    ] = False,
    lag: Annotated[
        float | None, flag("SECONDS", "With --follow: how late a row may come. Default: 2.")
    ] = None,
    seed: flags.Seed = 0,
    workers: flags.Workers = 1,
    scheduler: flags.Scheduler = None,
) -> None:
    """Turn a table of measurements into positions with error ellipses."""
    given = flags.settings(locals())
    _check_map_flags(output, layers, report, tiles)
    if follow:
        refuse_with_follow(locals())
        given |= {"method": method, "options": parse_pairs(options, "--set"), "seed": seed}
        follow_table(measurements, output, given if lag is None else given | {"lag": lag})
        return
    if lag is not None:
        raise InputError("--lag is for a table that is still being written. Add --follow.")
    from geoloc_core.io.csv_writing import csv_text
    from geoloc_core.localization import api
    from geoloc_core.localization.result import TABLE_FORMATS

    outputs = Outputs(measurements, sensors, calibration)
    outputs.plan(output, TABLE_FORMATS, lambda located, extension: located.text(extension, layers))
    outputs.plan(assignments, [".csv"], lambda located, _: csv_text(located.assignments))
    outputs.plan(save_calibration, [".json"], lambda located, _: located.calibration.text())
    outputs.plan(plot, PICTURES, lambda located, _: located.plot())
    outputs.plan(report, [".html"], lambda located, _: located.report(tiles))
    with working("Locating") as progress:
        located = api.locate(
            measurements,
            method=method,
            options=parse_pairs(options, "--set"),
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            **given,
        )
        outputs.write(located)
    if output is None and not sys.stdout.isatty():
        sys.stdout.buffer.write(located.text().encode())
    elif output is None and len(located):
        from geoloc_core.display.fix_table import readable

        show_table(*readable(located.fixes, _MOST_SHOWN))
        if len(located) > _MOST_SHOWN:
            say(f"… and {len(located) - _MOST_SHOWN} more. Give -o FILE for all rows and columns.")
    say(*located.notes, located.summary())


def _check_map_flags(
    output: str | None, layers: str | None, report: str | None, tiles: str | None
) -> None:
    """Before the work, and not after it."""
    if layers is not None:
        from geoloc_core.localization.geojson import chosen_layers

        chosen_layers(layers, Path(output or "").suffix.lower())
    if tiles is not None:
        from geoloc_core.display.explorer.tiles import tile_source

        if report is None:
            raise InputError("--tiles is for the report's map. Add --report FILE.html.")
        tile_source(tiles)
