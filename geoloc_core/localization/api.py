"""`locate`: from a measurement table to a table of fixes."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array, group_by
from geoloc_core.base.parallel import Progress, open_executor, run_tasks
from geoloc_core.calibration.result import Calibration
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.measurement_table import read_detections
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.table import TableSource
from geoloc_core.io.to_problem import Recording, to_recording
from geoloc_core.localization.diagnostics import diagnose
from geoloc_core.localization.result import Located
from geoloc_core.registry.selection import Method, choose_estimator

_TASKS = 40
_LEAST_LABELLED_ROWS = 4_000


def locate(
    measurements: TableSource,
    sensors: TableSource | Array | None = None,
    method: Method | None = None,
    *,
    options: Mapping[str, Any] | None = None,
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
    wind: Sequence[float] | None = None,
    side: str | None = None,
    path: str = "straight",
    declination: float | None = None,
    unit: Mapping[str, str] | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    positions: str | None = None,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    calibration: Calibration | FilePath | None = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Located:
    """Locate the emitters behind a measurement table. The arguments are `geoloc locate`'s flags.

    Args:
        measurements: A path, a DataFrame, or a mapping from column names to arrays.
        sensors: The same, or an array of positions for the sensors 0, 1, ….
        method: An estimator or its name. By default, the installed one that fits best.
        options: The estimator's own options, as `--set` gives them.
        speed: In m/s; or `light`, `radio`, `water`, `air` or `air:CELSIUS`.
        sigma: The noise of each measured column, in its unit.
        known: Parameters and known offsets of a plugin's types, by name.
        columns: Our column names, each with the header that the table has for it.
        unit: The unit of each column whose header does not say, such as `{"z": "ft"}`.
        positions: `rows` or `sensors`: which table's positions count, if both have them.
        executor: Any `concurrent.futures` executor, in place of `workers` or `scheduler`.
    """
    reading = ReadOptions.among(locals())
    recording = read_recording(measurements, reading, calibration, region, pd, count, seed)
    problem = recording.problem
    estimator = choose_estimator(problem, method, options)
    with open_executor(workers, scheduler, executor, [estimator, *problem.measurements]) as pool:
        fixes = _solve_in_parts(estimator, problem, pool, progress)
    notes = recording.detections.notes + diagnose(problem, estimator, fixes)
    if len(unmeasured := np.arange(problem.group.max() + 1, len(recording.labels))):
        failed = evolve(
            Fixes.failed(problem, 0 * unmeasured, "nothing was measured"), group=unmeasured
        )
        everything = np.arange(len(problem))
        fixes = Fixes.join(problem, [(everything, fixes), (everything, failed)])
    return Located(estimator.name, notes, recording, fixes)


def read_recording(
    measurements: TableSource,
    reading: ReadOptions,
    calibration: Calibration | FilePath | None = None,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    seed: int = 0,
) -> Recording:
    detections = read_detections(measurements, reading)
    if calibration is not None:
        if not isinstance(calibration, Calibration):
            calibration = Calibration.load(calibration)
        detections = calibration.correct(detections, reading)
    return to_recording(detections, reading, region, pd, count, seed)


def _solve_in_parts(
    estimator: Estimator, problem: Problem, executor: Executor | None, progress: Progress | None
) -> Fixes:
    """The parts depend on the data alone, so the result is the same on any number of workers."""
    order, first, _ = group_by(problem.group)
    size = max(len(problem) // _TASKS, _LEAST_LABELLED_ROWS if problem.labelled else 1)
    parts = np.split(order, first[1:][np.diff(first // size) > 0])
    solved: dict[int, Fixes] = {}
    tasks = ((problem.take(rows),) for rows in parts)
    for index, fixes in run_tasks(estimator.locate, tasks, executor):
        solved[index] = fixes
        if progress:
            progress(len(solved), len(parts))
    return Fixes.join(problem, [(rows, solved[index]) for index, rows in enumerate(parts)])
