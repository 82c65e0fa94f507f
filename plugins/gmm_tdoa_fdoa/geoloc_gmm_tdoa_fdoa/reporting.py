"""From the track to a fix. A ghost is reported beside the emitter, never averaged with it."""

import numpy as np
from scipy.special import log_ndtr

from geoloc_core import Array, Fixes, Problem
from geoloc_core.numerics import AMBIGUITY, cost_limit, distrust, grade, in_metres
from geoloc_gmm_tdoa_fdoa.mixtures import Mixture, modes
from geoloc_gmm_tdoa_fdoa.probing import Scalars
from geoloc_gmm_tdoa_fdoa.ridges import is_curve, summit
from geoloc_gmm_tdoa_fdoa.state import State

# For each accepted value, so a quarter of them all.
_MOST_OUTLIERS = 1 / 3


def report(state: State, scalars: Scalars, sigmas: Array) -> Fixes:
    problem = scalars.problem
    fixes = Fixes.failed(problem, np.array([0]), "too few measurements agree on a position")
    accepted, rejected = (sum(counts[i] for counts in state.counts.values()) for i in (0, 1))
    fixes.used[0], fixes.origin[0], fixes.time[0] = accepted, state.origin, state.time
    if state.track is None or accepted < 2:
        return fixes

    track = _confined(state.track, problem).normalised()
    found = modes(track)
    # Without a region, a mode that is longer than the array is as long as the search was wide.
    unbounded = not problem.has_region and np.trace(found.covariances[0, :2, :2]) > scalars.size**2
    if ridge := unbounded or is_curve(track, found, scalars.size):
        if (top := summit(track, scalars.size, whole=problem.has_region)) is None:
            fixes.reason[0] = "these measurements determine only a curve"
            return fixes
        found = top
    inside = scalars.coordinates(found.means)
    inside = np.minimum(np.maximum(inside, problem.bounds[0]), problem.bounds[1])
    fixes.position[0] = problem.frame.positions(inside[0])
    fixes.covariance[:] = in_metres(problem, found.covariances[:1, :2, :2], inside[:1])
    freedom = max(accepted - found.means.shape[1], 1)
    used, residuals = ~np.isnan(sigmas), _residuals(scalars, found.means[0], state)
    misfit = state.misfit
    if ridge and used.sum() == accepted:  # The innovations speak of the tail, and not of the top.
        misfit = float(np.sum(residuals[used] ** 2 / scalars.variances[used]))
    fixes.residual[0] = np.sqrt(misfit / freedom)
    fixes.reason[0] = f"wild values left out: {rejected}" if rejected else ""
    ambiguous = len(inside) > 1 and found.log_weights[0] - found.log_weights[1] < AMBIGUITY / 2
    if ambiguous:
        fixes.alternative[0] = problem.frame.positions(inside[1])
    poor = misfit > cost_limit(np.array(freedom)) or rejected > _MOST_OUTLIERS * accepted
    grade(fixes, ambiguous=np.array([ambiguous]), poor=np.array([poor]))
    if ridge:
        distrust(fixes, np.array([True]), "it tops a long ridge, so its range is only a guide")
    if _covers_a_bearing_sensor(scalars, used, found):
        distrust(
            fixes, np.array([True]), "its ellipse holds a sensor, whose bearing then says nothing"
        )
    fixes.extras["probability"] = np.exp(found.log_weights[:1])
    if found.means.shape[1] > 2:
        velocity = found.means[:1, 2:] * problem.frame.stretch(inside[:1])[:, :2]
        fixes.extras["vx"], fixes.extras["vy"] = velocity.T

    fixes.assignment[scalars.rows[used]] = 0
    fixes.row_residuals[scalars.rows, scalars.kinds] = residuals
    fixes.row_residuals[fixes.assignment < 0] = np.nan
    return fixes


def _covers_a_bearing_sensor(scalars: Scalars, used: Array, found: Mixture) -> bool:
    problem = scalars.problem
    rows = scalars.rows[used & (scalars.periods > 0)]
    if not len(rows) or found.means.shape[1] > 2:  # A moving emitter was elsewhere at the time.
        return False
    apart = problem.coordinates[rows, :2] - found.means[0]
    squares = (apart @ np.linalg.inv(found.covariances[0]) * apart).sum(axis=1)
    return bool(squares.min() < cost_limit(np.array(2), 0.05))


def _confined(track: Mixture, problem: Problem) -> Mixture:
    """Weigh each component by its share inside the region."""
    if not problem.has_region or len(track.means) == 1:
        return track
    means, deviations = track.means[:, :2], track.deviations()
    room = np.minimum(means - problem.bounds[0, :2], problem.bounds[1, :2] - means)
    return track._replace(log_weights=track.log_weights + log_ndtr(room / deviations).sum(axis=1))


def _residuals(scalars: Scalars, mean: Array, state: State) -> Array:
    """Against the final estimate, which a moving emitter is run back from at its last velocity."""
    if len(mean) == 2:
        return scalars.expand(slice(None), mean[None]).residuals[0]
    times = scalars.problem.time[scalars.rows]
    residuals = np.empty(len(times))
    for time in np.unique(times):
        epoch = slice(*np.searchsorted(times, [time, np.nextafter(time, np.inf)]))
        then = mean + np.append(mean[2:], [0, 0]) * state.since(scalars.problem, time)
        residuals[epoch] = scalars.expand(epoch, then[None]).residuals[0]
    return residuals
