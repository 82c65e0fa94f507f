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
from geoloc_core.signals.audio.events import Event, same_place
from geoloc_core.signals.audio.geometry import PATH_ERROR, Geometry

_CONFIDENCE = 0.9
_LEAST_FREEDOM = 3
_MOST_EVENTS = 500
# Arrivals that stray much further are never gathered into an event.
_MOST = 2 * PATH_ERROR


def path_error(events: Sequence[tuple[Event, Geometry]]) -> float:
    """κ. If the run has too few spare arrivals to show it, it is the usual one."""
    events = events[:: len(events) // _MOST_EVENTS + 1]
    shares = _shares(events)
    freedom = shares @ [event.heard.sum() - geometry.dims - 1 for event, geometry in events]
    if freedom < _LEAST_FREEDOM:
        return PATH_ERROR
    residuals, sigmas, paths = np.hstack([_misfit(*pair) for pair in events])
    squares = residuals**2 * shares.repeat([event.heard.sum() for event, _ in events])

    def share_for(chi_square: float) -> float:
        def excess(share: float) -> float:
            return float((squares / (sigmas**2 + (share * paths) ** 2)).sum() - chi_square)

        if excess(0) <= 0 or excess(_MOST) >= 0:
            return 0.0 if excess(0) <= 0 else _MOST
        return float(brentq(excess, 0, _MOST))

    return min(share_for(chdtri(freedom, _CONFIDENCE)), max(share_for(freedom), PATH_ERROR))


def _shares(events: Sequence[tuple[Event, Geometry]]) -> Array:
    """Sounds from one place take the same paths and show the same errors, so they count as one."""
    arrays = [geometry.points.tobytes() for _, geometry in events]
    places = np.array([event.place for event, _ in events])
    same_array = {key: np.array([other == key for other in arrays]) for key in set(arrays)}
    alike = (
        same_place(geometry, event.place, places[same_array[key]]).sum()
        for (event, geometry), key in zip(events, arrays, strict=True)
    )
    return 1 / np.fromiter(alike, float)


def _misfit(event: Event, geometry: Geometry) -> Array:
    columns = [event.fit(geometry).residuals[0], event.sigma, geometry.paths(event.place)]
    return np.array(columns)[:, event.heard]
