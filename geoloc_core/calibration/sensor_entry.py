"""What a calibration holds for one sensor."""

import numpy as np
from attrs import Factory, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.base.frames import frame_for
from geoloc_core.calibration.clock import Clock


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
