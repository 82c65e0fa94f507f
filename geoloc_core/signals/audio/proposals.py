"""Sets of onsets that could be one impulse.

Each clear onset, with the clearest that its neighbours had in time, gives places in closed form.
From each place the other sensors are visited, nearest first. One joins with its likeliest onset if
that is likelier to be the impulse than clutter, and a Kalman update then sharpens the place.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.closed_form import intersect_hyperbolas
from geoloc_core.signals.audio.geometry import PATH_ERROR, Geometry
from geoloc_core.signals.audio.onsets import Onsets

_NEIGHBOURS = 5
# Onsets to try from each neighbour, by the number of dimensions.
_CHOICES = {2: 6, 3: 4}
_CELLS_AT_ONCE = 200_000


def propose(onsets: Onsets, clutter: Array, geometry: Geometry) -> tuple[Array, Array]:
    """Members (proposals, sensors), each an onset or -1; and their places."""
    count, sensors = geometry.dims + 1, len(geometry.points)
    seeds = np.concatenate([np.empty((0, count), int), *_minimal_sets(onsets, geometry)])
    seeds = np.unique(np.sort(seeds, axis=1), axis=0)
    positions = np.ascontiguousarray(geometry.points[onsets.sensor[seeds]].transpose(2, 0, 1))
    level = np.full(len(seeds), geometry.bounds[0, 2])
    roots = intersect_hyperbolas(positions, onsets.time[seeds] * geometry.speed, level, count - 1)
    owner, root = np.nonzero(~np.isnan(roots[..., 0]))
    seeds, places = seeds[owner], np.clip(roots[owner, root], *geometry.bounds)
    members = np.full((len(seeds), sensors), -1, np.int32)
    np.put_along_axis(members, onsets.sensor[seeds], seeds, axis=1)
    for start in range(0, len(members), size := _CELLS_AT_ONCE // sensors):
        part = slice(start, start + size)
        places[part] = _grow(members[part], places[part], onsets, clutter, geometry)
    # Of two roots that gather the same members, the one nearer to the array is likelier.
    order = np.argsort(np.linalg.norm(places, axis=1), kind="stable")
    first = order[np.unique(members[order], axis=0, return_index=True)[1]]
    return members[first], places[first]


def measured(
    members: Array, places: Array, onsets: Onsets, geometry: Geometry
) -> tuple[Array, Array]:
    """The members' times, NaN where there is none, and their sigmas with the paths' error."""
    times = np.where(members >= 0, onsets.time[members], np.nan)
    return times, np.hypot(onsets.sigma[members], PATH_ERROR * geometry.paths(places))


def _minimal_sets(onsets: Onsets, geometry: Geometry) -> Iterator[Array]:
    slack = geometry.spacing + 3 * geometry.tolerance
    clearest = np.argsort(-onsets.rise)
    by_sensor = [clearest[onsets.sensor[clearest] == s] for s in range(len(geometry.points))]
    for seed in np.flatnonzero(onsets.clear):
        own, choices = onsets.sensor[seed], []
        for sensor in np.argsort(geometry.spacing[own], kind="stable"):
            theirs = by_sensor[sensor]
            in_time = theirs[np.abs(onsets.time[theirs] - onsets.time[seed]) < slack[own, sensor]]
            if sensor != own and len(in_time):
                choices.append(in_time[: _CHOICES[geometry.dims]].tolist())
            if len(choices) == _NEIGHBOURS:
                break
        others = (rest for some in combinations(choices, geometry.dims) for rest in product(*some))
        sets = np.array([(seed, *rest) for rest in others], int).reshape(-1, geometry.dims + 1)
        times, sensors = onsets.time[sets], onsets.sensor[sets]
        apart = np.abs(times[:, :, None] - times[:, None])
        yield sets[(apart < slack[sensors[:, :, None], sensors[:, None]]).all(axis=(1, 2))]


def _grow(
    members: Array, places: Array, onsets: Onsets, clutter: Array, geometry: Geometry
) -> Array:
    """Fill in `members`, and return the places that they then give."""
    fit = geometry.fit(places, *measured(members, places, onsets, geometry), steps=1)
    travel, slopes = geometry.travel(fit.place), geometry.slopes(fit.place)
    noise = (PATH_ERROR * geometry.paths(fit.place)) ** 2
    shift, covariance = np.zeros((len(members), 4)), np.linalg.inv(fit.information)
    rows = np.arange(len(members))
    for sensor in np.argsort(travel, axis=1).T:
        slope = slopes[rows, sensor]
        expected = fit.emitted + travel[rows, sensor] + (slope * shift).sum(axis=1)
        spread = np.einsum("hij,hj->hi", covariance, slope)
        near = onsets.around(sensor, expected)
        variance = (spread * slope).sum(axis=1) + noise[rows, sensor]
        variance = np.abs(variance)[:, None] + onsets.sigma[near] ** 2
        innovation = onsets.time[near] - expected[:, None]
        # log N(innovation; variance) − log clutter
        ratio = -(innovation**2 / variance + np.log(2 * np.pi * variance)) / 2
        ratio = np.where(onsets.sensor[near] == sensor[:, None], ratio - np.log(clutter[near]), -99)
        best = rows, ratio.argmax(axis=1)
        joins = (ratio[best] > -2) & (members[rows, sensor] < 0)
        members[rows[joins], sensor[joins]] = near[best][joins]
        gain = spread * (joins / variance[best])[:, None]
        shift += gain * innovation[best][:, None]
        covariance -= gain[:, :, None] * spread[:, None]
    return np.clip(fit.place + shift[:, :3], *geometry.bounds)
