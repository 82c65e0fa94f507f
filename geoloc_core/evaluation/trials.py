"""Running every method on the same draws of a scenario."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, frozen
from scipy.optimize import linear_sum_assignment

from geoloc_core.base.arrays import Array, group_by, least_by, number_rows
from geoloc_core.base.interrupts import raise_interrupt_behind
from geoloc_core.base.regions import region_bounds
from geoloc_core.calibration.from_events.procedure import solve_calibrated
from geoloc_core.evaluation.chance import Chance
from geoloc_core.evaluation.pairing import Points, pair_up
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.interfaces.scorer import Outcome, Scorer
from geoloc_core.numerics import cramer_rao, make_fixes
from geoloc_core.simulation.simulator import Draw, Simulator

GENIE = "genie"
_CRLB_RADII = 10
_warm: set[str] = set()

Record = dict[str, Any]
"""One method's run: each scorer's samples, `distances`, `bounds`, and an `error` if it raised."""


class Attempt(NamedTuple):
    fixes: Fixes
    """Those that have a position."""
    problem: Problem
    """The one that they answer, with any corrections."""
    seconds: float
    error: str | None = None
    """What the method raised."""


@frozen
class Trials:
    """Everything that a worker needs, so that it looks nothing up."""

    simulator: Simulator
    methods: Mapping[str, Estimator | None]
    """By label. None is the genie."""

    scorers: Sequence[Scorer]
    seed: int
    learning: dict[str, Any] | None = None
    """Settings for `solve_calibrated`, if the methods are to run inside it."""

    def run(self, runs: Sequence[int]) -> tuple[list[dict[str, Record]], float]:
        """Each run's records by method, and the seconds that they took in all."""
        began = time.perf_counter()
        records = [self._one(self.simulator.draw(self.seed, run)) for run in runs]
        return records, time.perf_counter() - began

    def attempt(self, estimator: Estimator | None, draw: Draw) -> Attempt:
        problem, scenario = draw.problem, self.simulator.scenario
        if draw.emitters is not None:
            problem = _posed_for(estimator, problem)
        if isinstance(estimator, Chance):
            bounds = region_bounds(scenario.region, problem.frame, problem.dims)
            count = scenario.emitters.count if draw.emitters is None else None
            problem = evolve(problem, bounds=bounds, count=count or None)
        return attempt(estimator, problem, draw.members(), self.learning, draw.emitters is not None)

    def _one(self, draw: Draw) -> dict[str, Record]:
        bounds = position_bounds(draw)
        records = {}
        for label, estimator in self.methods.items():
            fixes, _, seconds, error = self.attempt(estimator, draw)
            outcome = evolve(self._judge(draw, fixes, bounds), seconds=seconds)
            records[label] = record_of(outcome, self.scorers, error) | {"bounds": bounds.tolist()}
        return records

    def _judge(self, draw: Draw, fixes: Fixes, bounds: Array) -> Outcome:
        scenario = self.simulator.scenario
        radii = _CRLB_RADII * np.sqrt(bounds)
        radii[np.isnan(radii)] = np.nanmax(radii, initial=0) or np.inf
        moving = draw.emitters is not None
        by_label = scenario.labelled and not moving
        labels = (np.arange(len(bounds)), fixes.group) if by_label else (None, None)
        outcome = pair_up(
            Points(draw.positions, draw.times, None, labels[0]),
            Points(fixes.position, fixes.origin + fixes.time, fixes.covariance, labels[1]),
            geodetic=scenario.geodetic,
            dims=draw.problem.dims,
            radius=scenario.scoring.radius or radii,
            seconds=scenario.scoring.seconds or (scenario.interval / 4 if moving else None),
        )
        if moving and "track" in fixes.extras:
            tracks = fixes.extras["track"].astype(np.int64)
            outcome = evolve(outcome, truth_emitters=draw.emitters, fix_tracks=tracks)
        return evolve(outcome, correct_rows=_correct_rows(draw, fixes))


