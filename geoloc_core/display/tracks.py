"""The tracks among an estimator's fixes."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.fixes import Fixes


def track_numbers(fixes: Fixes) -> Array:
    """Each fix's track, from 1; or 0. Fixes that were added after the estimator have NaN there."""
    column = np.asarray(fixes.extras.get("track", ()))
    if column.dtype.kind not in "iuf" or len(column) != len(fixes):
        return np.zeros(len(fixes), dtype=np.int64)
    numbers = np.nan_to_num(column, posinf=0, neginf=0)
    # A plugin may have its own use for the word, such as an angle.
    return numbers.astype(np.int64) * (numbers % 1 == 0).all()


def track_members(fixes: Fixes) -> dict[int, Array]:
    """By track, the indices of its fixes that have a position, in time order."""
    track = track_numbers(fixes)
    placed = np.flatnonzero((track > 0) & np.isfinite(fixes.position[:, 0]))
    order = placed[np.lexsort((elapsed(fixes)[placed], track[placed]))]
    numbers, first = np.unique(track[order], return_index=True)
    return dict(zip(numbers.tolist(), np.split(order, first[1:]), strict=False))


def elapsed(fixes: Fixes) -> Array:
    """Each fix's time in seconds after the earliest one; NaN if it has none."""
    known = ~np.isnan(fixes.time)
    if not known.any():
        return fixes.time
    seconds = (fixes.origin - fixes.origin[known].min()) + fixes.time
    return seconds - seconds[known].min()
