"""Validated measurements, as arrays: what every estimator is given."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, frozen

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array, Groups, group_by, least_by, length, number_rows
from geoloc_core.base.frames import Frame
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.networks import Network, network
from geoloc_core.interfaces.sites import Sites

_ROW_FIELDS = (
    *("values", "sigmas", "sensor", "reference", "coordinates"),
    *("time", "group", "origin", "height"),
    *("position_sigmas", "strength", "listening", "emitter"),
)


class Readings(NamedTuple):
    """Values and their noise, in the form that kernels take. Shapes are (rows, types).

    Values with the same `share` (-1: none) have an additive term in common, whose prior has
    the precision `shared_weights`. An unknown offset is such a term with no prior; a
    reference's noise is one with a prior. `weights` is the precision of what is left, and zero
    where nothing was measured, or where `Problem.linked_networks` applies instead. `periods`
    has one entry a type, zero where nothing wraps.
    """

    values: Array
    weights: Array
    share: Array
    shared_weights: Array
    periods: Array


@frozen(kw_only=True, eq=False)
class Problem:
    """Measurements in SI units and radians, with what is known beforehand.

    Make one with `build_problem`. A row is one detection by one sensor.
    """

    measurements: tuple[Measurement, ...]
    free: tuple[bool, ...]
    """For each type, whether it has an offset that is to be estimated."""

    values: Array
    """Shape (rows, types), NaN where not measured. Arrival times count from `origin`."""

    sigmas: Array
    sensor: Array
    reference: Array
    """Each row's reference sensor, or -1."""

    sites: Sites
    coordinates: Array
    """Each row's sensor in search coordinates, shape (rows, 3)."""

    time: Array
    """When each row was measured, from `origin`; NaN if not said."""

    group: Array
    """Each row's event if `labelled`, and otherwise its window."""

    labelled: bool
    origin: Array
    """Whole seconds, the same throughout a group."""

    height: Array
    """The emitter's third coordinate for each row, where `dims` is 2."""

    frame: Frame
    dims: int
    bounds: Array
    """The region's lower and upper corners in search coordinates; infinite if none is given."""

    listed_sensors: int = 0
    """The length of the sensor table, which also counts sensors that heard nothing."""

    pd: float | None = None
    count: int | None = None
    seed: int = 0
    side: str | None = None
    """`above` or `below`: which of two mirror images in a flat array is meant."""
    unstated: tuple[str, ...] = ()
    """The types whose noise was not given. Their `sigmas` are 1, until self-calibration."""
    position_sigmas: Array | None = None
    """How well each row's sensor was surveyed, in metres on each axis; NaN if not said."""
    strength: Array | None = None
    """Each row's received level, in decibels from any reference; NaN if not said."""
    listening: Array | None = None
    """For each row, how many sensors were listening then. By default, all that are listed."""
    emitter: Array | None = None
    """Each row's emitter, or -1 if it is not known. The events of one emitter make a track."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def has_region(self) -> bool:
        return bool(np.isfinite(self.bounds[0, 0]))

    def knowledge(self) -> dict[str, bool]:
        """Which kinds of prior knowledge were given."""
        return {
            "region": self.has_region,
            "pd": self.pd is not None,
            "count": self.count is not None,
        }

    @cached_property
    def clock(self) -> int | None:
        """The column of `values` that holds arrival times, if any does."""
        timed = (i for i, kind in enumerate(self.measurements) if kind.is_arrival_time)
        return next(timed, None)

    @property
    def arrival_span(self) -> float:
        """No two arrival times of one event are further apart than this."""
        assert self.clock is not None
        return arrival_span(self.measurements[self.clock], self.sites, self.sigmas[:, self.clock])

    @cached_property
    def readings(self) -> Readings:
        variances = np.square(self.sigmas, dtype=float, order="C")
        share = np.full(self.values.shape, -1)
        shared_weights = np.zeros(self.values.shape)
        for column, kind in enumerate(self.measurements):
            if self.free[column]:
                share[:, column] = 0
            elif kind.differential and len(self):
                # The reference is taken to be as good as the best sensor that is paired with it.
                share[:, column] = number_rows(self.group, self.reference, self.time)
                common = least_by(share[:, column], variances[:, column]) / 2
                shared_weights[:, column] = 1 / common
                variances[:, column] -= common
        weights = np.divide(1, variances, out=variances)
        weights[np.isnan(self.values)] = 0.0
        for column, graph in self.linked_networks.items():
            weights[graph.linked, column] = 0.0
        periods = np.array([kind.period or 0.0 for kind in self.measurements])
        return Readings(self.values, weights, share, shared_weights, periods)

    def network(self, column: int) -> Network:
        """How the noise of one differential type is shared."""
        return network(
            number_rows(self.group, self.time),
            number_rows(self.group, self.reference, self.time),
            self.sites.position,
            self.sites.reference.position,
            self.sigmas[:, column] ** 2,
        )

    @cached_property
    def linked_networks(self) -> dict[int, Network]:
        """By column, for the differences that share more than their references, as all pairs do."""
        columns = [i for i, kind in enumerate(self.measurements) if kind.differential]
        if not columns or len(np.unique(self.reference[self.reference >= 0])) < 2:
            return {}
        graphs = {column: self.network(column) for column in columns if not self.free[column]}
        return {column: graph for column, graph in graphs.items() if graph.linked.any()}

    @cached_property
    def reference_coordinates(self) -> Array | None:
        """Each row's reference in search coordinates, if any type has references."""
        if "reference_position" not in self.sites:
            return None
        return np.array(self.frame.from_cartesian(self.sites.reference.position), order="C")

    def take(self, rows: Array | slice) -> "Problem":
        """The problem that these rows pose. For a slice, it shares their memory."""
        columns = {name: v for name in _ROW_FIELDS if (v := getattr(self, name)) is not None}
        parts: dict[str, Any]
        if isinstance(rows, slice):
            parts = {name: np.ascontiguousarray(v[rows]) for name, v in columns.items()}
            rows = np.arange(*rows.indices(len(self)))
        else:
            rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else rows
            parts = {name: _rows_of(column, rows) for name, column in columns.items()}
        return evolve(self, sites=self.sites.take(rows).compact(), **parts)

    def without_region(self) -> "Problem":
        return evolve(self, bounds=np.array([[-np.inf] * 3, [np.inf] * 3]))

    def with_one_origin(self) -> "Problem":
        """With every time counted from the earliest origin, so that groups can be mixed."""
        shift, values = self.origin - self.origin.min(), self.values.copy()
        if self.clock is not None and self.free[self.clock]:
            values[:, self.clock] += shift
        return evolve(self, values=values, time=self.time + shift, origin=self.origin - shift)

    def groups(self) -> list[Array]:
        """The rows of each event or window."""
        order, first, _ = self._grouping
        return np.split(order, first[1:]) if len(self) else []

    def batches(self, rows: int = 32_768) -> Iterator[Array]:
        """The groups as *members*: arrays of shape (groups, slots) of rows, padded with -1.

        Groups of like size come together, about `rows` rows at a time.
        """
        sizes = self._grouping.sizes
        cure = "Check the event or emitter column."
        limits.enforce(sizes.max(initial=0), limits.WINDOW_ROWS, "measurements in one event", cure)
        size_class = np.frexp(sizes - 1)[1]
        for chosen in (np.flatnonzero(size_class == c) for c in np.unique(size_class)):
            step = max(1, rows // sizes[chosen].max())
            for start in range(0, len(chosen), step):
                yield self._grouping.padded(chosen[start : start + step])

    @cached_property
    def _grouping(self) -> Groups:
        return group_by(self.group)


def _rows_of(column: Array, rows: Array) -> Array:
    """`take` is the faster, but first copies the whole of an array that is not contiguous."""
    return column.take(rows, axis=0) if column.flags.c_contiguous else column[rows]


def arrival_span(clock: Measurement, sites: Sites, sigmas: Array | None) -> float:
    """The time that a signal takes to cross the box around the sensors, plus eight sigmas.

    Noise that is not known is allowed a tenth of the crossing.
    """
    diagonal = np.ptp(sites.position, axis=0)
    # In a wind, the slowest direction is against it.
    if "wind" in sites and (wind := length(sites["wind"])[..., None]).all():
        diagonal = length(diagonal) * sites["wind"] / wind
    crossing = np.nanmax(clock.predict(sites.position + diagonal, sites))
    return float(crossing + (crossing / 10 if sigmas is None else 8 * np.nanmax(sigmas)))
