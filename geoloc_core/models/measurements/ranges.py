"""Distances, as from two-way ranging, a radar or a rangefinder."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.measurement import CompiledModel, Measurement
from geoloc_core.interfaces.sites import Sites
from geoloc_core.models.geodesics import follows_surface
from geoloc_core.models.propagation import path_length, path_length_gradient

# Of the greatest eigenvalue. Below this, the sensors have no extent along an axis but rounding.
_NO_EXTENT = 1e-12


class Range(Measurement):
    """The distance from the sensor to the emitter."""

    name = "range"
    unit = "m"

    def predict(self, emitter: Array, sites: Sites) -> Array:
        return path_length(emitter, sites)

    def jacobian(self, emitter: Array, sites: Sites) -> Array:
        return path_length_gradient(emitter, sites)

    def compiled_model(self, sites: Sites) -> CompiledModel | None:
        from geoloc_core.models import compiled

        return None if follows_surface(sites) else (compiled.travel, sites.position, 1.0)

    def starts(self, values: Array, sites: Sites, level: Array | None) -> Array:
        """Trilateration.

        With the sensors' centroid as origin, |x − s|² = r² less its mean is linear in x. That
        fixes x along all the array's axes but the thinnest, and the mean itself gives two roots
        along that one. So minimal sets and flat arrays get both of their mirror images.
        """
        dims = 3 if level is None else 2
        measured = ~np.isnan(values)
        weights = measured / np.maximum(measured.sum(axis=1, keepdims=True), 1)
        squared = np.nan_to_num(values) ** 2
        if level is not None:
            squared = squared - (sites.position[..., 2] - level[:, None]) ** 2
        centroid = np.einsum("er,eri->ei", weights, sites.position[..., :dims])
        sensors = sites.position[..., :dims] - centroid[:, None]
        excess = weights * (squared - (sensors**2).sum(axis=-1))
        # mean(s·sᵀ)·x = −mean(s·(r² − |s|²)) / 2
        extents, axes = np.linalg.eigh(np.einsum("er,eri,erj->eij", weights, sensors, sensors))
        target = np.einsum("er,eri,eij->ej", -excess / 2, sensors, axes)
        along = target / np.where(extents > _NO_EXTENT * extents[:, -1:], extents, np.inf)
        along[:, 0] = 0
        # |x|² = mean(r² − |s|²). Noise can make the roots complex, and they still make good starts.
        across = np.sqrt(np.abs(excess.sum(axis=1) - (along**2).sum(axis=1)))
        middle = centroid + np.einsum("eij,ej->ei", axes, along)
        step = across[:, None] * axes[..., 0]
        points = np.empty((len(values), 2, 3))
        points[..., :dims] = np.stack([middle + step, middle - step], axis=1)
        if level is not None:
            points[..., 2] = level[:, None]
        points[~measured.any(axis=1)] = np.nan
        return points
