"""Finding wild rows by leaving them out."""

import numpy as np
from scipy.special import fdtri

from geoloc_core import Array, Problem
from geoloc_core.numerics import Fit, Minima, best_two, cost_limit, redundancy, residuals, search

_SUSPECTS, _SUBSETS, _EVENTS_AT_ONCE = 8, 24, 256
_AGREES = 4.0
_SIGNIFICANCE = 0.01
# Standard deviations. Any two removals give slightly different positions.
_DISTINCT = 6.0


def reject_outliers(problem: Problem, members: Array, minima: Minima) -> Array:
    """Return the members without their wild rows, and update `minima` to match.

    An event that fits poorly loses the row whose absence helps most, again and again, up to a
    third of its rows. The loss stands once the rest fit well, or if the row was wild even by the
    scatter of the rest (an F test). So noise that is merely understated stays a poor fit.
    Several wild rows can mask each other, so what is still poor then goes to a consensus.
    """
    kept = members.copy()
    freedom = redundancy(problem, members)[1]
    events = np.flatnonzero((minima.best.cost > cost_limit(freedom)) & (freedom > 1))
    if not len(suspects := events):
        return kept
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

    freedom = redundancy(problem, kept[suspects])[1]
    poor = suspects[(minima.best.cost[suspects] > cost_limit(freedom)) & (freedom > 3)]
    for start in range(0, len(poor), _EVENTS_AT_ONCE):
        events = poor[start : start + _EVENTS_AT_ONCE]
        agreeing, found = _consensus(problem, members[events], minima.best.take(events))
        left = redundancy(problem, agreeing)[1]
        stands = (left > 1) & (found.best.cost <= cost_limit(left, _SIGNIFICANCE))
        kept[events[stands]] = agreeing[stands]
        minima.put(events[stands], found.take(stands))
    return kept


def _consensus(problem: Problem, members: Array, fit: Fit) -> tuple[Array, Minima]:
    """Least trimmed squares: of fits to small subsets, the one that suits two thirds best."""
    count, slots = members.shape
    # Subsets are drawn from the rows in order of misfit, so the file's order has no say.
    order = np.argsort(_misfits(problem, members, fit), axis=1, kind="stable")
    draws = np.random.default_rng(problem.seed).random((_SUBSETS, slots))
    ranked = np.take_along_axis(members, order, axis=1)
    picks = np.argsort(draws + (ranked[:, None] < 0), axis=2)[
        ..., : problem.dims + sum(problem.free) + 1
    ]
    subsets = np.take_along_axis(ranked[:, None], picks, axis=2).reshape(count * _SUBSETS, -1)
    trials = search(problem, subsets, fit.coordinates.repeat(_SUBSETS, axis=0)).best

    misfits = _misfits(problem, members.repeat(_SUBSETS, axis=0), trials).reshape(
        count, _SUBSETS, slots
    )
    rows = (members >= 0).sum(axis=1)
    cut = np.sort(misfits, axis=2)[np.arange(count), :, rows - rows // 3 - 1]
    best = np.arange(count), cut.argmin(axis=1)
    core = np.where(misfits[best] <= cut[best][:, None], members, -1)
    refit = search(problem, core, trials.coordinates.reshape(count, _SUBSETS, 3)[best]).best
    agreeing = np.where(_misfits(problem, members, refit) < _AGREES**2, members, core)
    return agreeing, search(problem, agreeing, refit.coordinates)


def _misfits(problem: Problem, members: Array, fit: Fit) -> Array:
    """Each member's squared residual in sigmas; infinite for empty slots."""
    squares = (residuals(problem, members, fit) / problem.sigmas[members]) ** 2
    return np.where(members >= 0, np.nansum(squares, axis=-1), np.inf)


def _drop_worst(problem: Problem, members: Array, fit: Fit) -> tuple[Array, Minima]:
    """Refit without each suspect in turn. If two removals both work, they are rivals."""
    misfit = np.where(members >= 0, _misfits(problem, members, fit), -1)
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
