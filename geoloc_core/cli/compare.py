"""`geoloc compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from geoloc_core.base.errors import InputError, printable
from geoloc_core.base.options import parse_pairs
from geoloc_core.cli import flags
from geoloc_core.cli.flags import flag
from geoloc_core.cli.outputs import PICTURES, Outputs
from geoloc_core.cli.terminal import say, show_table, working

if TYPE_CHECKING:
    from geoloc_core.evaluation.result import Comparison

_ONLY_IN_FILES = ("rmse_trimmed", "p90", "ospa", "nees", "association_accuracy")


def compare(
    scenario: flags.Scenario,
    methods: Annotated[
        list[str] | None, flag("NAME[:KEY=VALUE,…]", "Repeatable. Default: all.", "-m", "--method")
    ] = None,
    runs: Annotated[int, typer.Option(metavar="N", help="Draws at each sweep point.")] = 100,
    seed: flags.Seed = 0,
    output: flags.JsonOutput = None,
    report: flags.Report = None,
    plot: flags.Plot = None,
    changes: flags.With = None,
    sweep: Annotated[
        list[str] | None, flag("KEY=A,B,…", "Try each value, as in pd=0.8,0.9,1.")
    ] = None,
    options: Annotated[
        list[str] | None, flag("METHOD.KEY=VALUE", "An option of one method.", "--set")
    ] = None,
    workers: flags.Workers = 1,
    scheduler: flags.Scheduler = None,
    self_calibrate: flags.SelfCalibrate = None,
    truth: Annotated[
        str | None,
        flag("FILE", "SCENARIO is a recording with this truth; the flags below describe it."),
    ] = None,
    radius: flags.Radius = None,
    seconds: flags.Seconds = None,
    time_shift: flags.TimeShift = None,
    truth_sigma: flags.TruthSigma = None,
    sensors: flags.Sensors = None,
    speed: flags.Speed = None,
    sigma: flags.Sigma = None,
    carrier: flags.Carrier = None,
    known: flags.Known = None,
    dims: flags.Dims = None,
    emitter_height: flags.EmitterHeight = None,
    region: flags.Region = None,
    pd: flags.Pd = None,
    count: flags.Count = None,
    calibration: flags.CalibrationFile = None,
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
) -> None:
    """Run estimators head to head, on a scenario or a recording.

    With -o or --report, an interrupted comparison resumes when the same command is run again.
    """
    given = flags.settings(locals())
    from geoloc_core.evaluation import api

    outputs = Outputs(scenario, truth, sensors, calibration)
    outputs.plan(output, [".json"], lambda comparison, _: comparison.text())
    outputs.plan(report, [".html"], lambda comparison, _: comparison.report())
    outputs.plan(plot, PICTURES, lambda comparison, _: comparison.plot())
    checkpoint = Path(f"{output or report}.partial") if output or report else None
    with working("Comparing") as progress:
        comparison = api.compare(
            scenario,
            methods,
            runs=runs,
            seed=seed,
            options=_by_method(options),
            changes=flags.scenario_values(changes, "--with"),
            sweep=flags.scenario_values(sweep, "--sweep", lists=True),
            truth=truth,
            checkpoint=checkpoint,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            **given,
        )
        outputs.write(comparison)
    if checkpoint:
        checkpoint.unlink(missing_ok=True)
    _show_comparison(comparison)


def _by_method(pairs: list[str] | None) -> dict[str, dict[str, Any]]:
    options: dict[str, dict[str, Any]] = {}
    for key, value in parse_pairs(pairs, "--set").items():
        method, _, name = key.rpartition(".")
        if not method:
            raise InputError(f"--set takes METHOD.KEY=VALUE here, so that {key} has an owner.")
        options.setdefault(method, {})[name] = value
    return options


def _show_comparison(comparison: "Comparison") -> None:
    from geoloc_core.display.figures import figure_text
    from geoloc_core.evaluation import ranking

    units = {
        name: scorer["unit"]
        for name, scorer in comparison.scorers.items()
        if name not in _ONLY_IN_FILES and any(r[name] is not None for r in comparison.results)
    }
    for point, ranked in ranking.rankings(comparison.results):
        rows = [
            [
                r["method"],
                *(figure_text(r[name], unit) for name, unit in units.items()),
                ", ".join(r["uses"]),
            ]
            for r in ranked
            if not r["skipped"]
        ]
        title = [
            comparison.name,
            ranking.point_text(point),
            f"{comparison.runs} run{'s' * (comparison.runs != 1)}",
        ]
        if ranked[0]["crlb"]:
            title.append(f"CRLB {figure_text(ranked[0]['crlb'], 'm')}")
        header = ["method", *(ranking.HEADINGS.get(name, name) for name in units), "uses"]
        show_table(header, rows, ", ".join(filter(None, title)))
        print(
            printable(ranking.verdict(ranked, comparison.differences, comparison.scorers)),
            end="\n\n",
        )
    for line in ranking.skips_and_errors(comparison.results):
        print(printable(line))
    say(*comparison.notes)
