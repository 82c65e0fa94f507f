"""What `locate` returns: fixes and assignments in the user's own names, units and time scale."""

from collections.abc import Iterable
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
from geoloc_core.display.tracks import track_members, track_numbers
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.io.atomic_write import check_target, write_files
from geoloc_core.io.csv_writing import csv_text
from geoloc_core.io.json_documents import document_text
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.times import time_column, time_text
from geoloc_core.io.to_problem import Recording
from geoloc_core.localization import geojson
from geoloc_core.localization.health import health_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE_FORMATS = (".csv", ".json", ".geojson")
_NOTEBOOK_ROWS = 10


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
        """The measurements as arrays, with whatever was learned corrected."""
        self.arrays = fixes
        """The estimator's own result, with its diagnostics."""
        self.calibration = calibration or Calibration(sensors={})
        """What was given and what was learned, to correct another recording with."""
        self._recording, self._model = recording, model

    def __len__(self) -> int:
        return len(self.arrays)

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *self.notes, repr(self.fixes)])

    def _repr_html_(self) -> str:
        from geoloc_core.display.fix_table import readable
        from geoloc_core.display.notebook import TextTable, cell_html

        more = len(self) - _NOTEBOOK_ROWS
        footer = f"… and {more:,} more, in .fixes." if more > 0 else ""
        table = TextTable(*readable(self.fixes, _NOTEBOOK_ROWS), self.summary(), footer)
        return cell_html([table], self.notes, self.plot())

    def summary(self) -> str:
        """One line: the method, the fixes by status, and the rows that they used."""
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
        if "track" in columns and (track := track_numbers(fixes)).any():
            columns["track"] = track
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

    def save(self, path: FilePath, layers: Iterable[str] | str | None = None) -> None:
        """Write the fixes as .csv, .json or .geojson.

        Args:
            layers: What GeoJSON holds: some of `fixes`, `ellipses`, `tracks` and `sensors`, or
                `all`. By default the fixes, and the tracks if there are any.
        """
        write_files({path: self.text(check_target(path, TABLE_FORMATS), layers)})

    def text(self, extension: str = ".csv", layers: Iterable[str] | str | None = None) -> str:
        """The fixes as `save` would write them."""
        chosen = geojson.chosen_layers(layers, extension)
        scale, table = self._recording.detections.scale, self.fixes
        if extension == ".csv" or scale in ("utc", "local"):
            table = self._with_exact_times()
        if extension == ".csv":
            return csv_text(table, verbatim=["time"])
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        head = {"method": self.method, "notes": self.notes, "columns": list(table.columns)}
        if extension == ".json":
            return document_text("geoloc-fixes", head | {"fixes": rows})
        if "lat" not in table:
            raise InputError("GeoJSON needs lat and lon. Give --crs, or write .csv or .json.")
        chosen = chosen or (["fixes", "tracks"] if track_members(self.arrays) else ["fixes"])
        return geojson.collection_text(head, rows, {n: self._features(n, rows) for n in chosen})

    def plot(self) -> "Figure":
        """A map of sensors, fixes, ellipses and tracks, and a close-up of one fix's curves."""
        from geoloc_core.display.maps import map_figure

        detections, labels = self._recording.detections, self._recording.labels
        names = detections.sensor_names if "sensor" in detections.table else None
        keys = ["emitter"] if track_members(self.arrays) else ["emitter", "event"]
        label = next((labels[key].to_numpy() for key in keys if key in labels), None)
        return map_figure(self.problem, self.arrays, names, labels=label)

    def report(self, tiles: str | None = None) -> str:
        """A self-contained HTML page with an interactive map.

        Args:
            tiles: A background: `osm`, or a URL with {z}, {x} and {y}. The page then asks that
                server for pictures of the area. By default it makes no request.
        """
        from geoloc_core.localization.report import recording_page

        return recording_page(
            self._recording,
            self.arrays,
            self.fixes,
            self.health,
            tiles,
            source=Path(self._recording.detections.table.source).name,
            method=self.method,
            notes=self.notes,
        )

    @property
    def _times(self) -> Instants:
        return Instants(self.arrays.origin, self.arrays.time)

    def _with_exact_times(self) -> pd.DataFrame:
        exact = time_text(self._times, self._recording.detections.scale)
        return self.fixes.assign(time=exact).drop(columns="time_ns", errors="ignore")

    def _features(self, layer: str, rows: list[Any]) -> Iterable[dict[str, Any]]:
        if layer == "sensors":
            names = self._recording.detections.sensor_names
            return geojson.sensor_features(self.problem, names, self.health)
        if layer == "ellipses":
            return geojson.ellipse_features(rows, self.arrays)
        if layer == "tracks":
            return geojson.track_features(rows, self.arrays)
        return geojson.fix_features(rows)

    def _places(self, positions: Array) -> dict[str, Array]:
        shown = 3 if self._recording.has_heights else 2
        columns = dict(zip(self.problem.frame.columns[:shown], positions.T, strict=False))
        if projection := self._recording.detections.projection:
            return dict(zip("xy", projection.from_geodetic(positions).T, strict=False)) | columns
        return columns
