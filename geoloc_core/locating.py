"""`locate`: from a measurement table to a table of fixes."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from attrs import evolve

from geoloc_core.arrays import Array
from geoloc_core.calibration.model import Calibration
from geoloc_core.diagnosis import diagnose
from geoloc_core.files.detections import Reading, read_detections
from geoloc_core.files.recordings import Recording, pose
from geoloc_core.files.sources import FilePath
from geoloc_core.files.tables import TableSource
from geoloc_core.fixes import Fixes
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.located import Located
from geoloc_core.methods import Method, choose_estimator
from geoloc_core.parallel import Progress, open_executor, run_tasks
from geoloc_core.problem import Problem

_TASKS = 40
_LEAST_LABELLED_ROWS = 4_000


def locate(
    measurements: TableSource,
    sensors: TableSource | Array | None = None,
    method: Method | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    calibration: Calibration | FilePath | None = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Located:
    """Locate the emitters behind a measurement table. The arguments are `geoloc locate`'s flags.

    Args:
        measurements: A path, a DataFrame, or a mapping from column names to arrays.
        sensors: The same, or an array of positions for the sensors 0, 1, ….
        method: An estimator or its name. By default, the installed one that fits best.
        options: The estimator's own options, as `--set` gives them.
        executor: Any `concurrent.futures` executor, in place of `workers` or `scheduler`.
        **reading: `speed`, `sigma` (a mapping), `carrier`, `known` (a mapping), `dims`,
            `emitter_height`, `columns` (a mapping), `crs`, `north`, `encoding` and `decimal`.
    """
    recording = read_recording(
        measurements, Reading(sensors=sensors, **reading), calibration, region, pd, count, seed
    )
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
    reading: Reading,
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
    return pose(detections, reading, region, pd, count, seed)


def _solve_in_parts(
    estimator: Estimator, problem: Problem, executor: Executor | None, progress: Progress | None
) -> Fixes:
    """The parts depend on the data alone, so the result is the same on any number of workers."""
    order = np.argsort(problem.group, kind="stable")
    first = np.flatnonzero(np.diff(problem.group[order], prepend=-1))
    size = max(len(problem) // _TASKS, _LEAST_LABELLED_ROWS if problem.labelled else 1)
    parts = np.split(order, first[1:][np.diff(first // size) > 0])
    solved: dict[int, Fixes] = {}
    tasks = ((problem.take(rows),) for rows in parts)
    for index, fixes in run_tasks(estimator.locate, tasks, executor):
        solved[index] = fixes
        if progress:
            progress(len(solved), len(parts))
    return Fixes.join(problem, [(rows, solved[index]) for index, rows in enumerate(parts)])
