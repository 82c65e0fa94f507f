"""From detections to a problem, with the flags filled in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from geoloc_core.base.arrays import Array, least_by, number_rows
from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.grouping import group_rows, with_labels, with_unmeasured_events
from geoloc_core.io.measurement_table import Detections
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.models.problem_builder import build_problem


@frozen
class Recording:
    """A problem, with what it takes to report on it in the user's own terms."""

    problem: Problem
    detections: Detections
    labels: pd.DataFrame
    """The window, event and emitter of each group, as far as they apply.

    Events without a measured value come last: they have no rows in the problem.
    """

    has_heights: bool
    """Whether the emitters' heights are estimated or known."""


def to_recording(
    detections: Detections,
    reading: ReadOptions,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    seed: int = 0,
    sigma_is_optional: bool = False,
) -> Recording:
    detections = with_labels(detections)
    sigma, known = fill_in(detections, reading, sigma_is_optional)
    group, labels = group_rows(detections, sigma, known)
    if region is not None and detections.projection and len(region) >= 4:
        region = detections.projection.region(region)
    by = "event" if labels.columns.intersection(["event", "emitter"]).size else "window"
    knowledge = {by: group, "region": region, "pd": pd, "count": count, "seed": seed}
    problem = to_problem(detections, reading, sigma, known, **knowledge)
    if "event" in detections.labels:
        labels = with_unmeasured_events(labels, detections)
        _note_repeated_rows(problem, detections)
    told = "emitter_height" in known and (reading.dims != 2 or reading.emitter_height is not None)
    return Recording(problem, detections, labels, problem.dims == 3 or told)


def to_problem(
    detections: Detections,
    reading: ReadOptions,
    sigma: dict[str, Any],
    known: dict[str, Any],
    **more: Any,
) -> Problem:
    known = dict(known)
    height = known.pop("emitter_height", None)
    ignore_heights = reading.dims == 2 and reading.emitter_height is None
    if reading.emitter_height is None and (ignore_heights or reading.dims == 3):
        height = None
    if isinstance(height, np.ndarray):
        group = number_rows(more.get("event", more.get("window", np.zeros(len(height)))))
        complaint = "is empty. Fill it in, or give --emitter-height for such rows."
        detections.table.require(~np.isnan(least_by(group, height)), "emitter_height", complaint)
    problem = build_problem(
        detections.values,
        sigma=sigma,
        time=detections.time,
        known=known,
        geodetic=detections.geodetic,
        dims=reading.dims,
        emitter_height=height,
        measurements=detections.kinds,
        wind=reading.wind,
        side=reading.side,
        path=reading.path,
        **_geometry(detections, ignore_heights, height is not None),
        **more,
    )
    return evolve(problem, listed_sensors=detections.listed_sensors)


def fill_in(
    detections: Detections, reading: ReadOptions, sigma_is_optional: bool = False
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each row's sigmas and known numbers: its own, or else the flag's. A sigma may be None."""
    flag_known = reading.known_values()
    table, sigma, known = detections.table, {}, {}
    for name, own in detections.known.items():
        if (value := _or_else(own, flag_known.get(name))) is not None:
            known[name] = value
    for kind in detections.kinds:
        absent = ~detections.measured(kind.name)
        column = detections.column_of(kind)
        value = _or_else(detections.sigma[kind.name], reading.sigma_of(kind))
        cure = sigma_advice(detections, kind)
        if value is not None:
            table.require(absent | ~np.isnan(value), f"sigma_{column}", f"is empty. {cure}")
        elif not sigma_is_optional:
            raise InputError(f"{table.source}: the noise of {column} is not given. {cure}")
        sigma[kind.name] = value
        for name, default in kind.parameters.items():
            flag = f"--{name} VALUE" if name in ("speed", "carrier") else f"--known {name}=VALUE"
            known[name] = _or_else(np.asarray(known.get(name, np.nan)), default)
            if known[name] is None:
                raise InputError(
                    f"{table.source}: {column} needs the {name}, which is never guessed. "
                    f"Add {flag}, or a column {name}."
                )
            table.require(
                absent | ~np.isnan(known[name]), name, f"is empty. Fill it in, or add {flag}."
            )
    clock = detections.arrival_kind
    stated = sigma[clock.name] if clock else None
    if clock and stated is not None and detections.resolution / np.sqrt(12) > np.nanmin(stated):
        detections.notes.append(
            f"{table.source}: the arrival times are too coarse for the stated sigma: they come in "
            f"steps of {detections.resolution:.2g} s. Export them with all their digits, as text "
            f"or {clock.name}_ns, or raise --sigma."
        )
    return sigma, known


def sigma_advice(detections: Detections, kind: Measurement) -> str:
    column = detections.column_of(kind)
    unit = kind.unit if column == kind.name else "nanoseconds"
    return f"Add --sigma {column}=VALUE, in {unit}, or a column sigma_{column}."


def _note_repeated_rows(problem: Problem, detections: Detections) -> None:
    parts = (problem.group, problem.sensor, problem.reference, problem.time, *problem.values.T)
    frame = pd.DataFrame(dict(enumerate([*parts, *problem.coordinates.T])), copy=False)
    if repeats := pd.util.hash_pandas_object(frame, index=False).duplicated().sum():
        detections.notes.append(
            f"{detections.table.source}: {repeats} rows repeat another exactly. They count as "
            "fresh measurements, so remove them if they are copies."
        )


def _or_else(own: Array, fallback: float | None) -> Any:
    missing = np.isnan(own)
    if missing.all():
        return fallback
    return own if fallback is None else np.where(missing, fallback, own)


def _geometry(detections: Detections, ignore_heights: bool, height_known: bool) -> dict[str, Any]:
    geometry, table = dict(detections.geometry), detections.table
    names = [name for name in ("position", "reference_position") if name in geometry]
    if ignore_heights or all(np.isnan(geometry[name][:, 2]).all() for name in names):
        geometry |= {name: geometry[name][:, :2] for name in names}
        if height_known and detections.geodetic:
            detections.notes.append("The sensors have no heights, and were put at height 0.")
    else:
        for name in names:
            whole = ~np.isnan(geometry[name][:, 2]) | np.isnan(geometry[name][:, 0])
            column = "sensor" if name == "position" else "reference"
            cure = "Fill in its height, here or in the sensor table, or give --dims 2."
            table.require(whole, column, f"has no height, but other sensors do. {cure}")
    moving = [geometry[name] for name in ("velocity", "reference_velocity") if name in geometry]
    for kind in detections.kinds:
        if kind.uses_velocity and all(np.isnan(velocity).all() for velocity in moving):
            raise InputError(
                f"{table.source}: {kind.name} needs the sensors' velocities. "
                "Add the columns vx, vy (and reference_vx, reference_vy), or give tracks."
            )
    return geometry
