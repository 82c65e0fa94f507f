"""From detections to a problem, with the flags filled in."""

import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from geoloc_core.base.arrays import Array, absent, least_by, number_rows
from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.grouping import group_rows, with_labels, with_unmeasured_events
from geoloc_core.io.measurement_table import Detections
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.arrow_memory import shared_heap
from geoloc_core.models.problem_builder import build_problem

_ROWS_AT_ONCE = 65_536


@frozen
class Recording:
    """A problem, with what it takes to report on it in the user's own terms."""

    problem: Problem
    detections: Detections
    """Without the text of their numbers."""

    labels: pd.DataFrame
    """The window, event and emitter of each group, as far as they apply.

    Events without a measured value come last: they have no rows in the problem.
    """

    has_heights: bool
    """Whether the emitters' heights are estimated or known."""


@shared_heap()
def to_recording(
    detections: Detections,
    reading: ReadOptions,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    seed: int = 0,
    sigma_is_optional: bool = False,
    moving: bool = False,
) -> Recording:
    """`moving` makes an event of each of an emitter's times, where no arrival time does."""
    detections = with_labels(detections)
    sigma, known = fill_in(detections, reading, sigma_is_optional)
    group, labels = group_rows(detections, sigma, known, reading, moving)
    if (lacking := _lacking_heights(detections, reading, known, group)).any():
        because = "belong to events with no emitter_height; --emitter-height stands in for it"
        fewer = detections.leave_out(lacking, because)
        return to_recording(fewer, reading, region, pd, count, seed, sigma_is_optional, moving)
    if region is not None and detections.projection and len(region) >= 4:
        region = detections.projection.region(region)
    by = "event" if labels.columns.intersection(["event", "emitter"]).size else "window"
    knowledge = {by: group, "region": region, "pd": pd, "count": count, "seed": seed}
    if "emitter" in detections.labels:
        knowledge["emitter"] = detections.labels["emitter"][0]
    problem = to_problem(detections, reading, sigma, known, **knowledge)
    if "event" in detections.labels:
        labels = with_unmeasured_events(labels, detections)
        _note_repeated_rows(problem, detections)
    told = "emitter_height" in known and (reading.dims != 2 or reading.emitter_height is not None)
    problem, detections = _without_blanks(problem), _lean(detections, problem)
    return Recording(problem, detections, labels, problem.dims == 3 or told)


def _without_blanks(problem: Problem) -> Problem:
    """A long problem's columns that say nothing become read-only views, which take no memory."""
    if len(problem) > _ROWS_AT_ONCE and np.isnan(problem.time).all():
        problem = evolve(problem, time=absent(len(problem)))
    if len(problem) > _ROWS_AT_ONCE and problem.reference.max() < 0:
        problem = evolve(problem, reference=np.broadcast_to(np.int64(-1), len(problem)))
    return problem


def _lean(detections: Detections, problem: Problem) -> Detections:
    """The same detections in less memory: without numerals, and sharing the problem's columns."""
    labels = {
        key: (problem.group if np.array_equal(codes, problem.group) else codes, names)
        for key, (codes, names) in detections.labels.items()
    }
    return evolve(
        detections,
        table=detections.table.names_only(),
        original=detections.original.names_only(),
        geometry=detections.geometry | {"sensor": problem.sensor},
        labels=labels,
    )


def to_problem(
    detections: Detections,
    reading: ReadOptions,
    sigma: dict[str, Any],
    known: dict[str, Any],
    **more: Any,
) -> Problem:
    height = _emitter_height(known, reading)
    known = {name: value for name, value in known.items() if name != "emitter_height"}
    ignore_heights = reading.dims == 2 and reading.emitter_height is None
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
        **detections.details,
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
        if value is None and kind.name == "elevation":
            _rule_out_heights(detections)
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
        detections.note(
            f"{table.source}: the arrival times are too coarse for the stated sigma: they come in "
            f"steps of {detections.resolution:.2g} s. Export them with all their digits, as text "
            f"or {clock.name}_ns, or raise --sigma."
        )
    return sigma, known


def sigma_advice(detections: Detections, kind: Measurement) -> str:
    column = detections.column_of(kind)
    unit = kind.unit if column == kind.name else "nanoseconds"
    return f"Add --sigma {column}=VALUE, in {unit}, or a column sigma_{column}."


def _rule_out_heights(detections: Detections) -> None:
    """With nothing else to go by, a column `elevation` is as likely the ground's as an angle."""
    table = detections.table
    heading = table.headings["elevation"]
    if (
        not (heading.unit or heading.named)
        and np.isnan(detections.geometry["position"][:, 2]).all()
    ):
        raise InputError(
            f"{table.source}: {heading.text} could be the sensors' heights, or angles above the "
            f"horizon. For heights, give --column {shlex.quote(f'z={heading.text}')}. "
            "For angles, add --sigma elevation=VALUE, in degrees."
        )


def _emitter_height(known: dict[str, Any], reading: ReadOptions) -> Any:
    """`--dims` sets the column aside, but not the flag."""
    overruled = reading.emitter_height is None and reading.dims in (2, 3)
    return None if overruled else known.get("emitter_height")


def _lacking_heights(
    detections: Detections, reading: ReadOptions, known: dict[str, Any], group: Array
) -> Array:
    """The rows of the events that have no height, where others do. Notes those that have two."""
    height = _emitter_height(known, reading)
    if not isinstance(height, np.ndarray):
        return np.zeros(len(group), dtype=bool)
    least, table = least_by(group, height), detections.table
    if (higher := height > least).any() and not np.isnan(least).any():
        detections.note(
            f"{table.source}: {len(np.unique(group[higher]))} events or windows have more than one "
            f"emitter_height, the first on row {table.rows[higher][0]}. They differ by up to "
            f"{np.nanmax(height - least):.4g} m, and the least was used."
        )
    return np.isnan(least)


def _note_repeated_rows(problem: Problem, detections: Detections) -> None:
    parts = (problem.group, problem.sensor, problem.reference, problem.time, *problem.values.T)
    frame = pd.DataFrame(dict(enumerate([*parts, *problem.coordinates.T])), copy=False)
    hashes = np.empty(len(frame), np.uint64)
    for rows in (slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(frame), _ROWS_AT_ONCE)):
        hashes[rows] = pd.util.hash_pandas_object(frame.iloc[rows], index=False)
    hashes.sort()
    if repeats := np.count_nonzero(hashes[1:] == hashes[:-1]):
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
