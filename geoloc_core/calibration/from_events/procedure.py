"""Locate as stated, test that against the run, and only if it fails, learn and locate again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.calibration.from_events.array_model import ArrayModel
from geoloc_core.calibration.from_events.attempts import (
    LEAST_EVENTS_IF_STATED,
    LEAST_FREEDOM_IF_STATED,
    Solve,
    is_static,
)
from geoloc_core.calibration.from_events.cross_check import mark_contested
from geoloc_core.calibration.from_events.finishing import finished
from geoloc_core.calibration.from_events.from_labelled import learn_from_labelled
from geoloc_core.calibration.from_events.from_unlabelled import learn_from_unlabelled
from geoloc_core.calibration.from_events.hand_bearings import with_hidden_errors
from geoloc_core.calibration.from_events.heights import wrong_heights
from geoloc_core.calibration.from_events.misfit import TOO_SMALL, Misfit, distrusted
from geoloc_core.calibration.from_events.misreadings import Misreading, mimicked
from geoloc_core.calibration.from_events.sampling import Sample, sample_of
from geoloc_core.calibration.from_events.scales import with_survey_noise
from geoloc_core.calibration.from_events.score_test import shows_structure
from geoloc_core.calibration.from_events.sensor_use import may_blame_the_wrong_sensors
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes, owners
from geoloc_core.interfaces.problem import Problem, arrival_span

# With a smaller share of unlabelled rows in fixes, a wrong model may be hiding the events.
_FEW_ROWS = 0.2
# Even after learning, a run that must leave out more of its rows than this is not understood.
_MOST_BAD_ROWS = 0.2
# Half the misfit that plain noise may make, for errors of which residuals show only a part.
_MOST_MISFIT_IF_HIDDEN = 1.2
_STRETCH_ROWS = 6_000


class NoiseUnknown(InputError):
    """No sigma was given, and the rows cannot show one."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name

    def __str__(self) -> str:
        return f"The noise of {self.name} is not given, and these rows cannot show it."


class Run(NamedTuple):
    fixes: Fixes
    problem: Problem
    """The one that the fixes answer, with any corrections."""
    model: ArrayModel | None
    """What was learned, if the run disagreed with what was stated."""
    misfit: Misfit
    is_wrong: bool
    """Whether the run contradicts even the final model, so that no fix is `ok`."""
    has_gross_fault: bool = False
    """Whether it is wrong because it fits only a geometry that is unlike the stated one."""
    misreading: Misreading | None = None
    """What that fault is, if it is known."""
    allows_for_hands: bool = False
    """Whether the ellipses were widened for bearings taken by hand."""


def solve_calibrated(
    problem: Problem,
    estimator: Estimator,
    *,
    learn: bool = True,
    solve: Solve | None = None,
    windows: Array | None = None,
    stored: Sequence[ArrayModel] = (),
) -> Run:
    """The fixes, with all that the run says about its model.

    Args:
        learn: False takes the model as stated, and only judges it.
        solve: In place of `estimator.locate`, to share out the work.
        windows: For each row, a number that differs where conditions may.
        stored: What earlier runs learned, each on top of the one before.
    """
    solve = solve or estimator.locate
    if not problem.labelled and not estimator.abilities.unlabelled and problem.count == 1:
        problem = evolve(problem, labelled=True)
    if not len(problem):
        return Run(Fixes.none(problem), problem, None, Misfit(0, 0, 0, 0, 0), False)
    if windows is None:
        windows = np.zeros(len(problem), dtype=int) if problem.labelled else problem.group
    if estimator.abilities.tracks and _may_share_an_origin(problem):
        problem = problem.with_one_origin()  # It may make one emission of rows of two events.
    as_given = problem
    for earlier in stored:
        problem = earlier.corrected(problem, keep_stated=True)

    sample = sample_of(problem, windows)
    run = None if problem.unstated else _as_stated(problem, solve, sample, windows, stored[-1:])
    if learn and (run is None or _is_in_doubt(run, sample)):
        stated = run and evolve(run.fixes, assignment=owners(problem, run.fixes))
        tracks = estimator.abilities.tracks
        if problem.labelled:
            model = learn_from_labelled(sample, solve, stated)
        else:
            sample = _one_stretch(problem, windows) if tracks else sample
            model = learn_from_unlabelled(sample, solve, stated, tracks)
        if model:
            run = _as_learned(problem, solve, model, windows, run, stored[-1:], tracks)
    if run is None:
        raise NoiseUnknown(problem.unstated[0])
    if not learn and _hides_errors(run, sample):
        run = run._replace(is_wrong=True)
    fixes = run.fixes
    for earlier in stored[:-1]:
        fixes = finished(earlier, run.problem, fixes, windows, refit=False)
    models = [*stored, run.model] if run.model else stored
    if models and models[-1].is_by_hand:
        fixes = with_hidden_errors(models[-1], as_given, fixes)
        run = run._replace(allows_for_hands=True)
    run = run._replace(fixes=fixes)
    if any(model.is_rejected for model in stored):
        run = _rejected(
            run, Misreading("The calibration is from such a run: mend that, and save it anew.")
        )
    elif run.model and (fault := _gross_fault(problem, run.fixes, run.model)):
        run = _rejected(run, fault)
    elif any(model.rebuilds(as_given) for model in models):
        run = _rejected(run, None)
    return _with_statuses(run)


