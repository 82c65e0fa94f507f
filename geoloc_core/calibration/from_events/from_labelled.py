"""Learning from labelled rows: from the fixes as stated, or from one bad sensor's fault."""

from functools import reduce

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array, length
from geoloc_core.calibration.from_events.array_model import WORST_SURVEY, ArrayModel
from geoloc_core.calibration.from_events.attempts import (
    MOST_NOISE,
    Attempts,
    Solve,
    is_static,
    typical_sigmas,
)
from geoloc_core.calibration.from_events.bad_sensor import Fault, likely_faults
from geoloc_core.calibration.from_events.misfit import TOO_SMALL
from geoloc_core.calibration.from_events.sampling import Sample
from geoloc_core.calibration.from_events.terms import ROLES, Terms
from geoloc_core.interfaces.fixes import Fixes, owners

# Of a span, or of the array's size. Smaller errors leave the fixes within a linear model's reach.
_GROSS = 0.01
# A share of the values that one bad sensor in twenty would make.
_MANY_OUTLIERS = 0.05


def learn_from_labelled(sample: Sample, solve: Solve, stated: Fixes | None) -> ArrayModel | None:
    """None if the sample cannot show its own errors.

    `stated` are the fixes of the whole run as it was stated, with the assignment of `owners`.
    """
    attempts, problem = Attempts(sample), sample.problem
    size, widths = attempts.scales.size, MOST_NOISE * attempts.spans
    start = attempts.with_sigmas(np.where(attempts.given > 0, attempts.given, attempts.loose))

    def learn(fixes: Fixes, owner: Array, fault: Fault | None = None) -> ArrayModel | None:
        model = attempts.learn(fixes, owner, widths, fault)
        return model and evolve(model, is_gross=_is_gross(attempts, model))

    if stated is not None:
        model = learn(stated, stated.assignment[sample.rows])
    elif is_static(problem, fixes := solve(start)):
        model = learn(fixes, owners(problem, fixes))
    else:
        return None
    if (model and not model.is_gross) or not (faults := likely_faults(start, size)):
        return model
    terms, stations = Terms.of(start, size)

    def starting_from(fault: Fault) -> ArrayModel | None:
        fixes = solve(terms.corrected(start, fault.vector(terms), stations))
        if not (new := learn(fixes, owners(problem, fixes), fault)):
            return None
        # A fit that ends by moving several sensors far is no longer about one.
        second_furthest = np.sort(np.linalg.norm(new.shifts, axis=1))[-2]
        return new if second_furthest < WORST_SURVEY * size else None

    if not (others := [other for other in map(starting_from, faults) if other]):
        return model
    best = reduce(lambda one, other: one if _fits_as_well(attempts, one, other) else other, others)
    if model and not _fits_as_well(attempts, best, model):
        return model
    rivals = (new for new in others if _fits_as_well(attempts, new, best))
    return evolve(best, has_rivals=any(_are_far_apart(attempts, new, best) for new in rivals))


def _is_gross(attempts: Attempts, model: ArrayModel) -> bool:
    if np.abs(model.shifts).max() > _GROSS * model.terms.size:
        return True
    corrected = model.corrected(attempts.problem)
    names = (f"bias:{kind.name}" for kind in corrected.measurements)
    biases = np.array([np.ptp(model.terms.by_station(model.mean, name)) for name in names])
    direct, overall = typical_sigmas(corrected), typical_sigmas(model.loosened(corrected))
    errors = np.max([biases, 3 * direct, overall], axis=0)
    return bool((errors > _GROSS * attempts.spans).any()) or model.outlier_share > _MANY_OUTLIERS


def _fits_as_well(attempts: Attempts, new: ArrayModel, old: ArrayModel) -> bool:
    gain = old.outlier_share - new.outlier_share
    # A model that takes many rows for outliers can make the rest look quiet.
    allowed = (2 if gain > _MANY_OUTLIERS else TOO_SMALL) * attempts.overall(old)
    return gain > -_MANY_OUTLIERS and bool((attempts.overall(new) < allowed).all())


def _are_far_apart(attempts: Attempts, one: ArrayModel, other: ArrayModel) -> bool:
    """Whether they differ by more than averaging over linear explanations allows for."""
    first, second = (model.corrected(attempts.problem) for model in (one, other))
    places = [name for name in (f"{role}position" for role in ROLES) if name in first.sites]
    moves = np.nan_to_num([length(first.sites[name] - second.sites[name]) for name in places])
    changes = np.nan_to_num(first.values - second.values)
    # A free offset takes up what all the values share.
    biases = np.abs(changes - np.median(changes, axis=0) * first.free) / attempts.spans
    return bool(max(moves.max() / attempts.scales.size, biases.max()) > WORST_SURVEY)
