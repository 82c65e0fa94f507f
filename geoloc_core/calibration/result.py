"""What calibration learned, how it is stored, and how it corrects a recording."""

from typing import TYPE_CHECKING, Any

import cattrs
import numpy as np
from attrs import Factory, evolve, field, fields, frozen
from cattrs.gen import make_dict_unstructure_fn, override

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError, NoRows
from geoloc_core.base.frames import frame_for
from geoloc_core.calibration.clock import Clock
from geoloc_core.calibration.uncertainty import Corrected
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io.atomic_write import check_target, write_files
from geoloc_core.io.json_documents import document_text, read_document
from geoloc_core.io.measurement_table import Detections
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.models.measurements import Tdoa

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# A row is of use, however it compares with the array, if its clock is known to this many sigmas.
_USABLE_DOUBT = 10
# What version 1 lacks is left out where it is not needed, so that such files stay as they were.
_NEW_FIELDS = (
    *("learned", "misplaced", "uncertainty", "doubt", "moves"),
    *("doubts", "rate_doubts", "wander", "jumps", "lapses", "is_read_elsewhere"),
)


@frozen(kw_only=True)
class Move:
    """A correction to a sensor's place. It lapses once the table lists another place."""

    listed: tuple[float, ...]
    shift: tuple[float, ...]
    """Metres east, north and up."""
    within: float
    """How near to `listed` a row's position must be, in metres."""

    def __attrs_post_init__(self) -> None:
        if not len(self.listed) == len(self.shift) == 3:
            raise ValueError("a place and its shift have three coordinates each")

    def applied(self, positions: Array, geodetic: bool) -> Array:
        frame = frame_for(np.array([self.listed]), geodetic)
        home, points = frame.coordinates(self.listed), frame.coordinates(positions)
        here = np.hypot(*(points - home)[:, :2].T) <= self.within
        moved = frame.positions(points + np.array(self.shift) / frame.stretch(home))
        return np.where(here[:, None], moved, positions)


@frozen(kw_only=True)
class SensorCalibration:
    clock: Clock | None = None
    bias: dict[str, float] = Factory(dict)
    """What to subtract from each other column, in its unit."""

    sigma: dict[str, float] = Factory(dict)
    doubt: dict[str, float] = Factory(dict)
    """The standard error that the corrections leave in each column, in its unit."""

    moves: tuple[Move, ...] = ()


