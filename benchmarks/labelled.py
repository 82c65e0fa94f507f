"""Estimators of one emitter at a time."""

from collections.abc import Iterator

import numpy as np

from benchmarks.baselines import gauss_newton, gauss_newton_by_solve
from benchmarks.draws import SIGMA, SOUND, labelled_events
from benchmarks.timing import Row, timed_in_turns, within
from geoloc_core import Array, Fixes, build_problem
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