def _posed_for(estimator: Estimator | None, problem: Problem) -> Problem:
    """Moving emitters, as a user of this method would hand them over."""
    if estimator is not None and estimator.abilities.tracks:
        return problem
    if problem.clock is not None:  # The count is of emitters, and each has many events.
        return evolve(problem, count=None)
    if estimator is None or not estimator.follows_motion():
        return problem if problem.labelled else evolve(problem, group=number_rows(problem.time))
    if problem.emitter is None:
        return problem
    origin = least_by(problem.emitter, problem.origin)
    time = problem.time + (problem.origin - origin)
    return evolve(problem, group=problem.emitter, origin=origin, time=time)


def _correct_rows(draw: Draw, fixes: Fixes) -> Array:
    """Which real rows went to their emitter's own fix, in the pairing that shares the most rows."""
    source, fix = draw.source[draw.source >= 0], fixes.assignment[draw.source >= 0]
    shared = np.zeros((len(draw.positions), len(fixes) + 1))
    np.add.at(shared, (source, fix), 1)
    emitters, own = linear_sum_assignment(shared[:, :-1], maximize=True)
    own_fix = np.full(len(draw.positions), -2)
    own_fix[emitters] = own
    return fix == own_fix[source]


def attempt(
    estimator: Estimator | None,
    problem: Problem,
    members: Array | None = None,
    learning: dict[str, Any] | None = None,
    every_step: bool = False,
) -> Attempt:
    """It works on its own copy of the problem."""

    def run() -> tuple[Fixes, Problem, float]:
        copy = evolve(problem.take(np.arange(len(problem))), bounds=problem.bounds.copy())
        began = time.perf_counter()
        if estimator:
            fixes, copy = _locate(estimator, copy, learning)
        else:
            fixes = _genie(copy, members, learning)
        return fixes, copy, time.perf_counter() - began

    try:
        if (job := repr((estimator, learning is None))) not in _warm:
            _warm.add(job)
            run()
        fixes, answered, seconds = run()
        fixes = fixes.take(np.isfinite(fixes.position).all(axis=1))
        every_step |= "track" in fixes.extras and problem.emitter is not None
        return Attempt(fixes if every_step else last_steps(fixes, problem), answered, seconds)
    except Exception as error:
        raise_interrupt_behind(error)
        return Attempt(Fixes.none(problem), problem, np.nan, f"{type(error).__name__}: {error}")


def last_steps(fixes: Fixes, problem: Problem) -> Fixes:
    """A filter may report every step of a labelled event. Only the last is judged."""
    return fixes.take(np.diff(fixes.group, append=-1) != 0) if problem.labelled else fixes


def record_of(outcome: Outcome, scorers: Sequence[Scorer], error: str | None = None) -> Record:
    samples = {
        s.name: np.asarray(s.samples(outcome), dtype=float).ravel().tolist() for s in scorers
    }
    return {"samples": samples, "distances": outcome.error_lengths.tolist(), "error": error}


def position_bounds(draw: Draw) -> Array:
    """Each emitter's CRLB on the squared error, given the sensors that heard it (section 3.1)."""
    problem = draw.problem
    if not len(problem) or not len(draw.positions):
        return np.full(len(draw.positions), np.nan)
    bound = cramer_rao(problem, draw.members(), problem.frame.coordinates(draw.positions))
    return np.einsum("nii->n", bound)


def _locate(
    estimator: Estimator, problem: Problem, learning: dict[str, Any] | None
) -> tuple[Fixes, Problem]:
    if learning is None:
        return estimator.locate(problem), problem
    run = solve_calibrated(problem, estimator, **learning)
    return run.fixes, run.problem


class _LeastSquares(Estimator):
    name = GENIE

    def solve(self, problem: Problem) -> Fixes:
        return make_fixes(problem, group_by(problem.group).padded())


def _genie(problem: Problem, members: Array | None, learning: dict[str, Any] | None) -> Fixes:
    """Maximum likelihood that is told the association, and nothing else (section 3.2)."""
    assert members is not None
    event, slot = np.nonzero(members >= 0)
    rows = members[event, slot]
    fixes, _ = _locate(
        _LeastSquares(), evolve(problem.take(rows), group=event, labelled=True), learning
    )
    groups = problem.group[members.max(axis=1)[fixes.group]]
    return Fixes.join(problem, [(rows, evolve(fixes, group=groups))])