@frozen(kw_only=True)
class Calibration:
    """The result of `calibrate`, or a `Located.calibration`. `locate` takes it, or its file."""

    sensors: dict[str, SensorCalibration]
    origin: int = 0
    reference: str | None = None
    """The sensor whose clock the others are set by; None if emission times set them."""

    speed: float | None = None
    """The propagation speed, as estimated or given; None if it differed from row to row."""

    untied: dict[str, str] = Factory(dict)
    """The sensors that could not be tied in, each with the reason."""

    notes: tuple[str, ...] = ()
    learned: tuple[dict[str, Any], ...] = ()
    """What self-calibration found, each on top of what is before it."""
    misplaced: tuple[str, ...] = ()
    """The sensors that the beacons show to be far from their listed places."""
    uncertainty: dict[str, Any] = Factory(dict)
    """The covariance of what the beacons showed."""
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
        converter = cattrs.Converter()
        for cls in (Clock, SensorCalibration, Calibration):
            sparing = {name: override(omit_if_default=True) for name in _NEW_FIELDS}
            sparing["_residuals"] = override(omit=True)
            hook = make_dict_unstructure_fn(cls, converter, **sparing)  # type: ignore[arg-type]
            converter.register_unstructure_hook(cls, hook)
        version = 2 if self.learned or self.uncertainty else 1
        return document_text("geoloc-calibration", converter.unstructure(self), version)

    def save(self, path: FilePath) -> None:
        check_target(path, [".json"])
        write_files({path: self.text()})

    def plot(self) -> "Figure":
        """The clocks, and the beacons' residuals if this came straight from `calibrate`."""
        from geoloc_core.calibration.plot import calibration_figure

        clocks = {name: entry.clock for name, entry in self.sensors.items() if entry.clock}
        shifts = [(name, m.shift) for name, entry in self.sensors.items() for m in entry.moves]
        return calibration_figure(clocks, self.reference, self._residuals, shifts, self.misplaced)

    def correct(self, detections: Detections, reading: ReadOptions) -> Detections:
        """Take off clock errors and biases, and put sensors where they are. What stays in doubt is
        added to the sigmas. Learned noise and speed stand in for absent flags.
        """
        timed = self._timed_kind(detections)
        if timed:
            detections = self._without_untied(detections, timed)
        entries = [self.sensors.get(name, SensorCalibration()) for name in detections.sensor_names]
        ends = _ends(detections)
        values, sigma, doubts = dict(detections.values), dict(detections.sigma), {}
        unsure = np.zeros(len(ends), dtype=bool)
        for kind in detections.kinds:
            name, signs = kind.name, np.array([1, -kind.differential])
            errors = _of_each([e.bias.get(name, 0.0) for e in entries], ends)
            steady = _of_each([e.doubt.get(name, 0.0) for e in entries], ends)
            changing = np.zeros(ends.shape)
            if kind is timed:
                clock_errors, changing = self._read_clocks(detections, kind, entries)
                errors = errors + clock_errors
            if kind.is_arrival_time:
                values[name] = values[name]._replace(fraction=values[name].fraction - errors[:, 0])
            else:
                values[name] = values[name] - errors @ signs

            stated = reading.sigma_of(kind)
            learned = np.array([entry.sigma.get(name, np.nan) for entry in entries])
            if self.uncertainty and not np.isnan(learned).all():
                learned[np.isnan(learned)] = np.nanmedian(learned)
            if stated is None:
                sigma[name] = np.where(np.isnan(sigma[name]), learned[ends[:, 0]], sigma[name])
            if self.uncertainty:
                own = np.where(np.isnan(sigma[name]), stated or np.nan, sigma[name])
                doubt = np.stack([steady, changing], axis=-1) * np.abs(signs)[:, None]
                sigma[name] = np.sqrt(own**2 + (doubt**2).sum(axis=(1, 2)))
                doubts[name] = doubt * kind.scale * ~np.isnan(own)[:, None, None]
                most = np.fmax(_USABLE_DOUBT * own, self.uncertainty.get("most_doubt", np.inf))
                unsure |= (doubt[..., 1].max(axis=1) > most) & detections.measured(name)

        known, geometry = self._known(detections, reading), self._geometry(detections, entries)
        detections = evolve(detections, values=values, sigma=sigma, known=known, geometry=geometry)
        if not self.uncertainty:
            return detections
        because = "come from clocks that are not known then: near a jump, or far from any beacon"
        if unsure.all():
            raise NoRows(f"{detections.table.source}: all the rows {because}. Calibrate again.")
        rows = {f.name: getattr(detections, f.name) for f in fields(Detections)}
        # The survey's error is part of what the beacons measured.
        rows["details"] = {n: v for n, v in detections.details.items() if n != "sigma_position"}
        return Corrected(**rows, uncertainty=self.uncertainty, doubts=doubts).leave_out(
            unsure, because
        )

    def _timed_kind(self, detections: Detections) -> Measurement | None:
        """The type that the clocks correct, if the table has it."""
        clocks = [entry.clock for entry in self.sensors.values() if entry.clock]
        if not any(clock.is_read_elsewhere for clock in clocks):
            return detections.arrival_kind if clocks or self.reference is not None else None
        kind = next((kind for kind in detections.kinds if kind.name == Tdoa.name), None)
        if kind and not detections.time.known[detections.measured(kind.name)].all():
            raise InputError(
                f"{detections.table.source}: the calibration's clocks change with time, so every "
                "tdoa needs one. Add a time column."
            )
        return kind

    def _without_untied(self, detections: Detections, kind: Measurement) -> Detections:
        names, ends = detections.sensor_names, _ends(detections)[:, : 1 + kind.differential]
        tied = np.array([name in self.sensors and bool(self.sensors[name].clock) for name in names])
        untied = detections.measured(kind.name)[:, None] & ~tied[ends]
        lost, which = untied.any(axis=1), ", ".join(names[np.unique(ends[untied])][:8])
        if lost.all():
            raise InputError(f"The calibration has no clock for any of these sensors ({which}).")
        return detections.leave_out(lost, f"come from clocks that are not tied in ({which})")

    def _read_clocks(
        self, detections: Detections, kind: Measurement, entries: list[SensorCalibration]
    ) -> Array:
        """Shape (2, rows, 2): the error and its doubt, for each row's sensor and reference."""
        instants = detections.values[kind.name] if kind.is_arrival_time else detections.time
        readings, ends = instants.since(self.origin), _ends(detections)
        used = detections.measured(kind.name)[:, None] & np.array([True, kind.differential])
        result, beyond = np.zeros((2, *ends.shape)), 0
        for index in np.unique(ends[used]):
            if (clock := entries[index].clock) is not None:
                rows, roles = np.nonzero(used & (ends == index))
                result[:, rows, roles] = clock.at(readings[rows])
                if len(clock.readings) > 1 or not clock.doubts:
                    beyond += clock.is_far_outside(readings[rows[roles == 0]]).sum()
        if beyond:
            detections.notes.append(
                f"{beyond} arrivals lie well outside the time that the beacons covered, "
                "so their clocks are extrapolated."
            )
        return result

    def _geometry(
        self, detections: Detections, entries: list[SensorCalibration]
    ) -> dict[str, Array]:
        geometry = dict(detections.geometry)
        for role, sensors in zip(("", "reference_"), _ends(detections).T, strict=True):
            if (name := role + "position") in geometry:
                geometry[name] = geometry[name].copy()
                for index in np.unique(sensors[sensors >= 0]):
                    for move in entries[index].moves:
                        rows = sensors == index
                        geometry[name][rows] = move.applied(
                            geometry[name][rows], detections.geodetic
                        )
        return geometry

    def _known(self, detections: Detections, reading: ReadOptions) -> dict[str, Array]:
        known = dict(detections.known)
        if self.speed is None:
            return known
        if abs(reading.known_values().get("speed", self.speed) / self.speed - 1) > 1e-6:
            detections.notes.append(
                f"--speed was used, but the clocks were calibrated at {self.speed:.6g} m/s. "
                "Leave --speed out to use that."
            )
        elif "speed" in known:
            known["speed"] = np.where(np.isnan(known["speed"]), self.speed, known["speed"])
        return known


def _ends(detections: Detections) -> Array:
    """Shape (rows, 2): each row's sensor, and its reference or -1."""
    sensor = detections.geometry["sensor"]
    return np.column_stack([sensor, detections.geometry.get("reference", np.full(len(sensor), -1))])


def _of_each(by_sensor: list[float], ends: Array) -> Array:
    return np.append(by_sensor, 0.0)[ends]
