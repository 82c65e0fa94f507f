"""Where the listening sensors stand, where sounds may come from, and how exact paths are."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen
from scipy.spatial.distance import cdist

from geoloc_core.base.arrays import Array, length
from geoloc_core.base.errors import InputError
from geoloc_core.base.frames import Frame, frame_for
from geoloc_core.base.regions import region_bounds

PATH_ERROR = 0.01
"""The share of a travel time that straight paths miss: a 3 m/s breeze, or air 6 °C warmer."""

# Array sizes. From further off, a wavefront is flat to within the path error.
_FAR_FIELD = 16


class Fit(NamedTuple):
    place: Array
    emitted: Array
    residuals: Array
    """In seconds, and zero where nothing was measured."""

    information: Array
    """Of x, y, z and the emission time."""


@frozen(eq=False, slots=False)
class Geometry:
    points: Array
    """Shape (sensors, 3), in metres from the array's middle."""

    speed: float
    bounds: Array
    """The corners of the box that sounds come from. A known height is a box without depth."""

    def take(self, sensors: Array) -> "Geometry":
        return evolve(self, points=self.points[sensors])

    @property
    def dims(self) -> int:
        return 2 if self.bounds[0, 2] == self.bounds[1, 2] else 3

    @cached_property
    def spacing(self) -> Array:
        """The travel time between each two sensors, which bounds their delay."""
        return cdist(self.points, self.points) / self.speed

    @cached_property
    def crossing(self) -> float:
        return float(self.spacing.max())

    @cached_property
    def typical_path(self) -> float:
        """Seconds from a sound among the sensors to those around it."""
        around = np.sort(self.spacing, axis=1)[:, 1:9]
        return float(np.median(around[around > 0]))

    @property
    def tolerance(self) -> float:
        """The seconds by which a typical arrival strays from the straight path's."""
        return PATH_ERROR * self.typical_path

    def travel(self, place: Array) -> Array:
        return length(place[..., None, :] - self.points) / self.speed

    def paths(self, place: Array) -> Array:
        """The seconds of each path that its error grows with.

        Far from the array, paths run side by side, and what they share moves no fix.
        """
        travel = self.travel(place)
        excess = travel - travel.min(axis=-1, keepdims=True)
        return np.sqrt((excess**2 + self.typical_path**2) / 2)

    def slopes(self, place: Array) -> Array:
        """Each arrival's gradient in x, y, z and the emission time: shape (…, sensors, 4)."""
        offsets = place[..., None, :] - self.points
        distances = np.maximum(length(offsets)[..., None], 1e-9)
        free = self.bounds[0] < self.bounds[1]
        return np.concatenate([offsets * free / distances / self.speed, 1 + 0 * distances], -1)

    def fit(self, place: Array, times: Array, sigmas: Array, steps: int = 4) -> "Fit":
        """Gauss-Newton from nearby places (hypotheses, 3). Unmeasured `times` are NaN.

        A prior as wide as the array steadies the directions that the times leave open.
        """
        weights = np.where(np.isnan(times), 0, sigmas**-2.0)
        times, size = np.nan_to_num(times), self.crossing * self.speed
        for step in range(steps + 1):
            late = times - self.travel(place)
            emitted = (weights * late).sum(axis=1) / weights.sum(axis=1)
            residuals = np.where(weights > 0, late - emitted[:, None], 0)
            slopes = self.slopes(place)
            weighted = (slopes * weights[..., None]).swapaxes(1, 2)
            information = weighted @ slopes + np.diag([1, 1, 1, 0]) / size**2
            if step < steps:
                move = np.linalg.solve(information, weighted @ residuals[..., None])[:, :3, 0]
                place = np.clip(place + move, *self.bounds)
        return Fit(place, emitted, residuals, information)


@frozen
class Space:
    """What the user said about where sounds are."""

    geodetic: bool
    dims: int | None
    emitter_height: float | None
    region: Sequence[float] | None

    def __attrs_post_init__(self) -> None:
        if self.dims not in (None, 2, 3):
            raise InputError(f"--dims is 2 or 3, not {self.dims}.")
        if self.emitter_height is not None and (
            self.dims == 3 or not np.isfinite(self.emitter_height)
        ):
            raise InputError("--emitter-height must be a number of metres, and excludes --dims 3.")

    @property
    def ignores_heights(self) -> bool:
        return self.dims == 2 and self.emitter_height is None

    def geometry(self, positions: Array, speed: float) -> Geometry:
        """From positions as the sensor table has them."""
        missing = np.isnan(positions[:, 2]) | self.ignores_heights
        if missing.any() and not missing.all():
            raise InputError("Only some sensors have a height. Fill them in, or give --dims 2.")
        frame, points, middle = self._local(positions)
        bounds = region_bounds(self.region, frame)
        if self.emitter_height is not None or (missing.all() and self.dims != 3):
            bounds[:, 2] = self.emitter_height or 0.0
        reach = _FAR_FIELD * np.linalg.norm(np.ptp(points, axis=0))
        bounds = np.where(np.isfinite(bounds), bounds - middle, [[-reach], [reach]])
        return Geometry(points - middle, speed, bounds)

    def position(self, positions: Array, place: Array) -> Array:
        """A place of that geometry, as the sensor table would have it."""
        frame, _, middle = self._local(positions)
        return frame.positions(frame.from_cartesian(place + middle))

    def _local(self, positions: Array) -> tuple[Frame, Array, Array]:
        frame = frame_for(positions, self.geodetic)
        level = np.nan_to_num(positions) * (1, 1, not self.ignores_heights)
        points = frame.cartesian(frame.coordinates(level))
        return frame, points, (points.min(axis=0) + points.max(axis=0)) / 2
