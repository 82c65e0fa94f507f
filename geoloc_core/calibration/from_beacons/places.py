"""The beacons' places, as priors.

A fixed beacon repeats its error at every ping, so that is a shared term. A reported place has a
fresh error each time. It is one more measurement of its ping, whose noise and outliers are learned
like any other type's. Either is small beside the range, so a report's ping is never moved.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from geoloc_core.base.arrays import Array
from geoloc_core.base.timestamps import Instants
from geoloc_core.calibration.from_events.linear_model import LinearModel

_MOST_MOVABLE = 100


class Beacons(NamedTuple):
    names: Array
    points: Array
    """In search coordinates."""
    sigmas: Array
    """How well each was surveyed, in metres on each axis; NaN if not said."""
    times: Instants
    are_fixed: bool
    """Whether each stays for many pings."""


class Places(NamedTuple):
    beacons: Beacons
    beacon: Array
    """Each ping's."""
    movable: Array
    """The fixed beacons whose errors are terms: the busiest."""
    report_sigmas: Array
    """Each ping's, which the learned noise multiplies."""
    dims: int

    @classmethod
    def of(
        cls, beacons: Beacons, beacon: Array, linear: LinearModel, dims: int, size: float
    ) -> "Places":
        count = min(len(set(beacon)), _MOST_MOVABLE) if beacons.are_fixed else 0
        movable = np.argsort(-np.bincount(beacon), kind="stable")[:count]
        if len(stated := beacons.sigmas[beacons.sigmas > 0]):
            usual = np.median(stated)
        else:  # A start that matters half as much as the noise.
            slopes = np.linalg.norm(linear.own_slopes[:, :dims], axis=1)
            usual = 0.5 / max(np.median(slopes / linear.sigma), 1 / size)
        sigmas = np.where(beacons.sigmas > 0, beacons.sigmas, usual)[beacon]
        return cls(beacons, beacon, movable, sigmas, dims)

    @property
    def are_surveyed(self) -> bool:
        return bool((self.beacons.sigmas > 0).any())

    def points(self, moves: Array) -> Array:
        """Each ping's."""
        points = self.beacons.points.copy()
        points[self.movable, : self.dims] += moves.reshape(-1, self.dims)
        return points[self.beacon]

    def slopes(self, linear: LinearModel) -> sparse.csr_array:
        """Of each value, along the fixed beacons' errors."""
        place = np.full(len(self.beacons.points), -1)
        place[self.movable] = np.arange(len(self.movable))
        place = place[self.beacon[linear.event]]
        value, axis = np.nonzero(np.tile(place[:, None] >= 0, self.dims))
        entries = linear.own_slopes[value, axis], (value, place[value] * self.dims + axis)
        return sparse.csr_array(entries, shape=(len(place), self.dims * len(self.movable)))

    def held(self, linear: LinearModel, types: int) -> LinearModel:
        """With each ping held to its place. Reports are the type after the last; heights next."""
        unknowns = np.arange(linear.own_slopes.shape[1])
        if self.beacons.are_fixed:
            return linear._replace(own_slopes=linear.own_slopes * (unknowns >= self.dims))
        event, axis = np.indices((len(self.beacon), self.dims)).reshape(2, -1)
        order = np.argsort(np.append(linear.event, event), kind="stable")
        more = {
            "row": linear.row[linear.first][event],
            "column": types + (axis == 2),
            "event": event,
            "station": np.full(len(event), -1),
            "of_reference": np.zeros(len(event), dtype=bool),
            "sigma": self.report_sigmas[event],
            "residual": np.zeros(len(event)),
            "own_slopes": axis[:, None] == unknowns,
            "condition_slopes": np.zeros((len(event), 3)),
        }
        joined = {name: np.concatenate([getattr(linear, name), more[name]])[order] for name in more}
        none = sparse.csr_array((len(event), linear.shared_slopes.shape[1]))
        return linear._replace(
            first=linear.first + self.dims * np.arange(len(self.beacon)),
            shared_slopes=sparse.vstack([linear.shared_slopes, none], format="csr")[order],
            **joined,
        )
