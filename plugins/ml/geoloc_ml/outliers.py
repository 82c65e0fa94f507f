"""Finding wild rows by leaving them out."""

import numpy as np
from scipy.special import fdtri

from geoloc_core import Array, Problem
from geoloc_core.numerics import Fit, Minima, best_two, cost_limit, redundancy, residuals, search

_SUSPECTS = 8
_SIGNIFICANCE = 0.01
# Standard deviations. Any two removals give slightly different positions.
_DISTINCT = 6.0


def reject_outliers(problem: Problem, members: Array, minima: Minima) -> Array:
    """Return the members without their wild rows, and update `minima` to match.

    An event that fits poorly loses the row whose absence helps most, again and again, up to a
    third of its rows. The loss stands once the rest fit well, or if the row was wild even by the
    scatter of the rest (an F test). So noise that is merely understated stays a poor fit.
    """
    kept = members.copy()
    freedom = redundancy(problem, members)[1]
    events = np.flatnonzero((minima.best.cost > cost_limit(freedom)) & (freedom > 1))
    current, fit, freedom = members[events], minima.best.take(events), freedom[events]
    allowance = np.maximum((current >= 0).sum(axis=1) // 3, 1)
    while len(events):
        current, found = _drop_worst(problem, current, fit)
        left = redundancy(problem, current)[1]
        rows, cost = (current >= 0).sum(axis=1), found.best.cost
        with np.errstate(all="ignore"):
            ratio = (fit.cost - cost) / (freedom - left) / np.maximum(cost / left, 1)
        wild = ratio > fdtri(freedom - left, np.maximum(left, 1), 1 - _SIGNIFICANCE / (rows + 1))
        stands = (left > 0) & (wild | (cost <= cost_limit(left, _SIGNIFICANCE)))
        kept[events[stands]] = current[stands]
        minima.put(events[stands], found.take(stands))

        allowance -= 1
        # Where the worst row is no worse than its share, there are no wild ones left to find.
        go_on = (cost > cost_limit(left)) & (left > 2) & (allowance > 0) & (ratio > 2)
        events, current, allowance = events[go_on], current[go_on], allowance[go_on]
        fit, freedom = found.best.take(go_on), left[go_on]
    return kept


def _drop_worst(problem: Problem, members: Array, fit: Fit) -> tuple[Array, Minima]:
    """Refit without each suspect in turn. If two removals both work, they are rivals."""
    misfit = np.nansum((residuals(problem, members, fit) / problem.sigmas[members]) ** 2, axis=-1)
    misfit[members < 0] = -1
    suspects = np.argsort(-misfit, axis=1, kind="stable")[:, :_SUSPECTS]
    owner, rank = np.nonzero(np.take_along_axis(members, suspects, axis=1) >= 0)
    trials = members[owner]
    trials[np.arange(len(owner)), suspects[owner, rank]] = -1
    found = search(problem, trials, fit.coordinates[owner])

    cost = np.full(suspects.shape, np.inf)
    cost[owner, rank] = found.best.cost
    chosen = np.searchsorted(owner, np.arange(len(members))) + cost.argmin(axis=1)
    pairs = zip(found.best, found.rival, strict=True)
    both = Fit(*(np.stack(pair, axis=1).reshape(-1, *pair[0].shape[1:]) for pair in pairs))
    return trials[chosen], best_two(both, owner.repeat(2), len(members), _DISTINCT)
