"""Learning from rows that an estimator has grouped: start loose, associate, learn, and again."""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array, number_rows
from geoloc_core.calibration.from_events.array_model import ArrayModel
from geoloc_core.calibration.from_events.learning import Learner
from geoloc_core.calibration.from_events.linear_model import Events
from geoloc_core.calibration.from_events.sampling import Sample
from geoloc_core.calibration.from_events.scales import Scales
from geoloc_core.interfaces.fixes import Fixes, owners
from geoloc_core.interfaces.problem import Problem

Solve = Callable[[Problem], Fixes]

# Degrees of freedom. With five, a sigma is known to a third, and its ellipse doubles to say so.
LEAST_FREEDOM = 5
# To overrule a stated sigma takes more, and several events: one cannot tell noise from bias.
LEAST_FREEDOM_IF_STATED, LEAST_EVENTS_IF_STATED = 12, 4
# Of a type's span across the array. A percent is what 6 °C, or a light wind, does to sound.
_LOOSE_TIMES, _LOOSE = 0.01, 0.03
# Noise beyond these shares of the span means a wrong unit or speed, or that nothing fits at all.
_MOST_NOISE_IN_TIMES, _MOST_NOISE = 0.05, 0.3
# From further off than this, the fit may settle half-way. The note on --speed serves better.
# A wind of that share of the speed is a fit that went astray.
_MOST_SPEED_ERROR = 0.25
# Sigmas between one sensor's arrivals: where association starts, and past which it is hopeless.
_SPARSE, _CROWDED = 40, 12
# A tracker bears a crowd this much denser, and what it finds is no chance alignment.
_TRACKS_BEAR = 2.5
# Chance alignments fill the gate that found them. Real events must be well inside it.
_INSIDE_GATE = 0.7
_ATTEMPTS = 4


def learn_from(
    sample: Sample, solve: Solve, stated: Fixes | None, tracks: bool = False
) -> ArrayModel | None:
    """None if the sample cannot show its own errors.

    `stated` are the fixes of the whole run as it was stated, with the assignment of `owners`.
    """
    problem, scales = sample.problem, Scales.of(sample.problem)
    spans = scales.spans(problem)
    timed = np.array([kind.unit == "seconds" for kind in problem.measurements])
    unstated = np.array([kind.name in problem.unstated for kind in problem.measurements])
    given = np.where(unstated, 0.0, typical_sigmas(problem))
    loose = spans * np.where(timed, _LOOSE_TIMES, _LOOSE)

    def plausible(model: ArrayModel | None) -> ArrayModel | None:
        most = np.maximum(spans * np.where(timed, _MOST_NOISE_IN_TIMES, _MOST_NOISE), 2 * given)
        if model is None or (_overall(model, problem) > most).any():
            return None
        if "speed" not in model.terms.sizes:
            return model
        wind = np.hypot(*model.mean[1:3]) / np.nanmedian(problem.sites["speed"])
        return None if max(abs(model.mean[0]), wind) > _MOST_SPEED_ERROR else model

    def learn(fixes: Fixes, owner: Array, outlier_widths: Array) -> ArrayModel | None:
        return plausible(_learn(sample, Events.of(problem, fixes, owner), scales, outlier_widths))

    if problem.labelled:
        if stated is None:
            fixes = solve(_with_sigmas(problem, np.where(unstated, loose, given)))
            return (
                learn(fixes, owners(problem, fixes), _MOST_NOISE * spans)
                if is_static(problem, fixes)
                else None
            )
        return learn(stated, stated.assignment[sample.rows], _MOST_NOISE * spans)

    spacing = _spacing(problem) * (_TRACKS_BEAR if tracks else 1)
    sigmas, model = np.maximum(np.minimum(loose, spacing / _SPARSE), given), None
    for attempt in range(_ATTEMPTS):
        as_stated = model is None and stated is not None and bool((sigmas == given).all())
        if stated is not None and as_stated:
            fixes, owner = stated, stated.assignment[sample.rows]
        else:
            fixes = solve(
                model.loosened(model.corrected(problem)) if model else _with_sigmas(problem, sigmas)
            )
            owner = fixes.assignment
        learned = learn(fixes, owner, 3 * sigmas)
        if learned is None:
            # Either the gate was too wide for events to stand out, or too narrow for them to fit.
            sigmas = sigmas * (
                1 / 4 if attempt == 0 and (sigmas > 4 * given).all() else 16 if attempt == 1 else 0
            )
        elif (
            model is None
            and (
                _overall(learned, problem)
                > (1.15 if as_stated or tracks else _INSIDE_GATE) * sigmas
            ).any()
        ):
            sigmas = 3 * sigmas
        else:
            if model:
                return learned
            model, before, sigmas = learned, sigmas, _overall(learned, problem)
            outliers = max(noise.mixture.outlier_share for noise in model.noise.values())
            if not (sigmas < _INSIDE_GATE * before).any() or (
                outliers < 0.01 and not model.needs_refit
            ):
                break
            continue
        if model or not ((sigmas > 0) & (sigmas < spacing / _CROWDED)).all():
            break
    return model


