"""How a calibration from beacons corrects a table's rows."""

from typing import Any

import numpy as np
from attrs import evolve, fields, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError, NoRows, first_few
from geoloc_core.calibration.clock import Clock
from geoloc_core.calibration.sensor_entry import SensorCalibration
from geoloc_core.calibration.uncertainty import Corrected
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io.measurement_table import Detections
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.models.measurements import Tdoa

# A row is of use, however it compares with the array, if its clock is known to this many sigmas.
_USABLE_DOUBT = 10


def timed_kind(detections: Detections, clocks: list[Clock]) -> Measurement | None:
    """The type that these clocks correct, if the table has it."""
    if not any(clock.is_read_elsewhere for clock in clocks):
        return detections.arrival_kind if clocks else None
    kind = next((kind for kind in detections.kinds if kind.name == Tdoa.name), None)
    if kind and not detections.time.known[detections.measured(kind.name)].all():
        raise InputError(
            f"{detections.table.source}: the calibration's clocks change with time, so every "
            "tdoa needs one. Add a time column."
        )
    return kind


@frozen
class Correction:
    entries: list[SensorCalibration]
    """By the table's sensor numbers."""
    origin: int
    timed: Measurement | None
    reading: ReadOptions

    def applied(self, detections: Detections) -> Detections:
        """For a calibration that does not know its own uncertainty."""
        return self._corrected(detections)[0]

    def with_doubts(
        self, detections: Detections, uncertainty: dict[str, Any], most_doubt: float | None
    ) -> Detections:
        """With the doubts in the sigmas, and without the rows that are too doubtful."""
        detections, of_clocks = self._corrected(detections)
        ends, sigma, doubts = _ends(detections), {}, {}
        unsure = np.zeros(len(ends), dtype=bool)
        for kind in detections.kinds:
            learned = [entry.sigma[kind.name] for entry in self.entries if kind.name in entry.sigma]
            usual = self.reading.sigma_of(kind) or (np.median(learned) if learned else np.nan)
            own = np.where(
                np.isnan(detections.sigma[kind.name]), usual, detections.sigma[kind.name]
            )
            steady = _of_each([entry.doubt.get(kind.name, 0.0) for entry in self.entries], ends)
            doubt = np.stack([steady, of_clocks * (kind is self.timed)], axis=-1)
            doubt[:, 1] *= kind.differential
            sigma[kind.name] = np.sqrt(own**2 + (doubt**2).sum(axis=(1, 2)))
            doubts[kind.name] = doubt * kind.scale * ~np.isnan(own)[:, None, None]
            unsure |= doubt[..., 1].max(axis=1) > np.fmax(_USABLE_DOUBT * own, most_doubt or np.inf)

        because = "come from clocks that are not known then: near a jump, or far from any beacon"
        if unsure.all():
            raise NoRows(f"{detections.table.source}: all the rows {because}. Calibrate again.")
        rows = {field.name: getattr(detections, field.name) for field in fields(Detections)}
        # The survey's error is part of what the beacons measured.
        details = {name: v for name, v in detections.details.items() if name != "sigma_position"}
        if uncertainty.get("settles_places"):
            # Events alone would move the sensors again, in ways that they cannot check.
            settled = [0.0 if entry.moves else np.nan for entry in self.entries]
            details["sigma_position"] = _of_each(settled, ends)[:, 0]
        rows |= {"sigma": sigma, "details": details}
        return Corrected(**rows, uncertainty=uncertainty, doubts=doubts).leave_out(unsure, because)

    def _corrected(self, detections: Detections) -> tuple[Detections, Array]:
        """And the doubts of each row's two clocks."""
        if self.timed:
            detections = self._without_untied(detections, self.timed)
        ends, values, sigma = _ends(detections), dict(detections.values), dict(detections.sigma)
        doubts = np.zeros(ends.shape)
        for kind in detections.kinds:
            name, column = kind.name, values[kind.name]
            errors = _of_each([entry.bias.get(name, 0.0) for entry in self.entries], ends)
            if kind is self.timed:
                of_clocks, doubts = self._read_clocks(detections, kind)
                errors += of_clocks
            if kind.is_arrival_time:
                values[name] = column._replace(fraction=column.fraction - errors[:, 0])
            else:
                values[name] = column - errors[:, 0] + errors[:, 1] * kind.differential
            if self.reading.sigma_of(kind) is None:
                learned = np.array([entry.sigma.get(name, np.nan) for entry in self.entries])
                sigma[name] = np.where(np.isnan(sigma[name]), learned[ends[:, 0]], sigma[name])
        geometry = self._geometry(detections)
        return evolve(detections, values=values, sigma=sigma, geometry=geometry), doubts

    def _without_untied(self, detections: Detections, kind: Measurement) -> Detections:
        ends = _ends(detections)[:, : 1 + kind.differential]
        tied = np.array([entry.clock is not None for entry in self.entries])
        untied = detections.measured(kind.name)[:, None] & ~tied[ends]
        which = first_few(detections.sensor_names[np.unique(ends[untied])])
        if (lost := untied.any(axis=1)).all():
            raise InputError(f"The calibration has no clock for any of these sensors ({which}).")
        return detections.leave_out(lost, f"come from clocks that are not tied in ({which})")

    def _read_clocks(self, detections: Detections, kind: Measurement) -> Array:
        """Shape (2, rows, 2): the error and its doubt, for each row's sensor and reference."""
        instants = detections.values[kind.name] if kind.is_arrival_time else detections.time
        readings, ends = instants.since(self.origin), _ends(detections)
        used = detections.measured(kind.name)[:, None] & np.array([True, kind.differential])
        result, beyond = np.zeros((2, *ends.shape)), 0
        for index in np.unique(ends[used]):
            if (clock := self.entries[index].clock) is not None:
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

    def _geometry(self, detections: Detections) -> dict[str, Array]:
        geometry = dict(detections.geometry)
        for role, sensors in zip(("", "reference_"), _ends(detections).T, strict=True):
            if (name := role + "position") in geometry:
                places = geometry[name] = geometry[name].copy()
                for index in np.unique(sensors[sensors >= 0]):
                    for move in self.entries[index].moves:
                        rows = sensors == index
                        places[rows] = move.applied(places[rows], detections.geodetic)
        return geometry


def _ends(detections: Detections) -> Array:
    """Shape (rows, 2): each row's sensor, and its reference or -1."""
    sensor = detections.geometry["sensor"]
    return np.column_stack([sensor, detections.geometry.get("reference", np.full(len(sensor), -1))])


def _of_each(by_sensor: list[float], ends: Array) -> Array:
    return np.append(by_sensor, 0.0)[ends]
