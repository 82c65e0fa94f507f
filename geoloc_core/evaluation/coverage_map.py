"""`coverage`: how well a layout of sensors can locate an emitter, place by place."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas
from attrs import evolve, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.problem import Problem
from geoloc_core.interfaces.scenario import Scenario
from geoloc_core.io.columns import value_columns
from geoloc_core.io.measurement_table import read_detections
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.sensor_table import SensorTable
from geoloc_core.io.to_problem import Recording, to_recording
from geoloc_core.numerics import cramer_rao, search_box
from geoloc_core.registry.discovery import registry
from geoloc_core.simulation.scenario_files import load_scenario
from geoloc_core.simulation.simulator import Simulator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VALUES_AT_ONCE = 200_000


@frozen(eq=False)
class CoverageMap:
    positions: Array
    """Shape (rows, columns, 3), in the user's frame."""

    crlb: Array
    """The bound on the horizontal RMSE in metres, if every sensor hears; NaN if there is none."""

    problem: Problem
    notes: tuple[str, ...] = ()
    """What deserves a look in the sensor table."""

    def table(self) -> pandas.DataFrame:
        places = dict(zip(self.problem.frame.columns, self.positions.reshape(-1, 3).T, strict=True))
        return pandas.DataFrame(places | {"crlb": self.crlb.ravel()})

    def plot(self) -> "Figure":
        from geoloc_core.display.maps import coverage_figure

        return coverage_figure(self.problem, self.positions, self.crlb)


def coverage(
    layout: Any,
    *,
    region: Sequence[float] | None = None,
    height: float | None = None,
    cells: int = 120,
    changes: Mapping[str, Any] | None = None,
    speed: float | str | None = None,
    sigma: Mapping[str, float] | None = None,
    carrier: float | None = None,
    known: Mapping[str, float] | None = None,
    dims: int | None = None,
    emitter_height: float | None = None,
    columns: Mapping[str, str] | None = None,
    crs: str | None = None,
    north: str = "true",
    encoding: str | None = None,
    decimal: str | None = None,
    unit: Mapping[str, str] | None = None,
    sheet: str | None = None,
    path: str = "straight",
) -> CoverageMap:
    """The Cramér-Rao bound over a region.

    Args:
        layout: A scenario; or a sensor table, whose sensors measure each type that has a `sigma`.
        height: The height at which to map a 3D layout, whose estimators would not know it.
        speed: This and the arguments after it describe a sensor table, as for `locate`.
    """
    reading = ReadOptions.among(locals())
    notes: list[str] = []
    if not 2 <= cells <= 2000:
        raise InputError("--cells must be from 2 to 2000.")
    named = isinstance(layout, str | Path) and Path(layout).suffix in ("", ".toml", ".json")
    if isinstance(layout, Scenario) or named:
        if reading.given():
            raise InputError(
                "A scenario has its own noise and speed. Change them with --with KEY=VALUE."
            )
        problem = _from_scenario(
            load_scenario(
                layout, {**(changes or {}), **({"region": list(region)} if region else {})}
            )
        )
    else:
        recording = _from_table(layout, evolve(reading, sensors=layout), region)
        problem, notes = recording.problem, recording.detections.notes

    lower, upper = search_box(problem, margin=0.5)
    if problem.dims == 3 and height is None and not np.isfinite(problem.bounds[0, 2]):
        raise InputError(
            "This layout is 3D. Give the --height to map at, or --emitter-height, or --dims 2."
        )
    level = height if problem.dims == 3 and height is not None else (lower[2] + upper[2]) / 2
    x, y = np.meshgrid(*np.linspace(lower, upper, cells).T[:2])
    points = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, level)])
    bounds = [
        cramer_rao(problem, np.tile(np.arange(len(problem)), (len(part), 1)), part)
        for part in np.array_split(
            points, min(len(points) * len(problem) // _VALUES_AT_ONCE + 1, len(points))
        )
    ]
    crlb = np.sqrt(np.einsum("nii->n", np.concatenate(bounds)[:, :2, :2]))
    if np.isnan(crlb).all():
        raise InputError(
            "These sensors do not determine a position anywhere. Add some, or give --dims 2."
        )
    return CoverageMap(
        problem.frame.positions(points).reshape(cells, cells, 3),
        crlb.reshape(cells, cells),
        problem,
        tuple(notes),
    )


def _from_scenario(scenario: Scenario) -> Problem:
    emitters = evolve(scenario.emitters, count=1, keep_out=None)
    ideal = evolve(scenario, emitters=emitters, pd=1.0, clutter=0.0, given=("region",))
    return Simulator(ideal, registry().measurements).draw(0, 0).problem


def _from_table(layout: Any, reading: ReadOptions, region: Sequence[float] | None) -> Recording:
    """One made-up event that every sensor heard. The bound does not depend on its values."""
    kinds = registry().measurements
    table = SensorTable(layout, kinds.values(), reading.dialect, reading.projection())
    if (table.moving | table.relocated).any():
        raise InputError(
            f"{table.table.source}: holds sensors that move. "
            "List each once, or describe them in a scenario."
        )
    rows: dict[str, Any] = {"event": 1, "sensor": table.names}
    columns = [name for kind in kinds.values() for name in value_columns(kind)]
    for column in columns:
        own = ~np.isnan(table.column(f"sigma_{column}")[:-1]) | (column in reading.sigma)
        if column in kinds and kinds[column].differential:
            own[0], rows["reference"] = False, table.names[0]
        rows |= {column: np.where(own, 0.0, np.nan)} if own.any() else {}
    if not rows.keys() & set(columns):
        raise InputError("Say what the sensors measure, and how well, as in --sigma toa=0.001.")
    return to_recording(read_detections(rows, reading), reading, region)
