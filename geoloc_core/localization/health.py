"""Each sensor's health: how much of it was used, how it fits, and what was learned about it."""

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.array_model import ArrayModel
from geoloc_core.calibration.from_events.findings import is_needed, relative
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


def health_table(
    problem: Problem, fixes: Fixes, names: Array, model: ArrayModel | None
) -> pd.DataFrame:
    sensors, used = np.unique(problem.sensor), fixes.assignment >= 0
    rows, taken = sensor_use(problem, fixes)
    table = pd.DataFrame({"sensor": names[sensors], "rows": rows[sensors], "used": taken[sensors]})

    def mean(values: Array) -> Array:
        return pd.Series(values).groupby(problem.sensor).mean().to_numpy()

    def learned(group: str) -> Array:
        """Of a sensor that stood in several places, the mean over its rows."""
        assert model is not None
        values = relative(model, group)[0]
        values = np.linalg.norm(values, axis=1) if group == "position" else values[:, 0]
        return mean(np.append(values, np.nan)[stations])

    stations = model.stations_of(problem)[0] if model else problem.sensor
    for column, kind in enumerate(problem.measurements):
        residuals = np.where(used, fixes.row_residuals[:, column], np.nan) / kind.scale
        table[f"residual_{kind.name}"] = np.sqrt(mean(residuals**2))
        table[f"sigma_{kind.name}"] = mean(problem.sigmas[:, column]) / kind.scale
        if model and is_needed(model, f"bias:{kind.name}", 0.5):
            table[f"bias_{kind.name}"] = learned(f"bias:{kind.name}") / kind.scale
    if model and is_needed(model, "position", 0.5) and model.terms.survey.any():
        table["moved"] = learned("position")
    return table
