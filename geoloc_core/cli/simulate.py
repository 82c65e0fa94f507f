"""`geoloc simulate`."""

from typing import Annotated

import typer

from geoloc_core.cli import flags
from geoloc_core.cli.flags import flag
from geoloc_core.cli.terminal import say, working


def simulate(
    scenario: flags.Scenario,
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
            from geoloc_core.simulation import api

            simulation = api.simulate(scenario, runs, seed, changed)
            simulation.save(output)
            say(
                f"Wrote measurements.csv ({len(simulation.measurements)} rows), "
                f"sensors.csv and truth.csv in {output}."
            )
