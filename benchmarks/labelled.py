"""Estimators of one emitter at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.baselines import gauss_newton, gauss_newton_by_solve, particle_filter
from benchmarks.draws import SIGMA, SOUND, draws, labelled_events
from benchmarks.timing import Row, faster, rmse, timed, timed_in_turns, within
from geoloc_core import Array, Fixes, build_problem
from geoloc_core.simulation.simulator import Draw
from geoloc_gmm_tdoa_fdoa import GaussianMixture
from geoloc_ml import MaximumLikelihood


def locate_arrays(sensors: Array, arrivals: Array) -> Fixes:
    event, sensor = np.indices(arrivals.shape).reshape(2, -1)
    problem = build_problem(
        {"toa": arrivals.ravel()},
        sigma={"toa": SIGMA},
        speed=SOUND,
        sensors=sensors,
        sensor=sensor,
        event=event,
    )
    return MaximumLikelihood().locate(problem)


def maximum_likelihood() -> Iterator[Row]:
    sensors, truths, arrivals = labelled_events(100_000)
    (ours, fixes), *rivals = timed_in_turns(
        lambda: locate_arrays(sensors, arrivals),
        lambda: gauss_newton_by_solve(sensors, arrivals * SOUND),
        lambda: gauss_newton(sensors, arrivals * SOUND),
    )
    for how, (theirs, fits) in zip(("by `np.linalg.solve`", "tuned"), rivals, strict=True):
        medians = (np.median(np.hypot(*(p[:, :2] - truths).T)) for p in (fixes.position, fits))
        yield within(
            f"`ml`, 100,000 events, 8 sensors; against 8 batched Gauss-Newton steps, {how}",
            ours,
            theirs,
            1,
            "median error {:.3f} m; baseline {:.3f} m".format(*medians),
        )


def mixture_filter() -> Iterator[Row]:
    """The particle filter doubles in size until its RMSE is within 5% of ours, up to 256,000."""
    runs = draws("musicki-fine", 200)
    truths = np.array([draw.positions[0] for draw in runs])
    ours, found = timed(
        lambda: [GaussianMixture().locate(draw.problem).position[0] for draw in runs]
    )
    error, rng = rmse(np.array(found), truths), np.random.default_rng(0)
    for particles in (1000 * 2**doublings for doublings in range(9)):
        theirs, guesses = timed(partial(_filter_each, runs, particles, rng), 1)
        if (rival := rmse(np.array(guesses), truths)) < 1.05 * error:
            break
    work = f"`gmm-tdoa-fdoa`, one run of `musicki-fine`; against {particles:,} particles"
    yield faster(
        work,
        ours / len(runs),
        theirs / len(runs),
        10,
        f"RMSE {error:.1f} m; baseline {rival:.1f} m",
    )


def _filter_each(runs: list[Draw], particles: int, rng: np.random.Generator) -> list[Array]:
    return [particle_filter(draw.problem, particles, rng) for draw in runs]
