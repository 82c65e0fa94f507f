"""Array types, and the index arithmetic that every layer shares."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MAD_TO_SIGMA = 1.4826
"""A Gaussian's standard deviation over its median absolute deviation."""


def length(vectors: Array) -> Array:
    """Euclidean length along the last axis, of size 3. Several times faster than `norm`."""
    return np.sqrt(dot(vectors, vectors))


def dot(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def wrapped(difference: Any, period: Any) -> Any:
    """The equivalent that is nearest to zero, on a circle of this period."""
    return difference - period * np.rint(difference / period)


def absent(*shape: int) -> Array:
    """NaN throughout, read-only, and without the memory."""
    return np.broadcast_to(np.nan, shape)


def in_three_dimensions(points: Any, fill: float = 0.0) -> Array:
    """A copy of points of two or three coordinates, as points of three."""
    points = np.asarray(points, dtype=float)
    full = np.full((*points.shape[:-1], 3), fill)
    full[..., : points.shape[-1]] = points
    return full


def number_rows(*keys: Array) -> Array:
    """Number the distinct combinations of `keys` 0, 1, … in sorted order. NaN equals NaN."""
    count = len(keys[0])
    if len(keys) == 1 and (keys[0][1:] >= keys[0][:-1]).all():
        return _ranks(keys[0][1:] != keys[0][:-1], count)
    order, changes = np.lexsort(keys[::-1]), np.zeros(max(count - 1, 0), bool)
    for key in keys:
        ranked = key[order]
        differs = ranked[1:] != ranked[:-1]
        if key.dtype.kind not in "biu":
            known = ranked == ranked
            differs &= known[1:] | known[:-1]
        changes |= differs
    numbers = np.empty(count, dtype=np.int64)
    numbers[order] = _ranks(changes, count)
    return numbers


def _ranks(changes: Array, count: int) -> Array:
    ranks = np.zeros(count, np.int64)
    np.add.accumulate(changes, dtype=np.int64, out=ranks[1:])
    return ranks


def least_by(numbers: Array, values: Array) -> Array:
    """For each row, the least of the values that share its number. NaN is passed over."""
    if not len(values):
        return values.copy()
    least = np.empty(numbers.max() + 1, dtype=values.dtype)
    least[numbers] = values
    np.fmin.at(least, numbers, values)
    return least[numbers]


class Groups(NamedTuple):
    """Rows by group: group g is `order[first[g] : first[g] + sizes[g]]`."""

    order: Array
    first: Array
    sizes: Array

    def padded(self, chosen: Any = slice(None)) -> Array:
        """Shape (groups, slots): the rows of each chosen group, then -1."""
        first, sizes = self.first[chosen, None], self.sizes[chosen, None]
        slots = np.arange(sizes.max(initial=1))
        if not len(self.order):
            return np.full((len(first), len(slots)), -1)
        rows = self.order.take(first + slots, mode="clip")
        return rows if (sizes == len(slots)).all() else np.where(slots < sizes, rows, -1)


def group_by(labels: Array, count: int | None = None) -> Groups:
    """One group for each label from 0 up that occurs; or with `count`, for each below it."""
    if (labels[1:] >= labels[:-1]).all():
        order = np.arange(len(labels))
    else:
        order = np.argsort(labels, kind="stable")
        labels = labels[order]
    if count is None:
        begins = np.concatenate([labels[:1] != -1, labels[1:] != labels[:-1], [True]])
        edges = begins.nonzero()[0]
    else:
        edges = np.searchsorted(labels, np.arange(count + 1))
    return Groups(order, edges[:-1], np.diff(edges))
