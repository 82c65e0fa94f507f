"""`locate`: from a measurement table to a table of fixes."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.base.parallel import Progress, open_executor
from geoloc_core.calibration.from_events.findings import findings
from geoloc_core.calibration.from_events.misfit import distrusted
from geoloc_core.calibration.result import Calibration
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.io.measurement_table import read_detections
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.reader import Loaded
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.table import TableSource
from geoloc_core.io.to_problem import Recording, to_recording
from geoloc_core.localization.diagnostics import diagnose, seems_to_move
from geoloc_core.localization.result import Located
from geoloc_core.localization.running import (
    calibration_settings,
    is_on,
    run_estimator,
    with_learned,
    with_left_out_residuals,
)
from geoloc_core.registry.selection import Method, choose_estimator, make_estimator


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
    self_calibrate: str | bool = "auto",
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
        sigma: The noise of each measured column, in its unit. By default it is learned.
        known: Parameters and known offsets of a plugin's types, by name.
        columns: Our column names, each with the header that the table has for it.
        unit: The unit of each column whose header does not say, such as `{"z": "ft"}`.
        positions: `rows` or `sensors`: which table's positions count, if both have them.
        self_calibrate: `auto` tests the stated model against the run, and learns what it gets
            wrong. `off` takes it as stated.
        executor: Any `concurrent.futures` executor, in place of `workers` or `scheduler`.
    """
    reading = ReadOptions.among(locals())
    learn, calibration = is_on(self_calibrate), load_calibration(calibration)
    moving = method is not None and make_estimator(method, options).abilities.tracks
    recording = read_recording(measurements, reading, calibration, region, pd, count, seed, moving)
    settings = calibration_settings(recording, calibration, learn)
    problem, names = recording.problem, recording.detections.sensor_names
    estimator = choose_estimator(problem, method, options)
    with open_executor(workers, scheduler, executor, [estimator, *problem.measurements]) as pool:
        run = run_estimator(estimator, recording, settings, pool, progress)
    fixes, notes = run.fixes, list(recording.detections.notes)
    notes += findings(problem, run.model, names) if run.model and not run.misreading else []
    notes += diagnose(run, estimator, names, learn)
    if problem.count and not estimator.follows_motion() and seems_to_move(run.problem, fixes):
        fixes = distrusted(fixes, "the emitter seems to move")
    if len(unmeasured := np.arange(problem.group.max() + 1, len(recording.labels))):
        failed = evolve(
            Fixes.failed(problem, 0 * unmeasured, "nothing was measured"), group=unmeasured
        )
        everything = np.arange(len(problem))
        if "track" in fixes.extras:
            failed.extras["track"] = np.zeros(len(failed), dtype=np.int64)
        fixes = Fixes.join(problem, [(everything, fixes), (everything, failed)])
    return Located(
        estimator.name,
        notes,
        evolve(recording, problem=run.problem),
        with_left_out_residuals(run.problem, fixes),
        with_learned(calibration, run, recording),
        run.model,
    )


def load_calibration(source: Calibration | FilePath | None) -> Calibration | None:
    return source if source is None or isinstance(source, Calibration) else Calibration.load(source)


def read_recording(
    measurements: TableSource | Loaded,
    reading: ReadOptions,
    calibration: Calibration | None = None,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    seed: int = 0,
    moving: bool = False,
) -> Recording:
    detections = read_detections(measurements, reading)
    if calibration is not None:
        detections = calibration.correct(detections, reading)
    return to_recording(
        detections, reading, region, pd, count, seed, sigma_is_optional=True, moving=moving
    )
