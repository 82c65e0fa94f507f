"""Estimators that must find the association."""

import json
import math
import os
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.baselines import least_squares_fit, sorted_fit
from benchmarks.draws import draws, fix_times, found_and_false
from benchmarks.timing import Row, faster, rmse, timed, within
from geoloc_assocfree_mlat.outer import Objective
from geoloc_assocfree_mlat.starts import blind_starts as draw_starts
from geoloc_core import Array, compare, load_scenario
from geoloc_core.numerics import Window
from geoloc_core.registry.selection import make_estimator
from geoloc_core.simulation.simulator import Draw
from geoloc_joint import Joint

_WINDOWS = 100
# For `tala` and for `joint`.
_TARGETS = {"hernandez-1": (0.7, 1), "hernandez-2": (0.7, 1), "hernandez-3": (1.5, 2.5)}


def hernandez_windows() -> Iterator[Row]:
    for name, targets in _TARGETS.items():
        runs, options = draws(name, _WINDOWS), load_scenario(name).options
        truths = np.concatenate([draw.positions for draw in runs])
        rival, batched = (rmse(fit(runs), truths) for fit in (_told_the_association, _all_at_once))
        for method, target in zip(("tala", "joint"), targets, strict=True):
            locate = make_estimator(method, options.get(method)).locate
            # Taking turns, window by window, lets a busy machine slow all sides alike.
            turns = [
                (
                    timed(partial(locate, d.problem))[0],
                    timed(partial(_told_the_association, [d]))[0],
                    timed(partial(_all_at_once, [d]))[0],
                )
                for d in runs
            ]
            ours, theirs, least = np.mean(turns, axis=0)
            result = compare(name, [method], runs=_WINDOWS, seed=1).results[0]
            accuracy = (
                f"{result['detection_rate']:.1%} found, RMSE {result['rmse']:.0f} m; "
                f"baseline {rival:.0f} m; {ours / least:.0f}× the time of batched "
                f"Gauss-Newton steps, which have {batched:.0f} m"
            )
            work = f"`{method}`, a window of `{name}`; against `least_squares` told the association"
            yield within(work, ours, theirs, target, accuracy)


def dense_stream() -> Iterator[Row]:
    (draw,), work = draws("dense-stream", 1), "`joint`, `dense-stream`; against tuned PyOcto"
    ours, fixes = timed(lambda: Joint().locate(draw.problem), 5)
    accuracy = found_and_false(draw, fixes.position, fix_times(fixes), 30, 0.1)
    if not (python := os.environ.get("PYOCTO_PYTHON")):
        yield work, f"{ours * 1000:.0f} ms", "not run: use `make bench`", "", "", accuracy
        return
    given = draw.arguments
    picks = {
        "sensor": given["sensor"],
        "toa": given["values"]["toa"],
        "position": given["position"],
    }
    peer = subprocess.run(
        [python, Path(__file__).with_name("pyocto_peer.py")],
        input=json.dumps({name: column.tolist() for name, column in picks.items()}),
        capture_output=True,
        text=True,
        check=True,
    )
    theirs = json.loads(peer.stdout.splitlines()[-1])
    events = np.array(theirs["events"])
    rival = found_and_false(draw, events[:, :2], events[:, 2], 30, 0.1)
    yield faster(work, ours, theirs["seconds"], 80, f"{accuracy}; baseline {rival}")


def blind_starts() -> Iterator[Row]:
    window = Window(draws("frisch", 1)[0].problem)
    starts = draw_starts(window, 2, 500, np.random.default_rng(0))
    ours, found = timed(lambda: Objective(window).minimise(starts, math.inf), 5)
    arrivals, sigma = window.times.reshape(-1, 2), window.problem.sigmas[0, 0]
    theirs, fits = timed(
        lambda: [
            sorted_fit(window.homes[:, :2], arrivals, sigma, s[:, [0, 1, 3]])[1] for s in starts
        ]
    )
    hits = [np.mean(np.array(costs) < found.cost.min() + 0.01) for costs in (found.cost, fits)]
    accuracy = "{:.0%} of starts reach the optimum; baseline {:.0%}".format(*hits)
    yield faster(
        "`assocfree-mlat`, 500 starts on `frisch`; against `least_squares`",
        ours,
        theirs,
        30,
        accuracy,
    )


def _told_the_association(runs: list[Draw]) -> Array:
    """Each fit starts a kilometre out along its event's mean bearing."""
    fits = []
    for draw in runs:
        problem, speed = draw.problem, float(draw.problem.sites["speed"])
        places, (bearings, arrivals) = problem.coordinates[:, :2], problem.values.T
        spread, sigma = np.nanmax(problem.sigmas, axis=0)
        for rows in draw.members():
            seen, heard = (
                rows[(rows >= 0) & ~np.isnan(column[rows])] for column in (bearings, arrivals)
            )
            toward = np.exp(1j * bearings[seen]).mean()
            start = places[seen].mean(axis=0) + 1000 * np.array([toward.imag, toward.real])
            fits.append(
                least_squares_fit(
                    places[heard],
                    arrivals[heard] * speed,
                    sigma * speed,
                    places[seen],
                    bearings[seen],
                    spread,
                    start,
                )
            )
    return np.array(fits)


def _all_at_once(runs: list[Draw], steps: int = 6) -> Array:
    """From the same starts, by Gauss-Newton steps on all of a window's events together."""
    fits = []
    for draw in runs:
        problem, members = draw.problem, draw.members()
        values, scale = problem.values[members], np.array([1, float(problem.sites["speed"])])
        present = (members >= 0)[..., None] & ~np.isnan(values)
        seen, heard = np.where(present, 1 / (problem.sigmas[members] * scale), 0).T
        bearings, ranges = np.where(present, values * scale, 0).T
        # As north + i·east, a bearing is an angle. Rows come first.
        places, toward = problem.coordinates[members, :2].dot([1j, 1]).T, np.exp(1j * bearings)
        at = ((places + 1000 * toward) * seen).sum(axis=0) / seen.sum(axis=0)
        shares = heard**2 / (heard**2).sum(axis=0)
        for _ in range(steps):
            distances = np.abs(at - places)
            late, outward = ranges - distances, (at - places) / distances
            # Taking off the means eliminates the emission time.
            late, net = late - (shares * late).sum(0), outward - (shares * outward).sum(0)
            error = np.concatenate([np.angle(toward / outward) * seen, late * heard])
            slope = np.concatenate([1j * outward / distances * seen, net * heard])
            pull, trace, skew = (slope * error).sum(0), (abs(slope) ** 2).sum(0), (slope**2).sum(0)
            step = 2 * (trace * pull - skew * pull.conj()) / (trace**2 - abs(skew) ** 2)
            at += step * np.minimum(1, distances.mean(axis=0) / 2 / abs(step))
        fits.append(np.column_stack([at.imag, at.real]))
    return np.concatenate(fits)
