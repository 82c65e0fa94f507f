"""`simulate`: a scenario as the tables that `locate` and `score` read."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from attrs import frozen

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array
from geoloc_core.io.atomic_write import make_folder, write_files
from geoloc_core.io.csv_writing import csv_text
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.registry.discovery import registry
from geoloc_core.simulation.scenario_files import ScenarioSource, load_scenario
from geoloc_core.simulation.simulator import Draw, Simulator, check_runs


@frozen
class Simulation:
    """Each run is a window. The measurements carry their own positions, sigmas and speed."""

    measurements: pd.DataFrame
    sensors: pd.DataFrame
    truth: pd.DataFrame

    def save(self, folder: FilePath) -> None:
        """Write measurements.csv, sensors.csv and truth.csv."""
        make_folder(folder)
        names = ("measurements", "sensors", "truth")
        write_files({Path(folder, f"{name}.csv"): csv_text(getattr(self, name)) for name in names})


def simulate(
    scenario: ScenarioSource, runs: int = 1, seed: int = 0, changes: Mapping[str, Any] | None = None
) -> Simulation:
    """Draw a scenario, without its sweep. The runs are those that `compare` draws from the seed."""
    check_runs(runs, seed)
    simulator = Simulator(load_scenario(scenario, changes), registry().measurements)
    draws = [simulator.draw(seed, 0)]
    limits.enforce(runs * len(draws[0].source), limits.SIMULATED_ROWS, "rows", "Lower --runs.")
    draws += [simulator.draw(seed, run) for run in range(1, runs)]
    chosen = simulator.scenario
    # Sensors that are placed or flawed anew in each run are other sensors, with other names.
    anew = runs > 1 and bool(chosen.scatter_sensors or chosen.faults.survey or chosen.faults.bias)
    names = [
        [f"{s.name}.{run + 1}" if anew else s.name for s in chosen.sensors] for run in range(runs)
    ]
    sensors = [
        pd.DataFrame({"sensor": own, **_places(simulator, draw.homes[:, : simulator.axes])})
        for own, draw in zip(names, draws if anew else draws[:1], strict=False)
    ]
    return Simulation(
        pd.concat(
            [_measurements(simulator, d, run, names[run]) for run, d in enumerate(draws)],
            ignore_index=True,
        ),
        pd.concat(sensors, ignore_index=True),
        pd.concat([_truth(simulator, d, run) for run, d in enumerate(draws)], ignore_index=True),
    )


def _measurements(simulator: Simulator, draw: Draw, run: int, sensors: list[str]) -> pd.DataFrame:
    scenario, given = simulator.scenario, draw.arguments
    names = np.array([*sensors, ""], dtype=object)
    columns: dict[str, Any] = {"window": np.full(len(draw.source), run + 1)}
    if scenario.labelled:
        columns["event"] = _event_names(run, draw.source)
    if "emitter" in given:
        columns["emitter"] = _emitter_names(run, given["emitter"])
    columns |= {key: names[given[key]] for key in ("sensor", "reference") if key in given}
    columns |= {key: given[key] for key in ("time",) if key in given} | given["values"]
    for prefix in ("", "reference_"):
        if prefix + "position" in given:
            columns |= _places(simulator, given[prefix + "position"], prefix)
        for axis, values in zip(
            "xyz", np.transpose(given.get(prefix + "velocity", [])), strict=False
        ):
            columns[f"{prefix}v{axis}"] = values
    constants: dict[str, Any] = {f"sigma_{name}": scenario.sigma[name] for name in given["values"]}
    constants |= {"speed": scenario.speed, "carrier": scenario.carrier, **scenario.known}
    constants["emitter_height"] = simulator.height
    table = pd.DataFrame(columns | {key: v for key, v in constants.items() if v is not None})
    order = [key for key in ("event", "time", *simulator.timed, "sensor") if key in table]
    return table.sort_values(order, kind="stable")


def _truth(simulator: Simulator, draw: Draw, run: int) -> pd.DataFrame:
    columns: dict[str, Any] = {"window": np.full(len(draw.times), run + 1)}
    if simulator.scenario.labelled:
        columns["event"] = _event_names(run, np.arange(len(draw.times)))
    if draw.emitters is not None:
        columns["emitter"] = _emitter_names(run, draw.emitters)
    axes = 2 if simulator.dims == 2 and simulator.height is None else 3
    return pd.DataFrame(
        columns | _places(simulator, draw.positions[:, :axes]) | {"time": draw.times}
    )


def _event_names(run: int, emitters: Array) -> list[str]:
    return [f"e{run + 1}.{emitter + 1}" for emitter in emitters]


def _emitter_names(run: int, emitters: Array) -> list[str]:
    return [f"E{run + 1}.{emitter + 1}" for emitter in emitters]


def _places(simulator: Simulator, positions: Array, prefix: str = "") -> dict[str, Array]:
    names = ("lat", "lon", "height") if simulator.scenario.geodetic else ("x", "y", "z")
    return {prefix + name: values for name, values in zip(names, positions.T, strict=False)}
