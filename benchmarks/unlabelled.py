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


def hernandez_windows() -> Iterator[Row]:
    for name in ("hernandez-1", "hernandez-2", "hernandez-3"):
        runs, options = draws(name, _WINDOWS), load_scenario(name).options
        rival = rmse(_told_the_association(runs), np.concatenate([draw.positions for draw in runs]))
        for method, target in (("tala", 3), ("joint", 5)):
            locate = make_estimator(method, options.get(method)).locate
            # Taking turns, window by window, lets a busy machine slow both sides alike.
            turns = [
                (
                    timed(partial(locate, d.problem))[0],
                    timed(partial(_told_the_association, [d]))[0],
                )
                for d in runs
            ]
            ours, theirs = np.sum(turns, axis=0)
            result = compare(name, [method], runs=_WINDOWS, seed=1).results[0]
            accuracy = (
                f"{result['detection_rate']:.1%} found, RMSE "
                f"{result['rmse']:.0f} m; baseline {rival:.0f} m"
            )
            work = f"`{method}`, a window of `{name}`; against `least_squares` told the association"
            yield within(work, ours / _WINDOWS, theirs / _WINDOWS, target, accuracy)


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
    yield faster(work, ours, theirs["seconds"], 20, f"{accuracy}; baseline {rival}")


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
