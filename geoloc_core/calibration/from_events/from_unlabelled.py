"""Learning from unlabelled rows: start loose, associate, learn, and again."""

import numpy as np

from geoloc_core.base.arrays import Array, number_rows
from geoloc_core.calibration.from_events.array_model import ArrayModel
from geoloc_core.calibration.from_events.attempts import Attempts, Solve
from geoloc_core.calibration.from_events.sampling import Sample
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem

# Sigmas between one sensor's arrivals: where association starts, and past which it is hopeless.
_SPARSE, _CROWDED = 40, 12
# A tracker bears a crowd this much denser, and what it finds is no chance alignment.
_TRACKS_BEAR = 2.5
# Chance alignments fill the gate that found them. Real events must be well inside it.
_INSIDE_GATE = 0.7
_ATTEMPTS = 4


def learn_from_unlabelled(
    sample: Sample, solve: Solve, stated: Fixes | None, tracks: bool
) -> ArrayModel | None:
    """None if the sample cannot show its own errors. `stated` are the whole run's fixes."""
    attempts, problem = Attempts(sample), sample.problem
    given = attempts.given
    spacing = _spacing(problem) * (_TRACKS_BEAR if tracks else 1)
    sigmas, model = np.maximum(np.minimum(attempts.loose, spacing / _SPARSE), given), None
    for attempt in range(_ATTEMPTS):
        as_stated = model is None and stated is not None and bool((sigmas == given).all())
        if stated is not None and as_stated:
            fixes, owner = stated, stated.assignment[sample.rows]
        else:
            fixes = solve(
                model.loosened(model.corrected(problem)) if model else attempts.with_sigmas(sigmas)
            )
            owner = fixes.assignment
        learned = attempts.learn(fixes, owner, 3 * sigmas)
        if learned is None:
            # Either the gate was too wide for events to stand out, or too narrow for them to fit.
            sigmas = sigmas * (
                1 / 4 if attempt == 0 and (sigmas > 4 * given).all() else 16 if attempt == 1 else 0
            )
        elif (
            model is None
            and (
                attempts.overall(learned) > (1.15 if as_stated or tracks else _INSIDE_GATE) * sigmas
            ).any()
        ):
            sigmas = 3 * sigmas
        else:
            if model:
                return learned
            model, before, sigmas = learned, sigmas, attempts.overall(learned)
            if not (sigmas < _INSIDE_GATE * before).any() or (
                model.outlier_share < 0.01 and not model.needs_refit
            ):
                break
            continue
        if model or not ((sigmas > 0) & (sigmas < spacing / _CROWDED)).all():
            break
    return model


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
