"""What `locate` returns: fixes and assignments in the user's own names, units and time scale."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import NANO, Instants
from geoloc_core.calibration.from_events.array_model import ArrayModel
from geoloc_core.calibration.result import Calibration
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.io.atomic_write import check_target, csv_text, write_files
from geoloc_core.io.json_documents import document_text
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.times import time_column, time_text
from geoloc_core.io.to_problem import Recording
from geoloc_core.localization.health import health_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE_FORMATS = (".csv", ".json", ".geojson")


class Located:
    """The result of `locate`."""

    def __init__(
        self,
        method: str,
        notes: list[str],
        recording: Recording,
        fixes: Fixes,
        calibration: Calibration | None = None,
        model: ArrayModel | None = None,
    ) -> None:
        self.method = method
        """The estimator that was used."""
        self.notes = notes
        """Rows that were left out, and anything else that deserves a look."""
        self.problem = recording.problem
        self.arrays = fixes
        """The estimator's own result, with its diagnostics."""
        self.calibration = calibration or Calibration(sensors={})
        """What was given and what was learned, to correct another recording with."""
        self._recording, self._model = recording, model

    def __len__(self) -> int:
        return len(self.arrays)

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *self.notes, repr(self.fixes)])

    def summary(self) -> str:
        counts = pd.Series(self.arrays.status).value_counts()
        statuses = ", ".join(f"{number} {status}" for status, number in counts.items())
        used = (self.arrays.assignment >= 0).sum()
        return (
            f"{self.method}: {len(self)} "
            f"fix{'es' * (len(self) != 1)}{f' ({statuses})' * bool(statuses)}"
            f" from {used} of {len(self.problem)} rows."
        )

    @cached_property
    def fixes(self) -> pd.DataFrame:
        """One row a fix. Where `time` is in float seconds, `time_ns` holds it exactly."""
        fixes, detections = self.arrays, self._recording.detections
        columns: dict[str, Any] = {"fix": np.arange(len(fixes)) + 1}
        columns |= {
            key: labels.array[fixes.group] for key, labels in self._recording.labels.items()
        }
        columns |= self._places(fixes.position)
        columns["time"] = time_column(self._times, detections.scale)
        if detections.scale == "seconds":
            columns["time_ns"] = time_column(self._times, "nanoseconds")
        columns["status"] = fixes.status
        major, minor, bearing = fixes.ellipses()
        if detections.projection:
            bearing = (bearing - detections.projection.declination(fixes.position)) % 180
        columns |= {"ellipse_major": major, "ellipse_minor": minor, "ellipse_bearing": bearing}
        for i, j in zip(*np.triu_indices(self.problem.dims), strict=True):
            columns[f"cov_{'xyz'[i]}{'xyz'[j]}"] = fixes.covariance[:, i, j]
        columns |= {"measurements": fixes.used, "residual": fixes.residual, **fixes.extras}
        columns |= {
            f"alt_{name}": values for name, values in self._places(fixes.alternative).items()
        }
        return pd.DataFrame(columns | {"reason": fixes.reason})

    @cached_property
    def assignments(self) -> pd.DataFrame:
        """One row for each input row: its fix, if any, and its residuals.

        `residual` is in sigmas; `residual_<column>` is in that column's unit.
        """
        fixes, table = self.arrays, self._recording.detections.original
        rows = self._recording.detections.kept
        fix = np.zeros(len(table), dtype=np.int64)
        fix[rows] = fixes.assignment + 1
        columns: dict[str, Any] = {"row": table.rows}
        for key in ("window", "event", "emitter", "sensor", "reference"):
            if key in table:
                columns[key] = table.names(key)
        columns["fix"] = pd.arrays.IntegerArray(fix, fix == 0)
        residuals = np.full((len(table), len(self.problem.measurements)), np.nan)
        residuals[rows] = fixes.row_residuals / self.problem.sigmas
        worst = np.nan_to_num(np.abs(residuals), nan=-1).argmax(axis=1)
        columns["residual"] = residuals[np.arange(len(table)), worst]
        residuals[rows] = fixes.row_residuals
        for kind, values in zip(self.problem.measurements, residuals.T, strict=True):
            column = self._recording.detections.column_of(kind)
            columns[f"residual_{column}"] = values * (
                1 / kind.scale if column == kind.name else NANO
            )
        return pd.DataFrame(columns)

    @cached_property
    def health(self) -> pd.DataFrame:
        """One row a sensor: its `rows`, how many were `used`, and for each type their root mean
        square `residual_`, their `sigma_` and any learned `bias_`. `moved` is in metres.
        """
        names = self._recording.detections.sensor_names
        return health_table(self.problem, self.arrays, names, self._model)

    def save(self, path: FilePath) -> None:
        """Write the fixes as .csv, .json or .geojson."""
        write_files({path: self.text(check_target(path, TABLE_FORMATS))})

    def text(self, extension: str = ".csv") -> str:
        """The fixes as `save` would write them."""
        scale, table = self._recording.detections.scale, self.fixes
        if extension == ".csv" or scale in ("utc", "local"):
            exact = time_text(self._times, scale)
            table = table.assign(time=exact).drop(columns="time_ns", errors="ignore")
        if extension == ".csv":
            return csv_text(table, verbatim=["time"])
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        head = {"method": self.method, "notes": self.notes, "columns": list(table.columns)}
        if extension == ".json":
            return document_text("geoloc-fixes", head | {"fixes": rows})
        if "lat" not in table:
            raise InputError("GeoJSON needs lat and lon. Give --crs, or write .csv or .json.")
        features = [{"type": "Feature", "geometry": _point(r), "properties": r} for r in rows]
        return document_text(
            "geoloc-fixes", head | {"type": "FeatureCollection", "features": features}
        )

    def plot(self) -> "Figure":
        """A map of sensors, measurement curves, fixes and ellipses."""
        from geoloc_core.display.maps import map_figure

        return map_figure(self.problem, self.arrays, names=self._recording.detections.sensor_names)

    def report(self) -> str:
        """A self-contained HTML page."""
        from geoloc_core.localization.report import recording_page

        return recording_page(
            self.problem,
            self.arrays,
            self.fixes,
            self.plot(),
            self.health,
            source=Path(self._recording.detections.table.source).name,
            method=self.method,
            notes=self.notes,
        )

    @property
    def _times(self) -> Instants:
        return Instants(self.arrays.origin, self.arrays.time)

    def _places(self, positions: Array) -> dict[str, Array]:
        shown = 3 if self._recording.has_heights else 2
        columns = dict(zip(self.problem.frame.columns[:shown], positions.T, strict=False))
        if projection := self._recording.detections.projection:
            return dict(zip("xy", projection.from_geodetic(positions).T, strict=False)) | columns
        return columns


def _point(row: dict[str, Any]) -> dict[str, Any] | None:
    coordinates = [row[name] for name in ("lon", "lat", "height") if name in row]
    return None if row["lat"] is None else {"type": "Point", "coordinates": coordinates}
