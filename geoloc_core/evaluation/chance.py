"""The method `chance`: what a score is worth with no skill at all."""

import numpy as np
from attrs import frozen

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.estimator import Abilities, Estimator
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics import in_metres, search_box


@frozen
class Chance(Estimator):
    """Random guesses, uniform over the region or around the array, and over the time."""

    name = "chance"
    abilities = Abilities(unlabelled=True, clutter=True, uses=("region", "count"))

    def solve(self, problem: Problem) -> Fixes:
        rng, (lower, upper) = np.random.default_rng(problem.seed), search_box(problem)
        groups = problem.groups()
        counts = [_guesses(problem, rows) for rows in groups]
        first = np.repeat([rows[0] for rows in groups], counts)
        points = rng.uniform(lower, upper, (len(first), 3))
        if problem.dims == 2:
            points[:, 2] = problem.height[first]
        times = problem.time if problem.clock is None else problem.values[:, problem.clock]
        spans = [(np.fmin.reduce(times[rows]), np.fmax.reduce(times[rows])) for rows in groups]
        earliest, latest = np.repeat(spans, counts, axis=0).T

        fixes = Fixes.failed(problem, first, "a random guess")
        fixes.status[:] = "poor_fit"
        fixes.position[:] = problem.frame.positions(points)
        fixes.time[:] = earliest + rng.random(len(first)) * (latest - earliest)
        # A guess minus an emitter, both uniform over a width w, has the variance w² / 6.
        spread = np.diag((upper - lower)[: problem.dims] ** 2 / 6)
        fixes.covariance[:] = in_metres(problem, spread[None], points)
        return fixes


def _guesses(problem: Problem, rows: Array) -> int:
    """As many as there are emitters, or else as the typical sensor has detections."""
    if problem.labelled:
        return 1
    return problem.count or round(np.median(np.unique_counts(problem.sensor[rows]).counts))
