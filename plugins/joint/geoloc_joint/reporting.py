"""From events to fixes: the final fit, the region as a prior, and the confidence."""

import numpy as np

from geoloc_core import Array, Fixes, Problem
from geoloc_core.numerics import (
    AMBIGUITY,
    Fit,
    Window,
    distrust,
    evaluate,
    invert,
    make_fixes,
    search,
)
from geoloc_joint.association_sampler import sampled_shifts
from geoloc_joint.doubt import widen
from geoloc_joint.model import Model
from geoloc_joint.pivots import against_pivots
from geoloc_joint.rivals import Judged
from geoloc_joint.runners_up import RunnersUp, spread_of

# The confidence that an `ok` fix needs. One that is likelier false than real is not reported.
_SURE = 0.9
_STATIONS = 41
_REACH = 8.0


def report(
    model: Model, events: Judged, runners_up: RunnersUp | None, rng: np.random.Generator
) -> Fixes:
    events, hinges = against_pivots(model, events)
    window, problem, members = model.window, model.window.problem, events.members
    fixes = Fixes.none(problem)
    if len(members):
        minima = search(problem, members, events.fit.coordinates)
        if problem.has_region:
            single = np.flatnonzero(minima.rival.cost > minima.best.cost + AMBIGUITY)
            minima.best.put(
                single, _posterior_means(window, members[single], minima.best.take(single))
            )
        shifts = sampled_shifts(model, members, events.fit, rng)
        fixes = make_fixes(problem, members, minima)
        elsewhere = runners_up and spread_of(runners_up, model, members, events.fit)
        widen(problem, fixes, shifts, elsewhere, rng)
    fixes.extras["confidence"] = events.confidence
    doubtful = (events.confidence < _SURE) & (problem.count is None)
    if not (doubtful | hinges | (fixes.status == "failed")).any():
        return fixes
    contested = (doubtful | hinges) & ~np.isnan(events.rivals[:, 0]) & (fixes.status == "ok")
    fixes.alternative[contested] = problem.frame.positions(events.rivals[contested])
    fixes.status[contested] = "ambiguous"
    fixes.reason[contested] = "its rows fit about as well with others, at another position"
    distrust(fixes, doubtful, "these rows may have lined up by chance")
    return fixes.take((fixes.status != "failed") & (~doubtful | (events.confidence > 0.5)))


def _posterior_means(window: Window, members: Array, fit: Fit) -> Fit:
    """Replace the peak by the posterior's mean and covariance, where the region cuts into it.

    The likelihood of a distant emitter is a long, straight, lopsided ridge. It is summed along
    that ridge, and taken as Gaussian across it.
    """
    problem, dims = window.problem, window.problem.dims
    lower, upper = problem.bounds[:, :dims]
    covariance = invert(fit.information, dims)
    reach = _REACH * np.sqrt(np.einsum("nii->ni", covariance))
    peaks = fit.coordinates[:, :dims]
    cut = np.flatnonzero(((peaks - reach < lower) | (peaks + reach > upper)).any(axis=1))
    if not len(cut):
        return fit
    variances, axes = np.linalg.eigh(covariance[cut])
    ridge, across, longest = axes[..., -1], axes[..., :-1], _REACH * np.sqrt(variances[:, -1])
    with np.errstate(all="ignore"):
        walls = (np.array([lower, upper])[:, None] - peaks[cut]) / ridge
    start = np.fmax(np.fmax.reduce(np.fmin(*walls), axis=1), -longest)
    stop = np.fmin(np.fmin.reduce(np.fmax(*walls), axis=1), longest)
    along = start[:, None] + (stop - start)[:, None] * (np.arange(_STATIONS) + 0.5) / _STATIONS
    points = fit.coordinates[cut, None].repeat(_STATIONS, axis=1)
    points[..., :dims] += along[..., None] * ridge[:, None]

    mean, spread = _moments(problem, members[cut], points, across)
    spread += (
        ridge[:, :, None] * ridge[:, None] * ((stop - start) / _STATIONS)[:, None, None] ** 2 / 12
    )
    # In a corner the ridge may have no length inside the region; the peak then stands.
    sound = np.isfinite(spread).all(axis=(1, 2)) & (stop - start > 0.02 * longest)
    cut, centres = cut[sound], points[sound, 0]
    centres[:, :dims] = np.clip(mean[sound], lower, upper)
    moved = evaluate(problem, members[cut], centres)._replace(cost=fit.cost[cut])
    moved.information[:, :dims, :dims] = invert(spread[sound], dims)
    fit.put(cut, moved)
    return fit


def _moments(problem: Problem, members: Array, points: Array, across: Array) -> tuple[Array, Array]:
    dims, shape = problem.dims, points.shape[:2]
    slices = evaluate(problem, members.repeat(shape[1], axis=0), points.reshape(-1, 3))
    information = slices.information.reshape(*shape, 3, 3)[..., :dims, :dims]
    pull = slices.pull.reshape(*shape, 3)[..., :dims] @ across
    narrow = np.einsum("nia,nsij,njb->nsab", across, information, across)
    width = invert(narrow.reshape(-1, dims - 1, dims - 1).copy(), dims - 1).reshape(narrow.shape)
    step = (width * pull[..., None, :]).sum(axis=-1)
    cost = slices.cost.reshape(shape) - (step * pull).sum(axis=-1)
    with np.errstate(invalid="ignore"):
        weights = np.exp((cost.min(axis=1, keepdims=True) - cost) / 2)
        weights *= np.sqrt(width[..., 0, 0] if dims == 2 else np.linalg.det(width))
        weights /= weights.sum(axis=1, keepdims=True)
    centres, weights = points[..., :dims] + step @ across.swapaxes(1, 2), weights[..., None]
    mean = (weights * centres).sum(axis=1)
    apart = centres - mean[:, None]
    scatter = across @ (weights[..., None] * width).sum(axis=1) @ across.swapaxes(1, 2)
    return mean, scatter + (weights * apart).swapaxes(1, 2) @ apart
