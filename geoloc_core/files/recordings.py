"""From detections to a problem: filling in the flags, and grouping rows into events or windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from geoloc_core.arrays import Array, least_by, number_rows
from geoloc_core.building import build_problem
from geoloc_core.errors import InputError
from geoloc_core.files.detections import Detections, Reading, flag_values
from geoloc_core.frames import frame_for
from geoloc_core.instants import Instants
from geoloc_core.problem import Problem, arrival_span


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


def pose(
    detections: Detections,
    reading: Reading,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    seed: int = 0,
) -> Recording:
    detections = _with_labels(detections)
    sigma, known = fill_in(detections, reading)
    group, labels = _groups(detections, sigma, known)
    if region is not None and detections.projection and len(region) >= 4:
        region = detections.projection.region(region)
    by = "event" if labels.columns.intersection(["event", "emitter"]).size else "window"
    knowledge = {by: group, "region": region, "pd": pd, "count": count, "seed": seed}
    problem = to_problem(detections, reading, sigma, known, **knowledge)
    if "event" in detections.labels:
        labels = _with_unmeasured_events(labels, detections)
        _note_repeated_rows(problem, detections)
    told = "emitter_height" in known and (reading.dims != 2 or reading.emitter_height is not None)
    return Recording(problem, detections, labels, problem.dims == 3 or told)


def to_problem(
    detections: Detections,
    reading: Reading,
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
        **_geometry(detections, ignore_heights, height is not None),
        **more,
    )
    return evolve(problem, listed_sensors=detections.listed_sensors)


def fill_in(detections: Detections, reading: Reading) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each row's sigmas and known numbers: its own, or else the flag's."""
    flag_sigma, flag_known = flag_values(reading)
    table, sigma, known = detections.table, {}, {}
    for name, own in detections.known.items():
        if (value := _or_else(own, flag_known.get(name))) is not None:
            known[name] = value
    for kind in detections.kinds:
        absent = ~detections.measured(kind.name)
        column = "toa_ns" if kind.name == "toa" and "toa" not in table else kind.name
        value = _or_else(detections.sigma[kind.name], flag_sigma.get(kind.name))
        unit = "nanoseconds" if column == "toa_ns" else kind.unit
        cure = f"Add --sigma {column}=VALUE, in {unit}, or a column sigma_{column}."
        if value is None:
            raise InputError(f"{table.source}: the noise of {column} is not given. {cure}")
        table.require(absent | ~np.isnan(value), f"sigma_{column}", f"is empty. {cure}")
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
    if "toa" in sigma and detections.resolution / np.sqrt(12) > np.nanmin(sigma["toa"]):
        detections.notes.append(
            f"{table.source}: the arrival times are too coarse for the stated sigma: they come in "
            f"steps of {detections.resolution:.2g} s. Export them with all their digits, as text "
            "or toa_ns, or raise --sigma."
        )
    return sigma, known


def cut_at_gaps(streams: Array, arrivals: Instants, span: float, single: bool) -> Array:
    """Number the bursts: runs of one stream's arrivals with no silence longer than `span`.

    If each is a `single` event it cannot last longer either, and is cut at its longest silences.
    """
    times = arrivals.since(arrivals.whole.min())
    order = np.lexsort((times, streams))
    times, silences = times[order], np.diff(times[order])
    fresh = np.append(True, (np.diff(streams[order]) != 0) | (silences > span))
    first = np.flatnonzero(fresh)
    runs = np.column_stack([first, np.append(first[1:], len(times)) - 1])
    long = runs[times[runs[:, 1]] - times[runs[:, 0]] > span].tolist() if single else []
    while long:
        start, last = long.pop()
        if times[last] - times[start] > span:
            cut = start + int(silences[start:last].argmax()) + 1
            fresh[cut] = True
            long += [[start, cut - 1], [cut, last]]
    bursts = np.empty(len(order), dtype=np.int64)
    bursts[order] = np.cumsum(fresh) - 1
    return bursts


def _with_unmeasured_events(labels: pd.DataFrame, detections: Detections) -> pd.DataFrame:
    table = detections.original
    if len(table) == len(detections.table):
        return labels
    every = pd.DataFrame({key: table.names(key) for key in labels}, dtype=str)
    both = pd.concat([labels, every[every["event"] != ""]], ignore_index=True)
    return both.drop_duplicates([key for key in labels if key != "emitter"], ignore_index=True)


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


def _with_labels(detections: Detections) -> Detections:
    """Drop label columns that are empty throughout, and rows that lack the label that counts."""
    labels = {key: label for key, label in detections.labels.items() if len(label[1])}
    detections = evolve(detections, labels=labels)
    if "window" in labels:
        detections.table.require(labels["window"][0] >= 0, "window", "is empty. Fill it in.")
    key = next((key for key in ("event", "emitter") if key in labels), None)
    return detections.leave_out(labels[key][0] < 0, f"have no {key}") if key else detections


def _groups(
    detections: Detections, sigma: dict[str, Any], known: dict[str, Any]
) -> tuple[Array, pd.DataFrame]:
    labels = detections.labels
    keys = [key for key in labels if key != "emitter" or "event" not in labels]
    group = number_rows(np.zeros(len(detections.table)), *(labels[key][0] for key in keys))
    timed = "toa" in detections.values and detections.measured("toa").all()
    if timed and "event" not in labels and ("emitter" in labels or "window" not in labels):
        span = arrival_span(_sensor_points(detections), known["speed"], sigma["toa"])
        group = cut_at_gaps(group, detections.values["toa"], span, "emitter" in labels)
    elif "emitter" in keys:
        detections.notes.append(
            "Without an arrival time on every row, all the rows of one emitter are one event. "
            "If it moves, add an event or window column."
        )
    first = np.unique(group, return_index=True)[1]
    if "event" in labels and "emitter" in labels:
        emitters = np.where(labels["emitter"][0] < 0, np.nan, labels["emitter"][0])
        complaint = "differs from another row of this event. Correct one, or relabel the event."
        detections.table.require(~(emitters > least_by(group, emitters)), "emitter", complaint)
    columns = {key: np.append(names, "")[codes[first]] for key, (codes, names) in labels.items()}
    frame = pd.DataFrame(columns, index=range(len(first)), dtype=str)
    if "emitter" in keys:
        bursts = frame.groupby("emitter").cumcount() + 1
        frame.insert(len(keys) - 1, "event", frame["emitter"] + "/" + bursts.astype(str))
    return group, frame


def _sensor_points(detections: Detections) -> Array:
    positions = np.nan_to_num(detections.geometry["position"])
    frame = frame_for(positions, detections.geodetic)
    return frame.cartesian(frame.coordinates(positions))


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
