"""From minima to fixes: the one place that decides what each status means."""

import numpy as np

from geoloc_core.base.arrays import Array, length
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics.covariance import covariances, in_metres
from geoloc_core.numerics.global_search import (
    AMBIGUITY,
    Minima,
    cost_limit,
    diverged,
    on_stated_side,
    search,
)
from geoloc_core.numerics.likelihood import Fit, redundancy
from geoloc_core.numerics.likelihood_region import stretched
from geoloc_core.numerics.row_residuals import put_residuals
from geoloc_core.numerics.search_bounds import footprint
from geoloc_core.numerics.windows import wave_types

_UNDETERMINED = {
    2: "these sensors do not determine a position",
    3: "these sensors do not determine a position in 3D; try --dims 2 or --emitter-height",
}


def make_fixes(problem: Problem, members: Array, found: Minima | Array | None = None) -> Fixes:
    """One fix for each set of members, with its covariance, status and residuals.

    `found` is what `search` returned, or points (hypotheses, 3) to start that search from.
    """
    if not len(members):
        return Fixes.none(problem)
    members = np.ascontiguousarray(members, np.int64)
    minima = found if isinstance(found, Minima) else search(problem, members, found)
    area = footprint(problem, members)
    if problem.side and problem.dims == 3:
        minima = on_stated_side(problem, members, minima)
    ambiguous = minima.rival.cost < minima.best.cost + AMBIGUITY
    if ambiguous.any():
        ambiguous &= ~diverged(problem, minima.rival, area)
    fit, rival = _likelier_first(problem, minima, ambiguous)
    used, freedom = redundancy(problem, members)
    poor = minima.best.cost > cost_limit(freedom)
    misfit = fit.cost / np.maximum(freedom, 1)
    covariance, on_sensor = covariances(problem, members, fit, area)

    fixes = Fixes.failed(problem, _a_row_of_each(members), "")
    status, reason = fixes.status, fixes.reason
    distance = length(fit.coordinates - area.centre) + area.size
    reason[covariance[:, 0, 0] + covariance[:, 1, 1] > (distance / 2) ** 2] = (
        "the range is barely determined, so the ellipse is only a guide"
    )
    widest = stretched(problem, members, fit, covariance)
    fixes.covariance[:] = in_metres(problem, widest, fit.coordinates)
    fixes.residual[:] = np.sqrt(misfit)
    grade(fixes, ambiguous=ambiguous, poor=poor)
    on_observer = _greatest(on_sensor & (problem.readings.periods > 0))
    distrust(
        fixes, on_observer, "it lies on a sensor, where any bearing from that sensor would fit"
    )
    if poor.any():
        at = fit.coordinates[poor]
        walled = ((at == problem.bounds[0]) | (at == problem.bounds[1])).any(axis=1)
        reason[poor.nonzero()[0][walled]] = "the measurements point outside the region"
    failures = (
        (np.isnan(covariance[:, 0, 0]), _UNDETERMINED[problem.dims]),
        (diverged(problem, fit, area), "the measurements do not meet at any finite distance"),
        (np.isinf(fit.cost), "the measurement model is undefined here"),
    )
    failed = failures[0][0] | failures[1][0] | failures[2][0] | (freedom < 0)
    fixes.position[:], fixes.used[:] = problem.frame.positions(fit.coordinates), used
    if len(shown := (ambiguous & ~failed).nonzero()[0]):
        fixes.alternative[shown] = problem.frame.positions(rival[shown])
    if failed.any():
        status[failed] = "failed"
        for failure, why in failures:
            reason[failure] = why
        for index in np.flatnonzero(freedom < 0):
            needed = used[index] - freedom[index]
            reason[index] = f"too few measurements: {used[index]} for {needed} unknowns"
        fixes.covariance[failed] = fixes.residual[failed] = fixes.position[failed] = np.nan
    _record_offsets(problem, members, fit, ~failed, fixes)
    _record_rows(problem, members, fit, failed, fixes)
    return fixes


