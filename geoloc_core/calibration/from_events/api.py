"""`self_calibrate`: any estimator, with the stated model tested against the run and corrected."""

from attrs import frozen

from geoloc_core.base.errors import InputError
from geoloc_core.calibration.from_events.findings import findings
from geoloc_core.calibration.from_events.misreadings import misreading
from geoloc_core.calibration.from_events.procedure import solve_calibrated
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem


@frozen(kw_only=True, eq=False)
class SelfCalibration:
    """What `self_calibrate` returns."""

    fixes: Fixes
    problem: Problem
    """With the learned errors taken out, and the learned noise as its sigmas."""
    notes: list[str]
    """What was learned, in words; nothing if the run agrees with what was stated."""


def self_calibrate(problem: Problem, estimator: Estimator) -> SelfCalibration:
    """Locate with any estimator, after learning from the run itself what the problem has wrong.

    That is the noise and its tails, each sensor's bias and position, the speed and the wind. If
    the run agrees with the problem, the fixes are the estimator's own. Raises `InputError` if a
    sigma was left out and there are too few rows to learn it.
    """
    if objection := estimator.abilities.objection(problem):
        raise InputError(f"{estimator.name} {objection}.")
    run = solve_calibrated(problem, estimator)
    notes = findings(problem, run.model) if run.model and not run.misreading else []
    if run.is_wrong:
        notes.append("Many events of this run do not fit the model, so no fix is ok.")
        if misread := run.misreading or misreading(problem):
            notes.append(misread.words())
    return SelfCalibration(fixes=run.fixes, problem=run.problem, notes=notes)
