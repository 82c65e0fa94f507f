"""From fitted tracks to fixes."""

import numpy as np
from attrs import evolve

from geoloc_core import Array, Fixes, Problem
from geoloc_core.numerics import cost_limit, distrust, grade, in_metres, note_left_out
from geoloc_track.fitting import Fitted, Fitter
from geoloc_track.values import WILD

_VELOCITY = ("vx", "vy", "vz")
# Emissions to each side whose residuals judge a fix, since it rests on their rows too.
_NEIGHBOURS = 5
# Residuals this much above the stated noise, in variance, make a 95% ellipse hold under 80%.
_TOO_NOISY = 2.0
# Standard deviations, as shares of `Fitter.scales`: too bent for an ellipse; and unknown.
_VAGUE, _UNKNOWN = 0.2, 1.0


def no_tracks(problem: Problem) -> Fixes:
    velocities = {name: np.empty(0) for name in _VELOCITY[: problem.dims]}
    return evolve(Fixes.none(problem), extras={"track": np.empty(0, dtype=np.int64), **velocities})


def fixes_of(fitter: Fitter, fitted: Fitted, alternative: Array) -> Fixes:
    problem, dims = fitter.problem, fitter.problem.dims
    tracks, values, linear, smoothed = fitted[:4]
    sample = np.empty(len(tracks), dtype=np.int64)
    sample[values.owner] = values.rows
    fixes = Fixes.failed(problem, sample, "")
    covariance = smoothed.covariance[:, :dims, :dims]
    fixes.covariance[:] = in_metres(
        problem, (covariance + covariance.swapaxes(1, 2)) / 2, tracks.point
    )
    fixes.position[:] = problem.frame.positions(tracks.point)
    fixes.alternative[:] = problem.frame.positions(alternative)
    fixes.time[values.owner] = problem.time[values.rows]

    wild = np.bincount(values.row, fitted.squares > WILD, len(problem)) > 0
    kept = ~wild[values.row]
    fixes.used[:] = values.by_emission(kept)
    fixes.assignment[values.rows] = np.where(wild[values.rows], -1, values.owner)
    residuals = linear.residuals.copy()
    for column, kind in enumerate(problem.measurements):
        if not problem.free[column]:
            residuals += linear.terms * (values.column == column)
        elif column == problem.clock and tracks.has_clock:
            fixes.time[:] = tracks.time - fitter.origins[sample]
        elif column == problem.clock:
            emitted = values.offsets(linear, column)
            np.copyto(fixes.time, emitted, where=~np.isnan(emitted))
        else:
            fixes.extras[str(kind.offset)] = values.offsets(linear, column) / kind.scale
    fixes.row_residuals[values.row, values.column] = residuals
    _judge(fitter, fitted, fixes, kept)
    lost = np.bincount(values.owner, wild[values.rows], len(tracks)).astype(int)
    # The neighbours confirm a loss, which `_judge` has seen to.
    note_left_out(fixes, lost, np.full(len(tracks), np.inf))

    failed = fixes.status == "failed"
    for field in (fixes.position, fixes.covariance, fixes.residual, fixes.alternative):
        field[failed] = np.nan
    fixes.row_residuals[values.rows[failed[values.owner]]] = np.nan
    fixes.assignment[values.rows[failed[values.owner]]] = -1
    linked = ~failed & (np.bincount(tracks.track, ~failed)[tracks.track] > 1)
    velocity = tracks.velocity * problem.frame.stretch(tracks.point)[:, :dims]
    velocity[~linked] = np.nan
    extras = {"track": (tracks.track + 1) * linked}
    extras |= dict(zip(_VELOCITY, velocity.T, strict=False))
    return evolve(fixes, extras=extras | fixes.extras)


def _judge(fitter: Fitter, fitted: Fitted, fixes: Fixes, kept: Array) -> None:
    tracks, values = fitted.tracks, fitted.values
    # A value counts as far as the others can check it.
    checked = 1 - fitted.leverages
    cost, freedom = (values.by_emission(x * checked * kept) for x in (fitted.squares, 1))
    lost = values.by_emission(~kept * checked)
    index = np.arange(len(tracks))
    near_cost, near_freedom, near_lost = (
        tracks.nearby_sums(x, index, _NEIGHBOURS) for x in (cost, freedom, lost)
    )
    own = freedom > 0.5
    near = near_cost / np.maximum(near_freedom, 1)
    fixes.residual[:] = np.sqrt(np.where(own, cost / np.maximum(freedom, 0.5), near))
    poor = (near_cost > cost_limit(np.ceil(near_freedom).astype(int))) & (near > _TOO_NOISY)
    fixes.residual[poor] = np.sqrt(near[poor])
    grade(fixes, ambiguous=~np.isnan(fixes.alternative[:, 0]), poor=poor)
    distrust(
        fixes,
        (near_lost > near_freedom) & (near_lost > 0),
        "most of the rows around it were left out",
    )
    unconfirmed = (near_lost > 0) & (near_freedom < 1.5)
    distrust(fixes, unconfirmed, "too few rows remain to confirm it")

    errors = np.sqrt(fixes.covariance[:, 0, 0] + fixes.covariance[:, 1, 1])
    widths = errors / fitter.scales(tracks.point)
    distrust(fixes, widths > _VAGUE, "the track is barely determined here")
    unknown = ~(widths < _UNKNOWN)
    fixes.status[unknown] = "failed"
    fixes.reason[unknown] = "these rows, and those around them, do not determine a position"
