"""`geoloc coverage`."""

from typing import Annotated

import typer

from geoloc_core.base.errors import InputError
from geoloc_core.cli import flags
from geoloc_core.cli.flags import flag
from geoloc_core.cli.outputs import PICTURES, Outputs
from geoloc_core.cli.terminal import say, working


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
    unit: flags.Unit = None,
    sheet: flags.Sheet = None,
    path: flags.SignalPath = None,
) -> None:
    """Map the best accuracy that a layout of sensors allows."""
    given = flags.settings(locals())
    import numpy as np

    from geoloc_core.evaluation import coverage_map
    from geoloc_core.io.csv_writing import csv_text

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
        mapped = coverage_map.coverage(
            layout or sensors, height=height, cells=cells, changes=changed, **given
        )
        outputs.write(mapped)
    say(
        *mapped.notes,
        f"Wrote {output}. The bound is {np.nanmin(mapped.crlb):.3g} m at best, and "
        f"{np.nanmedian(mapped.crlb):.3g} m at the median.",
    )
