"""What every type predicts at many points, from its compiled model or from NumPy."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem
from geoloc_core.interfaces.sites import Sites
from geoloc_core.numerics.compiled_models import MODELLED, models_of, run_model
from geoloc_core.numerics.jit import bare_kernel
from geoloc_core.numerics.jit_intrinsics import VECTOR, read

# Of points by shared sites. On a larger one, NumPy's vector instructions repay its overhead.
_SMALL_GRID = 4096


def predict(problem: Problem, sites: Sites, coordinates: Array) -> Array:
    """Shape (types, points, slots), for sites of shape (points, slots) or (slots,)."""
    indexed = sites.indexed
    large = indexed and indexed[1].ndim == 1 and len(indexed[1]) * len(coordinates) > _SMALL_GRID
    if not large and (compiled := _compiled(problem, sites, coordinates, axes=0)):
        return compiled[0]
    return _predict(problem, sites, _emitters(problem, coordinates))


def linearise(problem: Problem, sites: Sites, coordinates: Array) -> tuple[Array, Array]:
    """`predict`, and its slopes along the search coordinates: shape (types, 3, points, slots)."""
    if compiled := _compiled(problem, sites, coordinates, axes=3):
        return compiled
    emitter = _emitters(problem, coordinates)
    predicted = _predict(problem, sites, emitter)
    slopes = np.empty((len(predicted), 3, *predicted.shape[1:]))
    with np.errstate(all="ignore"):
        for index, kind in enumerate(problem.measurements):
            slopes[index] = kind.jacobian(emitter, sites).transpose(2, 0, 1)
    if problem.frame.curved:
        tangents = problem.frame.axes(coordinates) * problem.frame.stretch(coordinates)[..., None]
        slopes = np.ascontiguousarray((tangents @ slopes.swapaxes(1, 2)).swapaxes(1, 2))
    return predicted, slopes


def _predict(problem: Problem, sites: Sites, emitter: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array([kind.predict(emitter, sites) for kind in problem.measurements], order="C")


def _emitters(problem: Problem, coordinates: Array) -> Array:
    return np.asfortranarray(problem.frame.cartesian(coordinates))[:, None]


def _compiled(
    problem: Problem, sites: Sites, coordinates: Array, axes: int
) -> tuple[Array, Array] | None:
    addresses, site = models_of(problem, sites)
    site = site[None] if site.ndim == 1 else site
    count, types = len(coordinates), len(addresses)
    if not types or site.shape[:-1] not in ((1,), (count,)) or coordinates.shape != (count, 3):
        return None
    slots = site.shape[1]
    found = np.empty((types, count, slots)), np.empty((types, axes, count, slots))
    site, points = np.ascontiguousarray(site), np.ascontiguousarray(coordinates, float)
    _linearise(addresses, site, points, np.empty((slots, 4)), *found)
    return found


@bare_kernel
def _linearise(
    addresses: Array, site: Array, points: Array, modelled: Array, predicted: Array, slopes: Array
) -> None:
    slots = site.shape[1]
    for kind in range(len(addresses)):
        for i in range(len(points)):
            own = site[i if len(site) > 1 else 0]
            run_model(addresses, kind, read(points, i, VECTOR), own, 0, slots, modelled)
            for slot in range(slots):
                predicted[kind, i, slot] = read(modelled, slot, MODELLED)[0]
            for slot in range(slots if slopes.shape[1] else 0):
                _, x, y, z = read(modelled, slot, MODELLED)
                slopes[kind, 0, i, slot], slopes[kind, 1, i, slot] = x, y
                slopes[kind, 2, i, slot] = z
