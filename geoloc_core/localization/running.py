"""Running an estimator on a recording: in parts, and with self-calibration."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from attrs import evolve

from geoloc_core.base.arrays import least_by
from geoloc_core.base.errors import InputError
from geoloc_core.base.parallel import Progress
from geoloc_core.calibration.from_events.misreadings import misreading
from geoloc_core.calibration.from_events.procedure import NoiseUnknown, Run, solve_calibrated
from geoloc_core.calibration.from_events.storage import model_data, one_speed, stored_model
from geoloc_core.calibration.result import Calibration
from geoloc_core.calibration.uncertainty import Corrected, widened
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes, owners
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.json_documents import plain
from geoloc_core.io.measurement_table import Detections
from geoloc_core.io.to_problem import Recording, sigma_advice
from geoloc_core.localization.diagnostics import FREE_CLOCKS
from geoloc_core.localization.parts import solve_in_parts
from geoloc_core.numerics import distrust

# Up to so many rows, their number is reason enough that the noise cannot be learned.
_FEW_ROWS = 50


def is_on(self_calibrate: str | bool) -> bool:
    if self_calibrate not in ("auto", "off", True, False):
        raise InputError(f"--self-calibrate is auto or off, not {self_calibrate!r}.")
    return self_calibrate in ("auto", True)


def calibration_settings(
    recording: Recording, calibration: Calibration | None, learn: bool
) -> dict[str, Any]:
    """What `solve_calibrated` needs to know of a recording."""
    problem, names = recording.problem, recording.detections.sensor_names
    # Groups that geoloc cut at silences are all one window.
    windows = pd.factorize(recording.labels.get("window", np.zeros(len(recording.labels))))[0]
    stored = [
        stored_model(data, problem, names) for data in (calibration.learned if calibration else ())
    ]
    if not learn and (
        lacking := set(problem.unstated).difference(*(model.noise for model in stored))
    ):
        raise _ask_for_sigma(recording, min(lacking), "")
    return {"learn": learn, "windows": windows[problem.group], "stored": stored}


def run_estimator(
    estimator: Estimator,
    recording: Recording,
    settings: dict[str, Any],
    executor: Executor | None,
    progress: Progress | None,
) -> Run:
    # Without labels, the groups are bursts that were cut from one stream at its silences.
    solve = partial(solve_in_parts, estimator, executor, progress, recording.labels.columns.empty)
    try:
        run = solve_calibrated(recording.problem, estimator, solve=solve, **settings)
    except NoiseUnknown as error:
        why = ", and these rows are too few, or fit too badly, to show it"
        problem = recording.problem
        has_many_times = problem.clock is not None and len(problem) > _FEW_ROWS
        misread, names = misreading(problem), recording.detections.sensor_names
        remedy = misread.words(names) if misread else FREE_CLOCKS * has_many_times
        raise _ask_for_sigma(recording, error.name, why, remedy) from None
    return run._replace(fixes=with_doubts(run.fixes, run.problem, recording.detections))


def with_doubts(fixes: Fixes, problem: Problem, detections: Detections) -> Fixes:
    """What the estimator cannot know: a calibration's uncertainty, and the table's own doubts."""
    if isinstance(detections, Corrected):
        fixes = widened(fixes, problem, detections)
    if detections.table.has_optional("doubt"):
        codes, doubts = detections.table.identifiers("doubt")
        for code, doubt in enumerate(doubts):
            distrust(fixes, np.isin(np.arange(len(fixes)), fixes.assignment[codes == code]), doubt)
    return fixes


def with_learned(calibration: Calibration | None, run: Run, recording: Recording) -> Calibration:
    """All that it takes to correct another recording as this one was."""
    calibration = calibration or Calibration(sensors={}, speed=one_speed(recording.problem))
    if run.model is None:
        return calibration
    data = model_data(run.model, recording.problem, recording.detections.sensor_names)
    return evolve(calibration, learned=(*calibration.learned, plain(data)))


def with_left_out_residuals(problem: Problem, fixes: Fixes) -> Fixes:
    """A row that was left out of its event still has a residual against that event's fix."""
    if not problem.labelled or (fixes.assignment >= 0).all():
        return fixes
    owner = owners(problem, fixes)
    # An event that lost no row is of no interest, and neither is one without a position.
    wanted = np.isin(owner, owner[(fixes.assignment < 0) & (owner >= 0)])
    rows = np.flatnonzero(wanted & np.append(np.isfinite(fixes.position[:, 0]), False)[owner])
    if not len(rows):
        return fixes
    event = np.unique(owner[rows], return_inverse=True)[1]
    emitters = problem.frame.cartesian(problem.frame.coordinates(fixes.position[owner[rows]]))
    part, residuals = problem.take(rows), fixes.row_residuals.copy()
    for column, kind in enumerate(problem.measurements):
        raw = kind.residual(part.values[:, column], kind.predict(emitters, part.sites))
        # Any row that was kept gives away the offset that the estimator found.
        offset = least_by(event, raw - residuals[rows, column]) if problem.free[column] else 0.0
        left_out = fixes.assignment[rows] < 0
        residuals[rows[left_out], column] = kind.residual(raw, np.asarray(offset))[left_out]
    return evolve(fixes, row_residuals=residuals)


def _ask_for_sigma(recording: Recording, name: str, why: str, remedy: str = "") -> InputError:
    detections = recording.detections
    kind = next(kind for kind in detections.kinds if kind.name == name)
    return InputError(
        f"{detections.table.source}: the noise of {detections.column_of(kind)} is not given{why}. "
        + f"{sigma_advice(detections, kind)} {remedy}".strip()
    )
