"""What calibration learned, how it is stored, and how it corrects a recording."""

from typing import TYPE_CHECKING, Any

import cattrs
import numpy as np
from attrs import Factory, evolve, field, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import Instants
from geoloc_core.io.atomic_write import check_target, write_files
from geoloc_core.io.json_documents import document_text, read_document
from geoloc_core.io.measurement_table import Detections
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.sources import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@frozen(kw_only=True)
class Clock:
    """How far a clock is ahead, as a natural cubic spline that goes on straight past its ends."""

    readings: tuple[float, ...]
    """Times by this clock, in seconds after the calibration's `origin`."""

    errors: tuple[float, ...]

    def __attrs_post_init__(self) -> None:
        ordered = (np.diff(self.readings) > 0).all() and np.isfinite(self.errors).all()
        if not (len(self.readings) == len(self.errors) > 0 and ordered):
            raise ValueError("a clock needs rising readings, and an error for each")

    def error_at(self, readings: Array) -> Array:
        from scipy.interpolate import CubicSpline

        if len(self.readings) == 1:
            return np.full(len(readings), self.errors[0])
        spline = CubicSpline(self.readings, self.errors, bc_type="natural")
        inside = np.clip(readings, self.readings[0], self.readings[-1])
        return spline(inside) + spline(inside, 1) * (readings - inside)


@frozen(kw_only=True)
class SensorCalibration:
    clock: Clock | None = None
    bias: dict[str, float] = Factory(dict)
    """What to subtract from each other column, in its unit."""

    sigma: dict[str, float] = Factory(dict)


@frozen(kw_only=True)
class Calibration:
    """The result of `calibrate`, or a `Located.calibration`. `locate` takes it, or its file."""

    sensors: dict[str, SensorCalibration]
    origin: int = 0
    reference: str | None = None
    """The sensor whose clock the others are set by."""

    speed: float | None = None
    """The propagation speed, as estimated or given; None if it differed from row to row."""

    untied: dict[str, str] = Factory(dict)
    """The sensors that could not be tied in, each with the reason."""

    notes: tuple[str, ...] = ()
    learned: tuple[dict[str, Any], ...] = ()
    """What self-calibration found, each on top of what is before it."""
    _residuals: Any = field(default=None, eq=False, repr=False)

    @classmethod
    def load(cls, path: FilePath) -> "Calibration":
        document = read_document(path, "geoloc-calibration")
        try:
            return cattrs.structure(document, cls)
        except cattrs.BaseValidationError as error:
            fault = cattrs.transform_error(error)[0]
            raise InputError(f"{path}: is damaged ({fault}). Run geoloc calibrate again.") from None

    def text(self) -> str:
        body = cattrs.unstructure(evolve(self, residuals=None))
        del body["_residuals"]
        if not self.learned:
            del body["learned"]
        return document_text("geoloc-calibration", body, version=2 if self.learned else 1)

    def save(self, path: FilePath) -> None:
        check_target(path, [".json"])
        write_files({path: self.text()})

    def plot(self) -> "Figure":
        """The clocks, and the beacons' residuals if this came straight from `calibrate`."""
        from geoloc_core.calibration.plot import calibration_figure

        clocks = {name: entry.clock for name, entry in self.sensors.items() if entry.clock}
        return calibration_figure(clocks, self.reference, self._residuals)

    def correct(self, detections: Detections, reading: ReadOptions) -> Detections:
        """Take off clock errors and biases. Learned noise and speed stand in for absent flags."""
        names = detections.sensor_names
        clock = detections.arrival_kind
        if clock and self.reference is not None:
            tied = np.array(
                [name in self.sensors and bool(self.sensors[name].clock) for name in names]
            )
            lost = detections.measured(clock.name) & ~tied[detections.geometry["sensor"]]
            which = ", ".join(names[np.unique(detections.geometry["sensor"][lost])][:8])
            if lost.all():
                raise InputError(
                    f"The calibration has no clock for any of these sensors ({which})."
                )
            detections = detections.leave_out(
                lost, f"come from clocks that are not tied in ({which})"
            )
        flag_known = reading.known_values()
        sensor = detections.geometry["sensor"]
        entries = [self.sensors.get(name, SensorCalibration()) for name in names]
        values, sigma, known = (
            dict(detections.values),
            dict(detections.sigma),
            dict(detections.known),
        )
        for kind in detections.kinds:
            name, column = kind.name, values[kind.name]
            if kind.is_arrival_time:
                values[name] = self._set_clocks(column, detections, entries)
            else:
                values[name] = column - np.array([e.bias.get(name, 0.0) for e in entries])[sensor]
            if reading.sigma_of(kind) is None:
                learned = np.array([entry.sigma.get(name, np.nan) for entry in entries])[sensor]
                sigma[name] = np.where(np.isnan(sigma[name]), learned, sigma[name])
        if (
            self.speed is not None
            and abs(flag_known.get("speed", self.speed) / self.speed - 1) > 1e-6
        ):
            detections.notes.append(
                f"--speed was used, but the clocks were calibrated at {self.speed:.6g} m/s. "
                "Leave --speed out to use that."
            )
        elif self.speed is not None and "speed" in known:
            known["speed"] = np.where(np.isnan(known["speed"]), self.speed, known["speed"])
        return evolve(detections, values=values, sigma=sigma, known=known)

    def _set_clocks(
        self, arrivals: Instants, detections: Detections, entries: list[SensorCalibration]
    ) -> Instants:
        readings, errors = arrivals.since(self.origin), np.zeros(len(arrivals.whole))
        beyond = 0
        for index, entry in enumerate(entries):
            rows = np.flatnonzero((detections.geometry["sensor"] == index) & arrivals.known)
            if entry.clock is not None and len(rows):
                errors[rows] = entry.clock.error_at(readings[rows])
                first, last = entry.clock.readings[0], entry.clock.readings[-1]
                beyond += (np.abs(readings[rows] - (first + last) / 2) > 0.6 * (last - first)).sum()
        if beyond:
            detections.notes.append(
                f"{beyond} arrivals lie well outside the time that the beacons covered, "
                "so their clocks are extrapolated."
            )
        return Instants(arrivals.whole, arrivals.fraction - errors)
