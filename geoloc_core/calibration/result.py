"""What calibration learned, how it is stored, and how it corrects a recording."""

from typing import TYPE_CHECKING, Any

import cattrs
import numpy as np
from attrs import Factory, evolve, field, frozen
from cattrs.gen import make_dict_unstructure_fn, override

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.calibration.clock import Clock
from geoloc_core.calibration.correction import Correction, timed_kind
from geoloc_core.calibration.sensor_entry import SensorCalibration
from geoloc_core.io.atomic_write import check_target, write_files
from geoloc_core.io.json_documents import document_text, read_document
from geoloc_core.io.measurement_table import Detections
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.sources import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# What version 1 lacks is left out where it is not needed, so that such files stay as they were.
_NEW_FIELDS = (
    *("learned", "misplaced", "uncertainty", "speed_factor", "most_doubt", "doubt", "moves"),
    *("doubts", "rate_doubts", "wander", "curvature", "jumps", "lapses", "is_read_elsewhere"),
)


@frozen(kw_only=True)
class Calibration:
    """The result of `calibrate`, or a `Located.calibration`. `locate` takes it, or its file."""

    sensors: dict[str, SensorCalibration]
    origin: int = 0
    reference: str | None = None
    """The sensor whose clock the others are set by; None if emission times set them."""

    speed: float | None = None
    """The propagation speed, as estimated or given; None if it differed from row to row."""

    speed_factor: float = 1.0
    """What the beacons show that a speed which was given must be multiplied by."""

    untied: dict[str, str] = Factory(dict)
    """The sensors that could not be tied in, each with the reason."""

    notes: tuple[str, ...] = ()
    learned: tuple[dict[str, Any], ...] = ()
    """What self-calibration found, each on top of what is before it."""
    misplaced: tuple[str, ...] = ()
    """The sensors that the beacons show to be far from their listed places."""
    uncertainty: dict[str, Any] = Factory(dict)
    """The covariance of what the beacons showed."""
    most_doubt: float | None = None
    """In seconds. A row whose clock is less sure than this is left out."""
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
        entries = [self.sensors.get(name, SensorCalibration()) for name in detections.sensor_names]
        detections = evolve(detections, known=self._known(detections, reading))
        clocks = [entry.clock for entry in self.sensors.values() if entry.clock]
        correction = Correction(entries, self.origin, timed_kind(detections, clocks), reading)
        if not self.uncertainty:
            return correction.applied(detections)
        return correction.with_doubts(detections, self.uncertainty, self.most_doubt)

    def _known(self, detections: Detections, reading: ReadOptions) -> dict[str, Array]:
        known, flag = dict(detections.known), reading.known_values().get("speed")
        if self.speed is not None and flag is not None and abs(flag / self.speed - 1) > 1e-6:
            detections.notes.append(
                "--speed was used, but the clocks were calibrated at "
                f"{self.speed * self.speed_factor:.6g} m/s. Leave --speed out to use that."
            )
        elif "speed" in known:
            speeds = np.where(
                np.isnan(known["speed"]), self.speed or flag or np.nan, known["speed"]
            )
            # A speed that is stated anew replaces the one that the beacons corrected.
            as_before = True if self.speed is None else np.isclose(speeds, self.speed, 1e-6)
            known["speed"] = speeds * np.where(as_before, self.speed_factor, 1)
        return known
