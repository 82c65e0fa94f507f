"""A measurement as a Gaussian mixture in the plane (section IV-B).

The paper draws each curve from its own closed form (equations 7 to 13), which holds for sensors in
the emitter's flat plane. Tracing the contour of the model gives the same curves with every branch,
and serves as well for sensors aloft, WGS84 and other people's measurement types.
"""

from typing import NamedTuple

import numpy as np
from contourpy import LineType, contour_generator

from geoloc_core import Array
from geoloc_gmm_tdoa_fdoa.probing import Scalars

_GRID = 48
_MOST_TILES = 1500
# Along a tile, the band's width and direction may change by about this share.
_CHANGE = 0.35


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
        across = self.normals[:, :, None] * self.normals[:, None]
        return self.widths[:, None, None] ** 2 * across + self.lengths[:, None, None] ** 2 * (
            np.eye(2) - across
        )


def tile(
    scalars: Scalars, index: int, variance: float, box: Array, count: int | None = None
) -> Tiles:
    """Tile one measurement's curve inside `box`, which is a lower and an upper corner.

    With a `count`, as in the paper: that many tiles, centred on their chords. Otherwise as many as
    keep each chord well inside the band, centred on the curve itself.
    """
    vertices, joined = _trace(scalars, index, box)
    if not joined.any():
        return Tiles(*np.empty((2, 0, 2)), *np.empty((2, 0)))
    vertices, _, width, bend, change = _project(scalars, index, variance, vertices)
    with np.errstate(divide="ignore"):
        longest = np.minimum(np.sqrt(2 * width / bend), _CHANGE / change)
    extent = np.ptp(box, axis=0).max()
    # A few tiles must not all be spent on the sharp turns beside the sensors.
    density = 1 / np.clip(longest, extent / 16 if count else 0, extent / 6)
    lengths = np.hypot(*np.diff(vertices, axis=0).T)
    need = np.where(joined, lengths * (density[1:] + density[:-1]) / 2, 0)
    progress = np.append(0, np.cumsum(need + 1e-12))

    edges = np.diff(joined.astype(int), prepend=0, append=0)
    begins, spans = progress[edges == 1], progress[edges == -1] - progress[edges == 1]
    share = (count or min(spans.sum(), _MOST_TILES)) / spans.sum()
    numbers = np.maximum(np.rint(spans * share), 1).astype(int)
    piece = np.repeat(np.arange(len(spans)), numbers)
    place = np.arange(len(piece)) - np.repeat(np.cumsum(numbers) - numbers, numbers)
    stations = begins[piece] + (place + np.array([[0], [0.5], [1]])) * (spans / numbers)[piece]
    first, middle, last = np.stack(
        [np.interp(stations, progress, axis) for axis in vertices.T], axis=-1
    )
    half = np.maximum(np.hypot(*(last - first).T) / 2, 1e-9 * scalars.size)

    centres, normals, width, bend, _ = _project(scalars, index, variance, middle)
    if (np.hypot(*(centres - middle).T) > 10 * width).any():  # A precise value needs more steps.
        centres, normals, width, bend, _ = _project(scalars, index, variance, centres)
    if count:
        ends = _project(scalars, index, variance, np.vstack([first, last]))[0]
        return Tiles((ends[: len(half)] + ends[len(half) :]) / 2, normals, half, width)
    # Where the limit on tiles bites, widen them by what their straightness costs.
    excess = np.maximum(bend * half**2 - width / 2, 0)
    return Tiles(centres, normals, half, np.hypot(width, excess))


def _trace(scalars: Scalars, index: int, box: Array) -> tuple[Array, Array]:
    """The curve's vertices, and for each pair of successive ones, whether the curve joins them."""
    x, y = _grid_lines(scalars, index, box)
    points = np.column_stack([np.tile(x, len(y)), y.repeat(len(x))])
    residuals = scalars.residuals(index, points).reshape(len(y), len(x))
    period = scalars.problem.readings.periods[scalars.kinds[index]]
    field = np.sin(2 * np.pi * residuals / period) if period else residuals
    pieces = contour_generator(x, y, field, line_type=LineType.Separate).lines(0.0)
    if not len(pieces):
        return np.empty((0, 2)), np.empty(0, dtype=bool)
    vertices = np.concatenate(pieces)  # type: ignore[arg-type]
    joined = np.ones(len(vertices) - 1, dtype=bool)
    joined[np.cumsum([len(piece) for piece in pieces[:-1]], dtype=int) - 1] = False
    if period:  # The sine is also zero on the opposite bearing.
        true = np.abs(scalars.residuals(index, vertices)) < period / 4
        joined &= true[1:] & true[:-1]
    return vertices, joined


def _grid_lines(scalars: Scalars, index: int, box: Array) -> list[Array]:
    """Finest around the sensor and its reference, where the curve turns most sharply."""
    problem, row = scalars.problem, scalars.rows[index : index + 1]
    homes = [problem.coordinates[row]]
    if problem.measurements[scalars.kinds[index]].differential:
        homes.append(problem.frame.from_cartesian(problem.sites.take(row).reference.position))
    scale, lines = scalars.size / 16, []
    for home in np.concatenate(homes)[:, :2]:
        low, high = np.arcsinh((box - home) / scale)
        lines.append(home + scale * np.sinh(np.linspace(low, high, _GRID)))
    return [np.unique(axis) for axis in np.concatenate(lines).T]


def _project(scalars: Scalars, index: int, variance: float, points: Array) -> tuple[Array, ...]:
    """Move points onto the curve. Also its normal, width, curvature and rate of change there."""
    residual, gradient, hessian = (
        np.nan_to_num(part[:, 0]) for part in scalars.expand(slice(index, index + 1), points)
    )
    slope = np.maximum(np.hypot(*gradient.T), 1e-100)
    normals = gradient / slope[:, None]
    tangents = normals[:, ::-1] * (1, -1)
    turning = np.einsum("nij,nj->ni", hessian, tangents) / slope[:, None]
    # Near a sensor the derivatives soar, so scales far finer than the grid are not chased.
    finest = scalars.size / (8 * _GRID)
    bend = np.minimum(np.abs((turning * tangents).sum(axis=1)), 1 / finest)
    change = np.minimum(np.hypot(*turning.T), 1 / finest)
    home = scalars.problem.coordinates[scalars.rows[index], :2]
    cell = 16 * finest + np.hypot(*(points - home).T) / 4
    step = np.clip(residual / slope, -cell, cell)
    width = np.clip(np.sqrt(variance) / slope, 1e-9 * scalars.size, 100 * scalars.size)
    return points + normals * step[:, None], normals, width, bend, change
