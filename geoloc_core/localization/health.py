"""Each sensor's health: how much of it was used, how it fits, and what was learned about it."""

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.array_model import ArrayModel
from geoloc_core.calibration.from_events.findings import is_needed, relative
from geoloc_core.calibration.from_events.sensor_use import sensor_use
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem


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
