"""Which fix found which emitter (Hernandez 2017, section 4.4)."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array
from geoloc_core.base.frames import local_offsets
from geoloc_core.interfaces.scorer import Outcome


class Points(NamedTuple):
    """Fixes or truths. Positions are (n, 3), in the user's frame."""

    positions: Array
    times: Array
    covariances: Array | None = None
    labels: Array | None = None
    """Where both sides have them, only equal labels can pair."""

    def take(self, chosen: Array) -> "Points":
        return Points(*(None if part is None else part[chosen] for part in self))  # type: ignore[arg-type]


def pair_up(
    truths: Points,
    fixes: Points,
    *,
    geodetic: bool,
    dims: int,
    radius: float | Array,
    seconds: float | None,
) -> Outcome:
    """Pair globally, by least distance. Pairs must be within `radius` and `seconds`."""
    shape = len(truths.positions), len(fixes.positions)
    limits.enforce(shape[0] * shape[1], 5 * limits.CANDIDATES, "pairs to score", "Add windows.")
    offsets = np.zeros((*shape, dims))
    if all(shape):
        found = fixes.positions[None, :, :dims]
        offsets = local_offsets(truths.positions[:, None, :dims], found, geodetic)[..., :dims]
    distances = np.linalg.norm(offsets, axis=-1)
    if seconds is not None:
        distances[~(np.abs(truths.times[:, None] - fixes.times) <= seconds)] = np.inf
    if truths.labels is not None and fixes.labels is not None:
        distances[truths.labels[:, None] != fixes.labels] = np.inf

    radii = np.broadcast_to(radius, shape[0])
    # One cap for all: a cap for each truth would let those with wide radii draw fixes from afar.
    cap = min(radii.max(initial=0), 2 * distances[np.isfinite(distances)].sum() + 1)
    truth_index, fix_index = linear_sum_assignment(np.minimum(distances, cap))
    paired = distances[truth_index, fix_index] < radii[truth_index]
    truth_index, fix_index = truth_index[paired], fix_index[paired]
    claimed = (
        np.full((shape[1], dims, dims), np.nan) if fixes.covariances is None else fixes.covariances
    )
    return Outcome(
        distances=distances,
        truth_index=truth_index,
        fix_index=fix_index,
        offsets=offsets,
        covariances=claimed,
        cutoff=float(np.median(radii) if shape[0] else np.max(radius, initial=0) or np.inf),
        correct_rows=np.empty(0, dtype=bool),
    )
