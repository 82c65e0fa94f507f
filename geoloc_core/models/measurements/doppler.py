"""Differences of Doppler shift."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from geoloc_core.base.arrays import Array, dot
from geoloc_core.interfaces.measurement import CompiledModel, Measurement
from geoloc_core.interfaces.sites import Sites


class Fdoa(Measurement):
    """Frequency difference of arrival: (sensor's − reference's closing speed) · carrier / speed.

    A sensor that approaches the emitter hears a higher frequency.
    """

    name = "fdoa"
    unit = "hertz"
    differential = True
    uses_velocity = True
    parameters: ClassVar[Mapping[str, float | None]] = {"speed": None, "carrier": None}

    def predict(self, emitter: Array, sites: Sites) -> Array:
        difference = _closing_speed(emitter, sites) - _closing_speed(emitter, sites.reference)
        return difference * (sites["carrier"] / sites["speed"])

    def jacobian(self, emitter: Array, sites: Sites) -> Array:
        difference = _closing_slope(emitter, sites) - _closing_slope(emitter, sites.reference)
        return difference * (sites["carrier"] / sites["speed"])[..., None]

    def compiled_model(self, sites: Sites) -> CompiledModel | None:
        from geoloc_core.models import compiled

        ends = sites.position, sites.velocity, sites.reference.position, sites.reference.velocity
        return compiled.doppler_difference, *ends, sites["carrier"] / sites["speed"]


def _closing_speed(emitter: Array, sites: Sites) -> Array:
    return dot(sites.direction(emitter), sites.velocity)


def _closing_slope(emitter: Array, sites: Sites) -> Array:
    direction = sites.direction(emitter)
    across = sites.velocity - dot(direction, sites.velocity)[..., None] * direction
    return across / np.maximum(sites.distance(emitter), 1e-6)[..., None]
