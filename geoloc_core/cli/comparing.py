"""`geoloc compare`, `simulate` and `score`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from geoloc_core.cli import flags
from geoloc_core.cli.flags import flag
from geoloc_core.cli.outputs import PICTURES, Outputs
from geoloc_core.cli.terminal import printable, say, show_table, working
from geoloc_core.errors import InputError
from geoloc_core.pairs import parse_pairs

if TYPE_CHECKING:
    from geoloc_core.comparison.results import Comparison

Scenario = Annotated[str, typer.Argument(help="A name (see geoloc plugins) or a TOML file.")]
JsonOutput = Annotated[str | None, flag("FILE.json", "Write the figures.", "-o", "--output")]
_ONLY_IN_FILES = ("rmse_trimmed", "p90", "ospa", "nees", "association_accuracy")


def compare(
    scenario: Scenario,
    methods: Annotated[
        list[str] | None, flag("NAME[:KEY=VALUE,…]", "Repeatable. Default: all.", "-m", "--method")
    ] = None,
    runs: Annotated[int, typer.Option(metavar="N", help="Draws at each sweep point.")] = 100,
    seed: flags.Seed = 0,
    output: JsonOutput = None,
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
    truth: Annotated[
        str | None,
        flag("FILE", "SCENARIO is a recording with this truth; the flags below describe it."),
    ] = None,
    radius: flags.Radius = None,
    seconds: flags.Seconds = None,
    time_shift: flags.TimeShift = None,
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
) -> None:
    """Run estimators head to head, on a scenario or a recording.

    With -o or --report, an interrupted comparison resumes when the same command is run again.
    """
    given = flags.settings(locals())
    from geoloc_core.comparison import comparing

    outputs = Outputs(scenario, truth, sensors, calibration)
    outputs.plan(output, [".json"], lambda comparison, _: comparison.text())
    outputs.plan(report, [".html"], lambda comparison, _: comparison.report())
    outputs.plan(plot, PICTURES, lambda comparison, _: comparison.plot())
    checkpoint = Path(f"{output or report}.partial") if output or report else None
    with working("Comparing") as progress:
        comparison = comparing.compare(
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


def simulate(
    scenario: Scenario,
    output: Annotated[str, flag("FOLDER", "Where to write the tables.", "-o", "--output")],
    runs: Annotated[int, typer.Option(metavar="N", help="Each run is a window.")] = 1,
    seed: flags.Seed = 0,
    changes: flags.With = None,
    iq: Annotated[
        bool, typer.Option("--iq", help="Write SigMF recordings for geoloc correlate.")
    ] = False,
    bandwidth: Annotated[float, typer.Option(metavar="HZ", help="With --iq: the signal's.")] = 25e3,
    snr: Annotated[float, typer.Option(metavar="DB", help="With --iq: at each receiver.")] = 0.0,
) -> None:
    """Write a scenario as measurement, sensor and truth tables."""
    changed = flags.scenario_values(changes, "--with")
    with working("Simulating"):
        if iq:
            from geoloc_core.signals import simulate_iq

            paths = simulate_iq(
                scenario, output, bandwidth=bandwidth, snr_db=snr, seed=seed, changes=changed
            )
            say(f"Wrote {len(paths)} recordings, sensors.csv and truth.csv in {output}.")
        else:
            from geoloc_core.scenarios import tables

            simulation = tables.simulate(scenario, runs, seed, changed)
            simulation.save(output)
            say(
                f"Wrote measurements.csv ({len(simulation.measurements)} rows), "
                f"sensors.csv and truth.csv in {output}."
            )


def score(
    fixes: Annotated[
        str, typer.Argument(help="What geoloc locate wrote, or any table of positions.")
    ],
    truth: Annotated[str, typer.Argument(help="The true positions.")],
    output: JsonOutput = None,
    radius: flags.Radius = None,
    seconds: flags.Seconds = None,
    time_shift: flags.TimeShift = None,
    dims: flags.Dims = None,
    crs: flags.Crs = None,
) -> None:
    """Judge fixes against a truth table."""
    given = flags.settings(locals())
    from geoloc_core.comparison import recordings
    from geoloc_core.files.documents import document_text
    from geoloc_core.options import summary_of
    from geoloc_core.registry import registry
    from geoloc_core.reports.wording import figure_text

    outputs = Outputs(fixes, truth)
    outputs.plan(output, [".json"], lambda scores, _: document_text("geoloc-scores", scores))
    with working("Scoring"):
        scores = recordings.score(fixes, truth, **given)
        outputs.write(scores)
    rows = [
        [
            name,
            *(figure_text(v, scorer.unit) for v in (scores[name], *scores["intervals"][name])),
            summary_of(scorer),
        ]
        for name, scorer in registry().scorers.items()
        if scores[name] is not None
    ]
    title = (
        f"{scores['found']} emitters found, in {scores['runs']} run{'s' * (scores['runs'] != 1)}"
    )
    show_table(["figure", "value", "95% from", "to", "meaning"], rows, title)
    say(*scores["notes"])


def _by_method(pairs: list[str] | None) -> dict[str, dict[str, Any]]:
    options: dict[str, dict[str, Any]] = {}
    for key, value in parse_pairs(pairs, "--set").items():
        method, _, name = key.rpartition(".")
        if not method:
            raise InputError(f"--set takes METHOD.KEY=VALUE here, so that {key} has an owner.")
        options.setdefault(method, {})[name] = value
    return options


def _show_comparison(comparison: "Comparison") -> None:
    from geoloc_core.reports import wording

    units = {
        name: s["unit"] for name, s in comparison.scorers.items() if name not in _ONLY_IN_FILES
    }
    for point, ranked in wording.rankings(comparison):
        rows = [
            [
                r["method"],
                *(wording.figure_text(r[name], unit) for name, unit in units.items()),
                ", ".join(r["uses"]),
            ]
            for r in ranked
            if not r["skipped"]
        ]
        title = [
            comparison.name,
            wording.point_text(point),
            f"{comparison.runs} run{'s' * (comparison.runs != 1)}",
        ]
        title += [f"CRLB {wording.figure_text(ranked[0]['crlb'], 'm')}"] * bool(ranked[0]["crlb"])
        header = ["method", *(wording.HEADINGS.get(name, name) for name in units), "uses"]
        show_table(header, rows, ", ".join(filter(None, title)))
        print(printable(wording.verdict(comparison, point, ranked)), end="\n\n")
    for line in wording.mishaps(comparison.results):
        print(printable(line))
    say(*comparison.notes)
