"""Emitters that are not at the height that a run in 2D takes them to be.

The nearest sensors then hear late. A faster speed, gusts and late arrivals can mimic that, and the
fixes stay wrong. So some events are fitted again in 3D, to the array as it was stated.
"""

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import group_by
from geoloc_core.calibration.from_events.array_model import ArrayModel
from geoloc_core.calibration.from_events.attempts import typical_sigmas
from geoloc_core.calibration.from_events.findings import two_digits
from geoloc_core.calibration.from_events.misreadings import Misreading
from geoloc_core.interfaces.fixes import Fixes, owners
from geoloc_core.interfaces.problem import Problem
from geoloc_core.models.geodesics import follows_surface
from geoloc_core.numerics import redundancy, search

_EVENTS = 40
# With so many degrees of freedom, chance makes the residuals this much smaller once in 10,000 runs.
_LEAST_FREEDOM, _QUIETER = 30, 1.8


def wrong_heights(stated: Problem, fixes: Fixes, model: ArrayModel) -> Misreading | None:
    """If free heights leave far less noise than all that was learned does."""
    kinds = stated.measurements
    if stated.dims > 2 or follows_surface(stated.sites) or not any(k.uses_height for k in kinds):
        return None
    owner = owners(stated, fixes)
    rows = np.flatnonzero(np.isin(owner, np.arange(0, len(fixes), max(len(fixes) // _EVENTS, 1))))
    if not len(rows):
        return None
    problem = stated.take(rows)
    if not model.is_gusty:  # Conditions that change slowly are explained, and no noise.
        steady = {name: evolve(noise, variation=0.0) for name, noise in model.noise.items()}
        model = evolve(model, noise=steady)
    sigmas = model.loosened(model.corrected(problem)).sigmas
    learned = evolve(problem, sigmas=sigmas, group=owner[rows], labelled=True, dims=3)
    if not stated.unstated and (typical_sigmas(learned) < _QUIETER * typical_sigmas(problem)).all():
        return None
    members = group_by(learned.group).padded()
    freedom = redundancy(learned, members)[1]
    if freedom.clip(0).sum() < _LEAST_FREEDOM:
        return None
    members = members[freedom > 0]
    fit = search(learned, members).best
    if not _QUIETER**2 * fit.cost.sum() < freedom.clip(0).sum():
        return None
    # These events may merely have few of the run's late rows, and then they fit in 2D too.
    if search(evolve(learned, dims=2), members).best.cost.sum() < _QUIETER**2 * fit.cost.sum():
        return None
    apart = np.median(np.abs(fit.coordinates[:, 2] - problem.height[members[:, 0]]))
    return Misreading(
        f"They fit far better in 3D, some {two_digits(apart)} m above or below the height that was "
        "taken: give --emitter-height, or --dims 3 and --side."
    )