def grade(fixes: Fixes, *, ambiguous: Array, poor: Array) -> None:
    """Set the status of fixes that have a covariance and a `residual`, in place.

    A poor fit outranks an ambiguous one, and its ellipse is widened to match its residuals.
    """
    status, reason = fixes.status, fixes.reason
    status.fill("ok")
    status[ambiguous], reason[ambiguous] = "ambiguous", "another position fits about as well"
    status[poor], reason[poor] = "poor_fit", "the residuals are too large for the stated noise"
    if len(widening := np.maximum(fixes.residual[poor], 1)):
        with np.errstate(invalid="ignore"):
            fixes.covariance[poor] *= widening[:, None, None] ** 2


def distrust(fixes: Fixes, which: Array, reason: str) -> None:
    """Make those of the fixes `which` that are `ok` poor fits, and add to their reason."""
    for index in _with_status(fixes, which, ("ok",)):
        fixes.status[index] = "poor_fit"
        fixes.reason[index] = ", and ".join(filter(None, [fixes.reason[index], reason]))


def note_left_out(fixes: Fixes, dropped: Array, freedom: Array) -> None:
    """Say how many rows each fix lost. Two degrees of freedom must remain to confirm the loss."""
    for index in _with_status(fixes, dropped > 0, ("ok", "ambiguous", "poor_fit")):
        loss = f"left out {dropped[index]} wild row{'s' if dropped[index] > 1 else ''}"
        fixes.reason[index] = "; ".join(filter(None, [fixes.reason[index], loss]))
    distrust(fixes, (dropped > 0) & (freedom < 2), "too few remain to confirm that")


def _with_status(fixes: Fixes, which: Array, statuses: tuple[str, ...]) -> list[int]:
    chosen = (which & np.ones(len(fixes), bool)).nonzero()[0]
    return [index for index in chosen.tolist() if fixes.status[index] in statuses]


def _a_row_of_each(members: Array) -> Array:
    return members[:, -1] if members[:, -1].min() >= 0 else _greatest(members)


def _greatest(table: Array) -> Array:
    """Of each row, passing over NaN. NumPy is slow to reduce along a short last axis."""
    return np.fmax.reduce(np.ascontiguousarray(table.T), axis=0)


def _likelier_first(problem: Problem, minima: Minima, ambiguous: Array) -> tuple[Fit, Array]:
    """Of two solutions that lie one above the other, the upper is the more often meant.

    But two kinds of wave travel only in a solid, which is below.
    """
    best, rival = minima
    if not ambiguous.any():
        return best, rival.coordinates
    apart = rival.coordinates - best.coordinates
    rise = -apart[:, 2] if problem.dims == 3 and wave_types(problem).any() else apart[:, 2]
    swap = ambiguous & (rise > np.hypot(apart[:, 0], apart[:, 1]))
    if not swap.any():
        return best, rival.coordinates
    fit = best.take(np.arange(len(swap)))
    fit.put(swap, rival.take(swap))
    return fit, np.where(swap[:, None], best.coordinates, rival.coordinates)


def _record_rows(problem: Problem, members: Array, fit: Fit, failed: Array, fixes: Fixes) -> None:
    members = np.where(failed[:, None], -1, members) if failed.any() else members
    put_residuals(problem, members, fit, members, fixes.row_residuals)
    owners = np.full(len(problem) + 1, -1)  # The empty slots go to the last.
    owners[members] = np.arange(len(members))[:, None]
    fixes.assignment[:] = owners[:-1]


def _record_offsets(
    problem: Problem, members: Array, fit: Fit, located: Array, fixes: Fixes
) -> None:
    has_emission_time = problem.clock is not None and problem.free[problem.clock]
    if not has_emission_time and not np.isnan(problem.time).all():
        measured_at = np.where(members >= 0, problem.time[members], np.nan)
        fixes.time[:] = _greatest(measured_at)
    for index, kind in enumerate(problem.measurements):
        estimate = np.where(located, fit.offsets[:, index], np.nan)
        if problem.free[index] and index == problem.clock:
            fixes.time[:] = estimate
        elif problem.free[index]:
            fixes.extras[str(kind.offset)] = estimate / kind.scale
