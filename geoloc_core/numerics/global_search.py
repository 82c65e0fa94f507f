"""The best position for each set of rows, and the runner-up that may make it ambiguous."""

import math
from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics.jit import bare_kernel, subkernel
from geoloc_core.numerics.jit_intrinsics import MATRIX, VECTOR, Matrix, Vector, read
from geoloc_core.numerics.levenberg_marquardt import descend, improve
from geoloc_core.numerics.likelihood import Fit, evaluate_owned, redundancy
from geoloc_core.numerics.search_bounds import Footprint, footprint

FALSE_ALARM = 1e-3
"""How often a fit with exactly the stated noise is called poor."""

# Degrees of freedom up to which limits are looked up, which is far quicker.
_TABLED = 256

AMBIGUITY = float(2 * np.log(100))
"""A position fits about as well if its chi-square is within this: a likelihood ratio of 100."""


class Minima(NamedTuple):
    best: Fit
    rival: Fit
    """The next best minimum that is a different place; its cost is infinite if there is none."""

    def take(self, chosen: Array) -> "Minima":
        return Minima(self.best.take(chosen), self.rival.take(chosen))

    def put(self, chosen: Array, other: "Minima") -> None:
        self.best.put(chosen, other.best)
        self.rival.put(chosen, other.rival)


def cost_limit(freedom: Array, false_alarm: float = FALSE_ALARM) -> Array:
    """The greatest chi-square that is consistent with the stated noise."""
    freedom = np.maximum(freedom, 1)
    if freedom.max(initial=1) > _TABLED:
        return chdtri(freedom, false_alarm)
    return _cost_limits(false_alarm)[freedom]


@lru_cache(maxsize=16)
def _cost_limits(false_alarm: float) -> Array:
    return chdtri(np.arange(_TABLED + 1), false_alarm)


def search(problem: Problem, members: Array, hints: Array | None = None) -> Minima:
    """Minimise each hypothesis's chi-square globally.

    Closed-form starts and `hints` (hypotheses, 3) come first. Where there is no closed form, or
    no hint and the fit is poor, starts all around the array follow, then the best one's mirror.
    """
    area = footprint(problem, members)
    starts = closed_form_starts(problem, members, area)
    unsure = reduce(np.logical_and, np.isnan(starts[..., 0]).T, np.ones(len(members), bool))
    if hints is not None:
        starts = np.concatenate([hints[:, None], starts], axis=1)
    minima = _descend_from(problem, members, area, starts, skip_hopeless=True)
    if hints is None:
        limit = cost_limit(redundancy(problem, members)[1])
        unsure |= ~(minima.best.cost <= limit) | diverged(problem, minima.best, area)
    if len(again := unsure.nonzero()[0]):
        members, area = members[again], area.take(again)
        wider = _retry(problem, members, area, minima.take(again), _spread(problem, area))
        mirrored = _mirror(problem, members, wider.best.coordinates)
        minima.put(again, _retry(problem, members, area, wider, mirrored[:, None]))
    return minima


def on_stated_side(problem: Problem, members: Array, minima: Minima) -> Minima:
    """Of a minimum and its mirror image in a flat array, only the one on `problem.side`.

    A fix with no image that fits, as in a deep array, is left where it is.
    """
    area, up = footprint(problem, members), 1 if problem.side == "above" else -1
    image = descend(problem, members, _mirror(problem, members, minima.best.coordinates), area=area)
    best, rival = minima.take(np.arange(len(members)))
    limit = np.maximum(best.cost + AMBIGUITY, cost_limit(redundancy(problem, members)[1]))
    for other in (minima.rival, image):
        apart = other.coordinates - best.coordinates
        stacked = np.abs(apart[:, 2]) > np.hypot(apart[:, 0], apart[:, 1])
        swap = stacked & (up * apart[:, 2] > 0) & (other.cost < limit)
        best.put(swap, other.take(swap))
        if other is minima.rival:
            rival.cost[stacked] = np.inf
    return Minima(best, rival)


def closed_form_starts(problem: Problem, members: Array, area: Footprint) -> Array:
    """What every type offers, in search coordinates: shape (hypotheses, starts, 3), with NaN."""
    offers = [starts_from(problem, index, members, area) for index in range(len(problem.free))]
    found = [offer for offer in offers if offer is not None] or [np.empty((len(members), 0, 3))]
    return found[0] if len(found) == 1 else np.concatenate(found, axis=1)


def starts_from(problem: Problem, index: int, members: Array, area: Footprint) -> Array | None:
    """What the type in one column offers, if it has a closed form."""
    kind, frame = problem.measurements[index], problem.frame
    level = frame.cartesian(area.centre)[:, 2] if problem.dims == 2 else None
    values = problem.values.take(members, axis=0)[..., index]
    if members.min(initial=0) < 0:
        empty = members < 0
        values[empty] = np.nan
        members = np.where(empty, members.max(axis=1, keepdims=True), members)
    sites = problem.sites.take(members)
    with np.errstate(all="ignore"):
        points = kind.starts(values, sites, level)
    if points is None:
        return None
    points = frame.from_cartesian(np.where(np.isfinite(points), points, np.nan))
    if problem.dims == 2:
        points[..., 2].T[:] = area.centre[:, 2]
    elif not kind.uses_height:
        points[..., 2] = (area.centre[:, 2] + area.size / 10)[:, None]
    return points


