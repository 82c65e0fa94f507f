"""A measurement type."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from geoloc_core import Array, Measurement, Sites

# Metres. The model has no meaning nearer than this, and its logarithm would have no bound.
NEAREST = 0.01


class Rss(Measurement):
    """Received signal strength: power − 10 · path_loss · log10(distance in metres)."""

    name = "rss"
    unit = "dBm"

    # The strength at one metre is unknown, and the same for all of one event's values.
    # Estimators solve for it and report it, unless it is given with --known power=….
    offset = "power"

    # Free space, unless a path_loss column or --known path_loss=… says otherwise.
    parameters: ClassVar[Mapping[str, float | None]] = {"path_loss": 2.0}

    def predict(self, emitter: Array, sites: Sites) -> Array:
        return -10 * sites["path_loss"] * np.log10(sites.distance(emitter) + NEAREST)

    # Optional: without it, geoloc takes finite differences of `predict`.
    def jacobian(self, emitter: Array, sites: Sites) -> Array:
        slope = -10 * sites["path_loss"] / np.log(10) / (sites.distance(emitter) + NEAREST)
        return slope[..., None] * sites.direction(emitter)
