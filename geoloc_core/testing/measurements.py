"""Checks of a measurement type."""

from collections.abc import Iterable, Mapping

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.frames import Ellipsoid
from geoloc_core.interfaces.measurement import Measurement, compiled_model_of
from geoloc_core.interfaces.sites import Sites
from geoloc_core.models.geodesics import surface_fields
from geoloc_core.numerics import footprint, linearise, make_fixes
from geoloc_core.numerics.global_search import closed_form_starts
from geoloc_core.testing.runner import expect, instance_of, run_checks
from geoloc_core.testing.synthetic_problems import PRECISION, misses_by, stage

Known = Mapping[str, float]


def check_measurement(
    measurement: Measurement | type[Measurement],
    known: Known | None = None,
    skip: Iterable[str] = (),
) -> None:
    """Check a type's shapes, Jacobian, compiled model, closed form and declarations.

    Args:
        known: Values for the type's parameters that have no default.
        skip: The names of checks that do not apply.
    """
    kind = instance_of(measurement)
    checks = (
        shapes,
        jacobian,
        compiled_model,
        no_mutation,
        empty_input,
        noise_free_recovery,
        closed_form,
        declarations,
    )
    run_checks(kind, checks, known or {}, skip=skip)


def shapes(kind: Measurement, known: Known) -> None:
    sites, emitters = _scene(kind, known)
    one_by_one = np.array(
        [[kind.predict(e, sites.take(np.array([s])))[0] for s in range(10)] for e in emitters]
    )
    for batch in (sites, sites.take(np.tile(np.arange(10), (len(emitters), 1)))):
        predicted, slopes = kind.predict(emitters, batch), kind.jacobian(emitters, batch)
        expect(
            predicted.shape == one_by_one.shape,
            f"predict gave {predicted.shape}, not {one_by_one.shape}",
        )
        expect(slopes.shape == (*one_by_one.shape, 3), f"jacobian gave the shape {slopes.shape}")
        expect(
            np.allclose(predicted, one_by_one, atol=0),
            "a batch differs from its members one by one",
        )


def jacobian(kind: Measurement, known: Known) -> None:
    sites, emitters = _scene(kind, known)
    numeric = Measurement.jacobian(kind, emitters, sites)
    error = np.abs(kind.jacobian(emitters, sites) - numeric).max(axis=-1)
    expect(
        (error <= 1e-4 * np.abs(numeric).max(axis=-1)).all(),
        "it differs from finite differences of predict",
    )


def compiled_model(kind: Measurement, known: Known) -> None:
    """Against `predict` and `jacobian`, wherever the type offers one."""
    problem, emitters = stage(kind, known=known, dims=3), _scene(kind, known)[1]
    frame, sites = Ellipsoid(52.0, 4.0), problem.sites
    # Axes as different as those of sensors a continent apart.
    tilted = frame.axes(3000 * problem.coordinates)
    conditions = {
        "in still air": sites,
        "in a wind": sites.replace(wind=np.tile([12.0, -7.0, 1.0], (len(problem), 1))),
        "on WGS84": sites.replace(axes=tilted, reference_axes=tilted[::-1]),
        "on surface paths": sites.replace(**surface_fields(frame)),
    }
    for condition, there in conditions.items():
        if compiled_model_of(kind, there) is None:
            continue
        predicted, slopes = linearise(problem, there, emitters[:, 0])
        expected, gradient = kind.predict(emitters, there), kind.jacobian(emitters, there)
        expect(
            np.abs(kind.residual(predicted[0], expected)).max() <= 1e-9 * np.abs(expected).max(),
            f"its value differs from predict {condition}",
        )
        error = np.abs(slopes[0].transpose(1, 2, 0) - gradient).max(axis=-1)
        expect(
            (error <= 1e-4 * np.abs(gradient).max(axis=-1)).all(),
            f"its gradient differs from jacobian {condition}",
        )


def no_mutation(kind: Measurement, known: Known) -> None:
    sites, emitters = _scene(kind, known)
    emitters = emitters.repeat(10, axis=1)
    before = emitters.copy(), sites.position.copy()
    kind.predict(emitters, sites)
    kind.jacobian(emitters, sites)
    expect(all(map(np.array_equal, before, (emitters, sites.position))), "it changed its arguments")


def empty_input(kind: Measurement, known: Known) -> None:
    sites, emitters = _scene(kind, known)
    expect(kind.predict(emitters[:0], sites).shape == (0, 10), "no emitters must give no values")


def noise_free_recovery(kind: Measurement, known: Known) -> None:
    """In 3D, or else in 2D: a type need not determine the height."""
    errors = []
    for dims in (3, 2):
        fixes = make_fixes(stage(kind, known=known, dims=dims), np.arange(10)[None])
        errors.append(misses_by(np.vstack([fixes.position, fixes.alternative]), 1, dims)[0])
    expect(min(errors) < PRECISION / 100, "ten exact values did not lead back to the emitter")


def closed_form(kind: Measurement, known: Known) -> None:
    for dims in (2, 3) if kind.uses_height else (2,):
        problem, members = stage(kind, known=known, dims=dims), np.arange(10)[None]
        starts = closed_form_starts(problem, members, footprint(problem, members))[0]
        expect(
            not len(starts) or misses_by(starts, 1, dims)[0] < PRECISION,
            f"no start is near the emitter in {dims}D",
        )


def declarations(kind: Measurement, known: Known) -> None:
    expect(isinstance(getattr(kind, "unit", None), str), "set `unit`")
    sites, emitters = _scene(kind, known)
    raised = kind.predict(emitters + np.array([0, 0, 50]), sites)
    ignores_height = np.allclose(raised, kind.predict(emitters, sites), atol=0)
    expect(ignores_height != kind.uses_height, f"set uses_height = {not ignores_height}")


def _scene(kind: Measurement, known: Known) -> tuple[Sites, Array]:
    emitters = np.random.default_rng(0).uniform(-500, 1500, (7, 1, 3))
    return stage(kind, known=known, dims=3).sites, emitters