def is_static(problem: Problem, fixes: Fixes) -> bool:
    """Whether each fix's rows are of one place at rest, as the shared model supposes."""
    if "track" in fixes.extras:
        return not any(kind.uses_velocity for kind in problem.measurements)
    steps = problem.labelled and bool((np.diff(np.sort(fixes.group)) == 0).any())
    return not steps and "vx" not in fixes.extras


def typical_sigmas(problem: Problem) -> Array:
    columns = [column[~np.isnan(column)] for column in problem.sigmas.T]
    return np.array([np.median(column) if len(column) else np.nan for column in columns])


def _learn(
    sample: Sample, events: Events, scales: Scales, outlier_widths: Array
) -> ArrayModel | None:
    problem = sample.problem
    values = np.bincount(events.event, (~np.isnan(problem.values[events.rows])).sum(axis=1))
    events = events.take(values > problem.dims + sum(problem.free))
    if not len(events.fix):
        return None
    try:
        learner = Learner(sample, events, scales, outlier_widths)
        if problem.unstated:
            enough = learner.freedom >= LEAST_FREEDOM
        else:
            enough = (
                learner.freedom >= LEAST_FREEDOM_IF_STATED
                and len(events.fix) >= LEAST_EVENTS_IF_STATED
            )
        with np.errstate(all="raise", under="ignore"):
            model = learner.learn() if enough else None
    except (np.linalg.LinAlgError, FloatingPointError):  # The fit diverged.
        return None
    return model if model and set(problem.unstated) <= model.noise.keys() else None


def _overall(model: ArrayModel, problem: Problem) -> Array:
    """For each type, the sigma that the model would have an estimator use."""
    return typical_sigmas(model.loosened(model.corrected(problem)))


def _with_sigmas(problem: Problem, typical: Array) -> Problem:
    return evolve(problem, sigmas=problem.sigmas * typical / typical_sigmas(problem), unstated=())


def _spacing(problem: Problem) -> Array:
    """For each type, the typical distance between one sensor's neighbouring values."""
    spacing = np.full(len(problem.free), np.inf)
    channel = number_rows(
        problem.group,
        problem.sensor,
        problem.reference,
        problem.time if problem.clock is None else problem.origin,
    )
    for column, values in enumerate(problem.values.T):
        order = np.lexsort((values, channel))
        gaps = np.diff(values[order])[np.diff(channel[order]) == 0]
        if 4 * len(gaps := gaps[~np.isnan(gaps)]) > (~np.isnan(values)).sum():
            # An upper quantile, since echoes bunch up. For a Poisson stream this one is the mean.
            spacing[column] = np.quantile(gaps, 1 - np.exp(-1))
    return spacing