def _gross_fault(problem: Problem, fixes: Fixes, model: ArrayModel) -> Misreading | None:
    """One that the model, which was learned on this problem, only mimics."""
    found = mimicked(problem, model.is_gross) or wrong_heights(problem, fixes, model)
    if not found and model.has_rivals:
        return Misreading("One sensor's place or clock is far off, and too few remain to say how.")
    return found


def _rejected(run: Run, fault: Misreading | None) -> Run:
    model = run.model and evolve(run.model, is_rejected=True)
    return run._replace(model=model, is_wrong=True, has_gross_fault=True, misreading=fault)


def _with_statuses(run: Run) -> Run:
    if run.is_wrong:
        return run._replace(fixes=distrusted(run.fixes, "much of this run does not fit the model"))
    if may_blame_the_wrong_sensors(run.problem, run.fixes, run.model):
        why = "some sensors are left out, and too few remain to confirm that"
        return run._replace(fixes=distrusted(run.fixes, why))
    return run


def _may_share_an_origin(problem: Problem) -> bool:
    """Whether float seconds then still resolve far less than any noise."""
    if problem.clock is None or not problem.labelled:
        return False
    kind = problem.measurements[problem.clock]
    return bool(
        np.spacing(float(np.ptp(problem.origin))) < 1e-8 * arrival_span(kind, problem.sites, None)
    )


def _one_stretch(problem: Problem, windows: Array) -> Sample:
    """A sample in one piece, since a tracker finds little in short ones."""
    times = problem.time if problem.clock is None else problem.values[:, problem.clock]
    order = np.lexsort((times + (problem.origin - problem.origin.min()), windows))
    rows = np.sort(order[max(len(order) - _STRETCH_ROWS, 0) // 2 :][:_STRETCH_ROWS])
    return Sample(problem.take(rows), rows, windows[rows])


def _as_stated(
    problem: Problem, solve: Solve, sample: Sample, windows: Array, stored: Sequence[ArrayModel]
) -> Run:
    problem = with_survey_noise(problem)
    fixes = solve(stored[0].loosened(problem) if stored else problem)
    if stored and is_static(problem, fixes):
        fixes = finished(stored[0], problem, fixes, windows)
    misfit = Misfit.of(problem, fixes, sample)
    return Run(fixes, problem, None, misfit, misfit.is_wrong)


def _is_in_doubt(run: Run, sample: Sample) -> bool:
    problem, fixes, misfit = run.problem, run.fixes, run.misfit
    if not is_static(problem, fixes):
        return False
    if not problem.labelled and np.mean(fixes.assignment >= 0) < _FEW_ROWS:
        return len(problem) >= LEAST_EVENTS_IF_STATED * (problem.dims + sum(problem.free) + 3)
    if misfit.is_suspect:
        return True
    if misfit.judged < LEAST_EVENTS_IF_STATED or misfit.freedom < LEAST_FREEDOM_IF_STATED:
        return False
    return misfit.is_quieter or shows_structure(sample, fixes, misfit.ratio)


def _hides_errors(run: Run, sample: Sample) -> bool:
    misfit = run.misfit
    if run.is_wrong or not misfit.is_noisier or misfit.ratio < _MOST_MISFIT_IF_HIDDEN:
        return False
    if not run.problem.labelled:
        return True  # The worst rows were taken for clutter.
    return is_static(run.problem, run.fixes) and shows_structure(sample, run.fixes, misfit.ratio)


def _as_learned(
    problem: Problem,
    solve: Solve,
    model: ArrayModel,
    windows: Array,
    stated: Run | None,
    stored: Sequence[ArrayModel],
    tracks: bool,
) -> Run:
    noisier = any(noise.exceeds(TOO_SMALL) for noise in model.noise.values())
    if stated and not (model.has_structure or model.needs_refit or noisier):
        # What did not fit were outliers, or else the sigma is generous. The fixes stay put.
        if not stated.misfit.is_quieter:
            return stated._replace(is_wrong=stated.misfit.bad_rows > _MOST_BAD_ROWS)
        fixes = finished(model, stated.problem, stated.fixes, windows)
        return stated._replace(fixes=fixes, model=model)

    corrected = model.corrected(problem)
    given = np.array([kind.name not in problem.unstated for kind in problem.measurements])
    floor = np.where(given, problem.sigmas, corrected.sigmas) if given.any() else None
    loose = model.loosened(corrected)
    if floor is not None and (problem.labelled or tracks):
        # With nothing to associate, a tighter sigma than the stated could only cost good rows.
        loose = evolve(loose, sigmas=np.maximum(loose.sigmas, floor))
        corrected = corrected if model.needs_refit else loose
    corrected = loose if tracks else corrected
    fixes = finished(model, corrected, solve(loose), windows, floor)
    has_tails = any(noise.mixture.has_tails for noise in model.noise.values())
    if has_tails and not (problem.labelled or tracks):
        mark_contested(corrected, fixes, solve(corrected))
    for earlier in stored:
        fixes = finished(earlier, corrected, fixes, windows, refit=False)
    misfit = Misfit.of(corrected, fixes, sample_of(loose, windows))
    return Run(
        fixes, corrected, model, misfit, misfit.is_wrong and misfit.bad_rows > _MOST_BAD_ROWS
    )
