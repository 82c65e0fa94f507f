"""A measurement as a Gaussian mixture in the plane (section IV-B).

The paper draws each curve from its own closed form (equations 7 to 13), which holds for sensors in
the emitter's flat plane. Tracing the contour of the model gives the same curves with every branch,
and serves as well for sensors aloft, WGS84 and other people's measurement types.
"""

import math
from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import subkernel
from geoloc_gmm_tdoa_fdoa.curves import Band, project, trace
from geoloc_gmm_tdoa_fdoa.probing import Scalars

_MOST_TILES = 1500
# Along a tile, the band's width and direction may change by about this share.
_CHANGE = 0.35
_IDENTITY = np.eye(2)


class Tiles(NamedTuple):
    """Ellipses in the ±σ band around a curve."""

    centres: Array
    """ŷ, equation 34."""

    normals: Array
    lengths: Array
    """The semi-axes along the curve: D_c, equation 32."""

    widths: Array
    """The semi-axes across it: D_s, equation 33."""

    def log_weights(self) -> Array:
        """γ, equation 36: each tile's share is its area."""
        return np.log(self.lengths * self.widths)

    def covariances(self) -> Array:
        """R, equation 35."""
        along = self.lengths[:, None, None] ** 2
        across = self.normals[:, :, None] * self.normals[:, None]
        return (self.widths[:, None, None] ** 2 - along) * across + along * _IDENTITY


def tile(
    scalars: Scalars, index: int, variance: float, box: Array, count: int | None = None
) -> Tiles:
    """Tile one measurement's curve inside `box`, which is a lower and an upper corner.

    With a `count`, as in the paper: that many tiles, centred on their chords. Otherwise as many as
    keep each chord well inside the band, centred on the curve itself.
    """
    vertices, joined = trace(scalars, index, box)
    if not joined.any():
        return Tiles(*np.empty((2, 0, 2)), *np.empty((2, 0)))
    band, _ = project(scalars, index, variance, vertices)
    extent = max(box[1, 0] - box[0, 0], box[1, 1] - box[0, 1])
    # A few tiles must not all be spent on the sharp turns beside the sensors.
    lengths = extent / 16 if count else 0.0, extent / 6
    stations = np.empty((3, (count or _MOST_TILES) + len(joined), 2))
    placed = _place(band, joined, *lengths, count or 0, np.empty(len(vertices)), stations)
    first, middle, last = stations[0, :placed], stations[1, :placed], stations[2, :placed]
    chords = last - first
    half = np.maximum(np.hypot(chords[:, 0], chords[:, 1]) / 2, 1e-9 * scalars.size)

    band, moved = project(scalars, index, variance, middle)
    if moved > 10:  # Precise values need another step.
        band, _ = project(scalars, index, variance, band.points)
    if count:
        ends = project(scalars, index, variance, np.vstack([first, last]))[0].points
        return Tiles((ends[:placed] + ends[placed:]) / 2, band.normals, half, band.widths)
    # Where the limit on tiles bites, widen them by what their straightness costs.
    excess = np.maximum(band.bends * half * half - band.widths / 2, 0)
    return Tiles(band.points, band.normals, half, np.hypot(band.widths, excess))


@subkernel
def _place(
    band: Band,
    joined: Array,
    shortest: float,
    longest: float,
    count: int,
    progress: Array,
    stations: Array,
) -> int:
    """Put each tile's start, middle and end in `stations`, and count the tiles.

    `progress` counts how many the curve needs up to each vertex. Each piece of the curve is then
    cut evenly in that measure, and the pieces share the `count`, if that is not zero.
    """
    points, _, widths, bends, changes = band
    total = before = 0.0
    for i in range(len(points)):
        allowed = min(math.sqrt(2 * widths[i] / bends[i]), _CHANGE / changes[i])
        density = 1 / min(max(allowed, shortest), longest)
        if i and joined[i - 1]:
            length = math.hypot(points[i, 0] - points[i - 1, 0], points[i, 1] - points[i - 1, 1])
            total += length * (density + before) / 2 + 1e-12
        progress[i], before = total, density
    share = (count if count else min(total, _MOST_TILES)) / total
    placed = start = 0
    for stop in range(len(points)):
        if stop < len(joined) and joined[stop]:
            continue
        span, vertex = progress[stop] - progress[start], start
        tiles = max(round(span * share), 1) if 0 < span < np.inf else 0
        for station in range(3 * tiles):
            number, part = station // 3, station % 3
            at = progress[start] + (number + part / 2) * span / tiles
            while vertex + 1 < stop and progress[vertex + 1] <= at:
                vertex += 1
            way = (at - progress[vertex]) / (progress[vertex + 1] - progress[vertex])
            for axis in range(2):
                step = points[vertex + 1, axis] - points[vertex, axis]
                stations[part, placed + number, axis] = points[vertex, axis] + way * step
        placed, start = placed + tiles, stop + 1
    return placed
