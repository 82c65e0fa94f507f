"""Checks of an estimator."""

import pickle
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from attrs import evolve, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem
from geoloc_core.models.measurements import BUILT_IN
from geoloc_core.testing.runner import expect, instance_of, run_checks
from geoloc_core.testing.synthetic_problems import misses_by, stage


def check_estimator(
    estimator: Estimator | type[Estimator],
    measurements: Iterable[Measurement | type[Measurement]] = (),
    known: Mapping[str, float] | None = None,
    tolerance: float = 1.0,
    skip: Iterable[str] = (),
) -> None:
    """Check an estimator on noise-free problems of every kind that it says it handles.

    Args:
        measurements: Types to try besides the built-in ones.
        known: Values for their parameters that have no default.
        tolerance: The error to allow, in metres. The array is 1 km across.
        skip: The names of checks that do not apply.
    """
    subject = instance_of(estimator)
    checks = (
        shapes,
        noise_free_recovery,
        order_invariance,
        seeds,
        empty_input,
        no_mutation,
        abilities,
    )
    run_checks(
        subject,
        checks,
        _Bench(subject, (*map(instance_of, measurements), *BUILT_IN), known or {}, tolerance),
        skip=skip,
    )


@frozen
class _Bench:
    estimator: Estimator
    kinds: tuple[Measurement, ...]
    known: Mapping[str, float]
    tolerance: float

    def stages(self, **settings: Any) -> Iterator[Problem]:
        """One problem for each type that the estimator says it takes in these settings."""
        able = self.estimator.abilities
        settings = {"labelled": able.labelled, "dims": able.dims[0], **settings}
        count = settings.get("emitters", 1) if able.needs_count else None
        for kind in self.kinds:
            # Bearings alone give no height, and elevations alone nothing in the plane.
            blind = not kind.uses_height if settings["dims"] == 3 else kind.name == "elevation"
            problem = None if blind else stage(kind, known=self.known, count=count, **settings)
            if problem is not None and not able.objection(problem):
                yield problem

    def noisy(self) -> Problem:
        problem = next(self.stages(emitters=2))
        noise = np.random.default_rng(0).standard_normal(problem.values.shape)
        return evolve(problem, values=problem.values + noise * problem.sigmas / 2)

    def recovers(self, what: str, emitters: int = 1, **settings: Any) -> None:
        problems = list(self.stages(emitters=emitters, **settings))
        expect(problems, f"no measurement type is left to try {what} with; pass `measurements`")
        for problem in problems:
            found, case = (
                _located(self.estimator.locate(problem)),
                f"{what}, from {problem.measurements[0].name}",
            )
            error = misses_by(found, emitters, problem.dims).max()
            expect(error <= self.tolerance, f"{case}: an emitter was missed by {error:.3g} m")
            expect(len(found) == emitters, f"{case}: {len(found)} fixes for {emitters} emitters")


def shapes(estimator: Estimator, bench: _Bench) -> None:
    problem = bench.noisy()
    fixes = estimator.locate(problem)
    count, dims = len(fixes), problem.dims
    expected = {
        "position": (count, 3),
        "covariance": (count, dims, dims),
        "status": (count,),
        "time": (count,),
    }
    for name, shape in (
        expected | {"assignment": (len(problem),), "row_residuals": problem.values.shape}
    ).items():
        expect(getattr(fixes, name).shape == shape, f"{name} must have the shape {shape}")
    expect(
        set(fixes.status) <= {"ok", "ambiguous", "poor_fit", "failed"},
        f"unknown status in {set(fixes.status)}",
    )
    expect(
        (np.linalg.eigvalsh(fixes.covariance[fixes.status != "failed"]) > 0).all(),
        "a covariance is not positive definite",
    )
    expect(
        not problem.labelled or set(fixes.group) == {0, 1}, "every labelled event must get a row"
    )


def noise_free_recovery(estimator: Estimator, bench: _Bench) -> None:
    bench.recovers("one emitter")


def order_invariance(estimator: Estimator, bench: _Bench) -> None:
    problem = bench.noisy()
    shuffled = problem.take(np.random.default_rng(0).permutation(len(problem)))
    ours, theirs = (np.sort(_located(estimator.locate(p)), axis=0) for p in (problem, shuffled))
    expect(
        ours.shape == theirs.shape and np.allclose(ours, theirs, atol=0.01),
        "shuffling the rows changed the fixes",
    )


def seeds(estimator: Estimator, bench: _Bench) -> None:
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, second = (estimator.locate(bench.noisy()).position for _ in range(2))
    expect(np.array_equal(first, second, equal_nan=True), "two runs differ; draw from problem.seed")
    expect(before == pickle.dumps(np.random.get_state()), "it used NumPy's global generator")  # noqa: NPY002


def empty_input(estimator: Estimator, bench: _Bench) -> None:
    """No rows give no fixes, and one row gives none that claims to be good."""
    problem = bench.noisy()
    expect(len(estimator.locate(problem.take(np.arange(0)))) == 0, "no rows must give no fixes")
    expect(
        "ok" not in estimator.locate(problem.take(np.arange(1))).status, "one value gave an ok fix"
    )


def no_mutation(estimator: Estimator, bench: _Bench) -> None:
    problem, untouched, settings = bench.noisy(), bench.noisy(), repr(estimator)
    estimator.locate(problem)
    for name in ("values", "sigmas", "coordinates", "sensor", "group", "bounds"):
        expect(
            np.array_equal(getattr(problem, name), getattr(untouched, name)),
            f"it changed problem.{name}",
        )
    expect(
        np.array_equal(problem.sites.position, untouched.sites.position), "it changed problem.sites"
    )
    expect(repr(estimator) == settings, "it changed its own options")


def abilities(estimator: Estimator, bench: _Bench) -> None:
    able = estimator.abilities
    for dims in able.dims:
        bench.recovers(f"{dims}D", dims=dims)
    if able.labelled:
        bench.recovers("two labelled events", 2, labelled=True)
    if able.unlabelled:
        bench.recovers("two unlabelled emitters", 2, labelled=False)
    if able.misses:
        bench.recovers(
            "missed detections", 2, labelled=not able.unlabelled, unheard=(1, 14), pd=0.9
        )
    if able.clutter:
        bench.recovers("clutter", labelled=False, clutter=4)
    if "region" in estimator.uses():
        problem = next(bench.stages())
        narrowed = evolve(problem, bounds=np.maximum(problem.bounds, [500, 0, -np.inf]))
        expect(
            (_located(estimator.locate(narrowed))[:, 0] >= 500).all(),
            "a fix lies outside the region",
        )


def _located(fixes: Fixes) -> Array:
    return fixes.position[fixes.status != "failed"]
