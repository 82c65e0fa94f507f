"""Learning from labelled rows: from the fixes as stated, or from one bad sensor's fault."""

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.array_model import WORST_SURVEY, ArrayModel
from geoloc_core.calibration.from_events.attempts import (
    MANY_OUTLIERS,
    MOST_NOISE,
    Attempts,
    Solve,
    is_static,
)
from geoloc_core.calibration.from_events.bad_sensor import Fault, likely_faults
from geoloc_core.calibration.from_events.misfit import TOO_SMALL
from geoloc_core.calibration.from_events.sampling import Sample
from geoloc_core.interfaces.fixes import Fixes, owners


def learn_from_labelled(sample: Sample, solve: Solve, stated: Fixes | None) -> ArrayModel | None:
    """None if the sample cannot show its own errors.

    `stated` are the fixes of the whole run as it was stated, with the assignment of `owners`.
    """
    attempts, problem = Attempts(sample), sample.problem
    size, widths = attempts.scales.size, MOST_NOISE * attempts.spans
    start = attempts.with_sigmas(np.where(attempts.given > 0, attempts.given, attempts.loose))
    if stated is not None:
        model = attempts.learn(stated, stated.assignment[sample.rows], widths)
    elif is_static(problem, fixes := solve(start)):
        model = attempts.learn(fixes, owners(problem, fixes), widths)
    else:
        return None
    if (model and not model.is_gross) or not (faults := likely_faults(start, size)):
        return model

    fixes = solve(faults[0].removed_from(start, size))
    other = attempts.learn(fixes, owners(problem, fixes), widths, faults[0])
    if not other or (model and not _fits_as_well(attempts, other, model)):
        return model
    far = any(_is_far(fault, size, attempts.spans) for fault in faults)
    return evolve(other, has_rivals=far and len(faults) > 1)


def _fits_as_well(attempts: Attempts, new: ArrayModel, old: ArrayModel) -> bool:
    gain = old.outlier_share - new.outlier_share
    # A model that takes many rows for outliers can make the rest look quiet.
    allowed = (2 if gain > MANY_OUTLIERS else TOO_SMALL) * attempts.overall(old)
    return gain > -MANY_OUTLIERS and bool((attempts.overall(new) < allowed).all())


def _is_far(fault: Fault, size: float, spans: Array) -> bool:
    """Whether it is beyond what averaging over linear explanations allows for."""
    shares = np.append(np.abs([*fault.biases.values()]) / spans, np.linalg.norm(fault.shift) / size)
    return bool(shares.max() > WORST_SURVEY)
