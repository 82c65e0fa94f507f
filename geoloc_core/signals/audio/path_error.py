"""How far a run's paths stray from straight lines, as its own residuals show.

An arrival's variance is s² + (κ T)², where s is what the signal leaves open and T the path's travel
time. Wind, temperature, buildings and the survey all go into κ. It is the largest that the run's
χ² allows at 90% confidence, so a short run is not trusted for fitting well by luck.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.events import Event
from geoloc_core.signals.audio.geometry import PATH_ERROR, Geometry

_CONFIDENCE = 0.9
_LEAST_FREEDOM = 3
# Arrivals that stray much further are never gathered into an event.
_MOST = 2 * PATH_ERROR


def path_error(events: Sequence[tuple[Event, Geometry]]) -> float:
    """κ. If the run has too few spare arrivals to show it, it is the usual one."""
    freedom = sum(event.heard.sum() - geometry.dims - 1 for event, geometry in events)
    if freedom < _LEAST_FREEDOM:
        return PATH_ERROR
    residuals, sigmas, paths = np.hstack([_misfit(*pair) for pair in events])

    def share_for(chi_square: float) -> float:
        def excess(share: float) -> float:
            return float((residuals**2 / (sigmas**2 + (share * paths) ** 2)).sum() - chi_square)

        if excess(0) <= 0 or excess(_MOST) >= 0:
            return 0.0 if excess(0) <= 0 else _MOST
        return float(brentq(excess, 0, _MOST))

    return min(share_for(chdtri(freedom, _CONFIDENCE)), max(share_for(freedom), PATH_ERROR))


def _misfit(event: Event, geometry: Geometry) -> Array:
    paths = geometry.paths(event.place)
    sigmas = np.hypot(np.nan_to_num(event.sigma), PATH_ERROR * paths)
    fit = geometry.fit(event.place[None], event.toa[None], sigmas[None], 2)
    return np.array([fit.residuals[0], event.sigma, paths])[:, event.heard]
