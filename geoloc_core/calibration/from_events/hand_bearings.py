"""Bearings taken by hand, whose errors are not independent.

An observer who walks from place to place knows where the earlier bearings cross, and leans the next
one toward it or takes it again. So an event's n bearings agree better than they aim: its n − d
residuals show a variance s², while the d directions that move the fix have a greater one, h².

A stated σ is the whole error, as trials with a known source give it. What the residuals lack of it
is in the fix:

    n·σ² = (n − d)·s² + d·h²

With no σ to believe, the share u = s²/h² is equally likely to be anything from 0 to 1. The squared
miss in units of s is then χ²/u, whose tail beyond x is E[χ²]/x = d/x, all but exactly. An ellipse
that holds 95% ends at x = d/0.05, which in a plane is 2.6 times as far out as s alone would put it.
"""

import numpy as np
from attrs import evolve
from scipy.special import chdtri

from geoloc_core.base.arrays import least_by, number_rows
from geoloc_core.calibration.from_events.array_model import ArrayModel, TypeNoise
from geoloc_core.calibration.from_events.scales import Scales
from geoloc_core.calibration.from_events.stations import ROWS_IN_A_PLACE, Stations
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.models.measurements import Bearing

# A compass is read to half a degree at best. The slack is for the meridians' convergence.
_DIAL, _SLACK = np.radians(0.5), 0.1
# Nobody walks to more places for one fix. An instrument on a vehicle gives dozens.
_MOST_IN_AN_EVENT = 12
_MISSED = 0.05


def are_by_hand(problem: Problem) -> bool:
    """Whether these are labelled bearings alone, read off a dial by observers who walk."""
    kind, *others = problem.measurements
    if others or not (problem.labelled and isinstance(kind, Bearing)):
        return False
    if len(problem) > _MOST_IN_AN_EVENT * len(np.unique(problem.group)):
        return False
    # Only steps within an event count, which no declination changes.
    order = np.argsort(problem.group, kind="stable")
    steps = np.diff(problem.values[order, 0])[np.diff(problem.group[order]) == 0] / _DIAL
    if not len(steps) or np.mean(np.abs(steps - np.rint(steps)) < _SLACK) < 0.9:
        return False
    stations = Stations.of(problem, Scales.of(problem).size)
    own = stations.of_rows(problem)[0] + 1
    settled = np.append(False, stations.fixed)[own] & (np.bincount(own)[own] >= ROWS_IN_A_PLACE)
    # Posts that are used again and again are still on a walk, if one event has a name at several.
    turn = number_rows(problem.group, problem.sensor)
    walks = least_by(turn, own) != -least_by(turn, -own)
    return bool(np.mean(walks | ~settled) > 0.5)


def is_believed(sigma: float, noise: TypeNoise) -> bool:
    """Whether a stated sigma allows for more than the residuals show."""
    return bool(sigma > noise.mixture.overall(np.array(noise.typical())))


def widening(dims: int) -> float:
    """h over s, for an ellipse that holds with no σ to believe."""
    return float(np.sqrt(dims / _MISSED / chdtri(dims, _MISSED)))


def with_hidden_errors(model: ArrayModel, stated: Problem, fixes: Fixes) -> Fixes:
    """With ellipses for h, from those for the greater of σ and s."""
    name, dims = stated.measurements[0].name, stated.dims
    if len(stated.measurements) > 1 or not (noise := model.noise.get(name)):
        return fixes
    sigma = 0.0 if stated.unstated else float(np.nanmedian(stated.sigmas))
    if is_believed(sigma, noise):
        lacking = 1 - (noise.typical() / sigma) ** 2
        factors = 1 + (fixes.used - dims).clip(0) / dims * lacking
    else:
        factors = np.full(len(fixes), widening(dims) ** 2)
    return evolve(fixes, covariance=fixes.covariance * factors[:, None, None])
