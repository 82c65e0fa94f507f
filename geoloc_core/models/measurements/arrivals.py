"""Arrival times and their differences."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from geoloc_core.base.arrays import Array, length
from geoloc_core.interfaces.measurement import CompiledModel, Measurement
from geoloc_core.interfaces.sites import Sites
from geoloc_core.models.geodesics import follows_surface, intersect_on_sphere
from geoloc_core.models.propagation import travel_time, travel_time_gradient


class Toa(Measurement):
    """Time of arrival: emission time + distance / speed."""

    name = "toa"
    unit = "seconds"
    offset = "emission_time"
    is_arrival_time = True
    parameters: ClassVar[Mapping[str, float | None]] = {"speed": None}

    def predict(self, emitter: Array, sites: Sites) -> Array:
        return travel_time(emitter, sites)

    def jacobian(self, emitter: Array, sites: Sites) -> Array:
        return travel_time_gradient(emitter, sites)

    def compiled_model(self, sites: Sites) -> CompiledModel | None:
        from geoloc_core.models import compiled

        if "wind" in sites:
            return compiled.travel_in_wind, sites.position, sites["speed"], sites["wind"]
        return (
            None
            if follows_surface(sites)
            else (compiled.travel, sites.position, 1 / sites["speed"])
        )

    def starts(self, values: Array, sites: Sites, level: Array | None) -> Array:
        if "wind" not in sites and not follows_surface(sites) and not np.ndim(sites["speed"]):
            return _in_still_medium(sites.position, values * sites["speed"], level)
        earliest = np.fmin.reduce(np.ascontiguousarray(values.T), axis=0)[:, None]
        return _intersect(sites.position, (values - earliest) * sites["speed"], level, sites)


class Tdoa(Measurement):
    """Time difference of arrival: (distance to sensor − distance to reference) / speed."""

    name = "tdoa"
    unit = "seconds"
    differential = True
    parameters: ClassVar[Mapping[str, float | None]] = {"speed": None}

    def predict(self, emitter: Array, sites: Sites) -> Array:
        return travel_time(emitter, sites) - travel_time(emitter, sites.reference)

    def jacobian(self, emitter: Array, sites: Sites) -> Array:
        return travel_time_gradient(emitter, sites) - travel_time_gradient(emitter, sites.reference)

    def compiled_model(self, sites: Sites) -> CompiledModel | None:
        from geoloc_core.models import compiled

        ends = sites.position, sites.reference.position
        if "wind" in sites:
            return compiled.difference_in_wind, *ends, sites["speed"], sites["wind"]
        if follows_surface(sites):
            return None
        return compiled.travel_difference, *ends, 1 / sites["speed"]

    def starts(self, values: Array, sites: Sites, level: Array | None) -> Array:
        """Differences against the first reference are arrival times, with zero at the reference."""
        references = sites.reference.position
        first = references[np.arange(len(values)), np.argmax(~np.isnan(values), axis=1)][:, None]
        ranges = np.where((references == first).all(axis=-1), values * sites["speed"], np.nan)
        return _intersect(
            np.concatenate([first, sites.position], axis=1),
            np.pad(ranges, ((0, 0), (1, 0))),
            level,
            sites,
        )


def _intersect(positions: Array, ranges: Array, level: Array | None, sites: Sites) -> Array:
    if follows_surface(sites):
        # The plane's solution is the better one for a small array, and the sphere's for a large.
        in_plane = _in_still_medium(positions, ranges, level)
        return np.concatenate([in_plane, intersect_on_sphere(positions, ranges, sites)], axis=1)
    if "wind" not in sites:
        return _in_still_medium(positions, ranges, level)
    # Seen from the medium it is the sensors that drift, from the moment at which a range is zero.
    drift = (sites["wind"] / sites["speed"][..., None])[:, :1]
    points = _in_still_medium(positions - drift * np.nan_to_num(ranges)[..., None], ranges, level)
    first = positions[np.arange(len(ranges)), np.argmax(ranges == 0, axis=1)][:, None]
    return points - drift * length(points - first)[..., None]


def _in_still_medium(positions: Array, ranges: Array, level: Array | None) -> Array:
    from geoloc_core.numerics.closed_form import intersect_hyperbolas

    return intersect_hyperbolas(
        np.ascontiguousarray(positions.transpose(2, 0, 1)),
        np.ascontiguousarray(ranges),
        np.zeros(len(ranges)) if level is None else np.ascontiguousarray(level),
        3 if level is None else 2,
    )