def diverged(problem: Problem, fit: Fit, area: Footprint) -> Array:
    """Which hypotheses ran off toward infinity, and not just to the region's edge."""
    gone = np.zeros(len(fit.cost), bool)
    for axis in range(problem.dims):
        if math.isinf(problem.bounds[0, axis]):
            away = np.abs(fit.coordinates[:, axis] - area.centre[:, axis])
            # On the Earth, a quarter of the way round is not far for an array that spans it.
            limit = 0.25 * (area.upper[:, axis] - area.lower[:, axis])
            gone |= away > np.maximum(limit, area.size)
    return gone


def best_two(fit: Fit, owner: Array, count: int, sigmas: float = 2.0) -> Minima:
    """Of fits that are sorted by `owner`, each owner's best and its best over `sigmas` away."""
    best, second, cost = np.zeros(count, np.int64), np.zeros(count, np.int64), np.empty(count)
    fit, owner = Fit(*map(np.ascontiguousarray, fit)), np.ascontiguousarray(owner, np.int64)
    _best_two(fit.coordinates, fit.cost, fit.information, owner, sigmas**2.0, best, second, cost)
    return Minima(fit.take(best), fit.take(second)._replace(cost=cost))


@bare_kernel
def _best_two(
    points: Array,
    costs: Array,
    information: Array,
    owner: Array,
    separation: float,
    best: Array,
    second: Array,
    second_cost: Array,
) -> None:
    stop = 0
    for event in range(len(best)):
        start = winner = rival = stop
        while stop < len(costs) and owner[stop] == event:
            winner = stop if costs[stop] < costs[winner] else winner
            stop += 1
        least = math.inf
        for other in range(start, stop):
            if other != winner and costs[other] < least:
                here, there = read(points, winner, VECTOR), read(points, other, VECTOR)
                apart = there[0] - here[0], there[1] - here[1], there[2] - here[2]
                # Each must lie outside the other's error bars.
                ours = _squared_sigmas(apart, read(information, winner, MATRIX))
                theirs = _squared_sigmas(apart, read(information, other, MATRIX))
                if ours > separation and theirs > separation:
                    rival, least = other, costs[other]
        best[event], second[event], second_cost[event] = winner, rival, least


@subkernel
def _squared_sigmas(step: Vector, information: Matrix) -> float:
    ((xx, xy, xz), (_, yy, yz), (_, _, zz)), (x, y, z) = information, step
    return x * (xx * x + 2 * (xy * y + xz * z)) + y * (yy * y + 2 * yz * z) + zz * z * z


def _descend_from(
    problem: Problem, members: Array, area: Footprint, starts: Array, skip_hopeless: bool = False
) -> Minima:
    usable = ~np.isnan(starts[..., 0])
    startless = ~reduce(np.logical_or, usable.T, np.zeros(len(members), bool))
    if startless.any():
        starts = np.concatenate([starts, area.centre[:, None]], axis=1)
        usable = np.column_stack([usable, startless])
    chosen = usable.ravel().nonzero()[0]
    owner, points = chosen // max(usable.shape[1], 1), starts.reshape(-1, 3).take(chosen, axis=0)
    points = np.maximum(points, area.lower.take(owner, axis=0))
    np.minimum(points, area.upper.take(owner, axis=0), out=points)
    fit = evaluate_owned(problem, members, owner, points)
    if skip_hopeless and len(owner) > len(members):
        # A closed form's spurious root starts orders of magnitude worse than its true one.
        least = np.full(len(members), np.inf)
        np.minimum.at(least, owner, fit.cost)
        hopeful = fit.cost <= 100 * (least[owner] + 20)
        fit.cost[~hopeful], active = np.inf, hopeful.nonzero()[0]
    else:
        active = np.arange(len(owner))
    improve(problem, members, area, owner, fit, active)
    return best_two(fit, owner, len(members))


def _retry(problem: Problem, members: Array, area: Footprint, old: Minima, new: Array) -> Minima:
    rival = np.where(np.isfinite(old.rival.cost)[:, None], old.rival.coordinates, np.nan)
    starts = np.concatenate([old.best.coordinates[:, None], rival[:, None], new], axis=1)
    return _descend_from(problem, members, area, starts)


def _spread(problem: Problem, area: Footprint) -> Array:
    starts = area.centre[:, None] + area.size[:, None, None] * _spiral(problem.dims)
    if problem.has_region:
        across = area.lower[:, None] + (area.upper - area.lower)[:, None] * _lattice()
        inside = np.where(np.isfinite(problem.bounds[0]), across, starts[:, : across.shape[1]])
        starts = np.concatenate([starts[:, ::2], inside], axis=1)
    return starts


@cache
def _spiral(dims: int, count: int = 16) -> Array:
    """Points from a tenth of the array's size to four times it, a golden angle apart."""
    radius, angle = np.geomspace(0.1, 4, count), 0.5 + 2.399963 * np.arange(count)
    height = np.resize([0.3, 0.05, -0.2], count) * (dims == 3)
    return radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle), height])


@cache
def _lattice(count: int = 10) -> Array:
    """Evenly scattered points in the unit cube."""
    return (0.5 + np.arange(count)[:, None] * np.array([0.7548777, 0.5698403, 0.381966])) % 1


def _mirror(problem: Problem, members: Array, points: Array) -> Array:
    """Each point's image in the line or plane that lies closest to its sensors."""
    dims, present = problem.dims, (members >= 0)[..., None]
    sensors = problem.coordinates[members][..., :dims]
    middle = (sensors * present).sum(axis=1) / present.sum(axis=1)
    spread = (sensors - middle[:, None]) * present
    normal = np.linalg.eigh(spread.swapaxes(1, 2) @ spread)[1][..., 0]
    mirrored = points.copy()
    mirrored[:, :dims] -= 2 * normal * ((points[:, :dims] - middle) * normal).sum(1, keepdims=True)
    return mirrored
