"""The box in which emitters are known to lie."""

from collections.abc import Sequence

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.frames import Frame


def region_bounds(region: Sequence[float] | None, frame: Frame, dims: int = 3) -> Array:
    """Lower and upper corners in search coordinates, infinite where the region is silent.

    `region` is xmin, ymin, xmax, ymax (or west, south, east, north), then optionally the least
    and greatest height.
    """
    bounds = np.array([[-np.inf] * 3, [np.inf] * 3])
    if region is None:
        return bounds
    if len(region) not in (4, 6) or not np.isfinite(region).all():
        raise InputError("A region is XMIN,YMIN,XMAX,YMAX, optionally followed by ZMIN,ZMAX.")
    west, south, east, north, *heights = region
    if frame.curved:
        if not -90 <= south <= north <= 90:
            raise InputError("A lat/lon region is WEST,SOUTH,EAST,NORTH, in degrees.")
        corners = frame.coordinates([[south, west], [north, east]])
        if east - west >= 360:
            corners[:, 0] = np.abs(frame.coordinates([0, frame.lon + 180])[0]) * np.array([-1, 1])  # type: ignore[union-attr]
    else:
        corners = frame.coordinates([[west, south], [east, north]])
    bounds[:, :2] = corners[:, :2]
    if heights and dims == 3:
        bounds[:, 2] = heights
    if (bounds[0] >= bounds[1]).any():
        raise InputError(
            f"The region {','.join(f'{edge:g}' for edge in region)} is empty. "
            "Give XMIN,YMIN,XMAX,YMAX[,ZMIN,ZMAX], each minimum below its maximum."
        )
    return bounds
