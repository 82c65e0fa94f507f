"""Sensors that the fixes do without."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.array_model import ArrayModel
from geoloc_core.calibration.from_events.findings import is_needed
from geoloc_core.interfaces.fixes import Fixes, owners
from geoloc_core.interfaces.problem import Problem

_LEAST_ROWS = 4


def sensor_use(problem: Problem, fixes: Fixes) -> tuple[Array, Array]:
    """By sensor: the rows that could have been used, and those that were."""
    usable = np.ones(len(problem), dtype=bool)
    if problem.labelled:
        usable = np.append(fixes.status != "failed", False)[owners(problem, fixes)]
    return tuple(  # type: ignore[return-value]
        np.bincount(problem.sensor, rows).astype(int) for rows in (usable, fixes.assignment >= 0)
    )


def left_out_sensors(problem: Problem, fixes: Fixes) -> Array:
    """Those that are left out of most events."""
    rows, used = sensor_use(problem, fixes)
    share, busy = used / np.maximum(rows, 1), rows >= _LEAST_ROWS
    if busy.sum() < 2:
        return np.empty(0, dtype=int)
    # Unlabelled rows may be clutter, so those sensors are judged against the others.
    usual = 1.0 if problem.labelled else np.median(share[busy]) / 2
    if not problem.labelled:
        busy &= (usual * rows >= _LEAST_ROWS) & (used < np.median(used[busy]) / 2)
    return np.flatnonzero(busy & (share < usual / 2))


def may_blame_the_wrong_sensors(problem: Problem, fixes: Fixes, model: ArrayModel | None) -> bool:
    """Whether unlabelled fixes do without some sensors, and the rest are too few to vouch for it.

    As many sensors as unknowns fit anywhere. So does one more, once their places are learned.
    """
    if problem.labelled or len(problem.measurements) > 1 or problem.clock is None:
        return False
    if not len(left_out := left_out_sensors(problem, fixes)):
        return False
    spare = len(np.unique(problem.sensor)) - len(left_out) - problem.dims - sum(problem.free)
    return spare <= int(model is not None and is_needed(model, "position"))
