"""Small noise-free problems whose answers are known."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem
from geoloc_core.models.problem_builder import build_problem

EMITTERS = np.array([[420.0, 310.0, 180.0], [700.0, 650.0, 120.0]])
REGION = (0, 0, 1000, 1000, 0, 400)
PRECISION = 1.0
"""Metres: the sigmas are set so that a typical value is this good."""

_SENSORS = 10
_USUAL = {"speed": 343.0, "carrier": 1000.0}


def stage(
    kind: Measurement,
    *,
    known: Mapping[str, float],
    dims: int = 2,
    emitters: int = 1,
    labelled: bool = True,
    unheard: Sequence[int] = (),
    clutter: int = 0,
    **knowledge: Any,
) -> Problem:
    """Ten sensors around the first of `EMITTERS`, less the `unheard` rows, plus false rows."""
    rng = np.random.default_rng(3)
    angles = np.arange(_SENSORS + 1) * 2.399963
    radii = np.linspace(620, 200, _SENSORS + 1)
    sensors = np.column_stack(
        [
            500 + radii * np.cos(angles),
            500 + radii * np.sin(angles),
            rng.uniform(0, 500, len(radii)),
        ]
    )
    velocities = rng.uniform(-20, 20, (len(radii), 3))
    source = np.append(np.arange(emitters).repeat(_SENSORS), np.full(clutter, -1))
    kept = np.delete(np.arange(len(source)), unheard)
    source, sensor = source[kept], kept % _SENSORS
    places = np.where(source[:, None] < 0, rng.uniform(0, 1000, (len(source), 3)), EMITTERS[source])
    problem = build_problem(
        {kind.name: np.zeros(len(source))},
        sigma={kind.name: 1.0},
        sensors=sensors[:, :dims],
        sensor=sensor,
        velocity=velocities[sensor],
        reference=np.full(len(source), _SENSORS),
        reference_velocity=velocities[np.full(len(source), _SENSORS)],
        event=source if labelled else None,
        known={name: value for name, value in _USUAL.items() if name in kind.parameters}
        | dict(known),
        dims=dims,
        region=REGION,
        measurements=[kind],
        **knowledge,
    )
    places = places * (1, 1, dims == 3)
    slope = np.median(np.linalg.norm(kind.jacobian(places, problem.sites), axis=-1))
    offsets = (
        problem.free[0]
        * slope
        * np.where(source < 0, rng.uniform(0, 1000, len(source)), 100.0 + 170 * source)
    )
    values = kind.predict(places, problem.sites) + offsets
    sigmas = np.full((len(source), 1), slope * PRECISION)
    return evolve(problem, values=values[:, None].copy(), sigmas=sigmas, listed_sensors=0)


def misses_by(positions: Array, emitters: int, dims: int) -> Array:
    """For each emitter, the distance to the nearest of the positions."""
    apart = np.linalg.norm(EMITTERS[:emitters, None, :dims] - positions[:, :dims], axis=-1)
    return np.nan_to_num(apart, nan=np.inf).min(axis=1, initial=np.inf)
