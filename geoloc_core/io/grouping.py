"""Which rows belong together: by their labels, or by the silences between them."""

from typing import Any

import numpy as np
import pandas as pd
from attrs import evolve

from geoloc_core.base.arrays import Array, least_by, length, number_rows
from geoloc_core.base.frames import frame_for
from geoloc_core.base.timestamps import Instants
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import arrival_span
from geoloc_core.interfaces.sites import Sites
from geoloc_core.io.measurement_table import Detections
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.models.geodesics import MEAN_RADIUS


def with_labels(detections: Detections) -> Detections:
    """Drop label columns that are empty throughout, and rows that lack the label that counts."""
    labels = {key: label for key, label in detections.labels.items() if len(label[1])}
    detections = evolve(detections, labels=labels)
    if "window" in labels:
        detections.table.require(labels["window"][0] >= 0, "window", "is empty. Fill it in.")
    key = next((key for key in ("event", "emitter") if key in labels), None)
    return detections.leave_out(labels[key][0] < 0, f"have no {key}") if key else detections


def group_rows(
    detections: Detections,
    sigma: dict[str, Any],
    known: dict[str, Any],
    reading: ReadOptions,
    moving: bool = False,
) -> tuple[Array, pd.DataFrame]:
    """Each row's event or window, and the labels of each of those."""
    labels = detections.labels
    keys = [key for key in labels if key != "emitter" or "event" not in labels]
    group = number_rows(np.zeros(len(detections.table)), *(labels[key][0] for key in keys))
    clock = detections.arrival_kind
    bursty = "event" not in labels and ("emitter" in labels or "window" not in labels)
    if bursty and clock and detections.measured(clock.name).all():
        span = _longest_event(detections, clock, known, sigma[clock.name], reading)
        group = _cut_at_gaps(group, detections.values[clock.name], span, "emitter" in labels)
    elif "emitter" in keys and moving and detections.time.known.any():
        group = number_rows(group, detections.time.whole, detections.time.fraction)
    elif "emitter" in keys:
        detections.note(
            "Without an arrival time on every row, all the rows of one emitter are one event. "
            "If it moves, add an event or window column, or use a method that tracks."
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


def with_unmeasured_events(labels: pd.DataFrame, detections: Detections) -> pd.DataFrame:
    table = detections.original
    if len(table) == len(detections.table):
        return labels
    every = pd.DataFrame({key: table.names(key) for key in labels}, dtype=str)
    both = pd.concat([labels, every[every["event"] != ""]], ignore_index=True)
    return both.drop_duplicates([key for key in labels if key != "emitter"], ignore_index=True)


def _cut_at_gaps(streams: Array, arrivals: Instants, span: float, single: bool) -> Array:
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


def _longest_event(
    detections: Detections,
    clock: Measurement,
    known: dict[str, Any],
    sigma: Any,
    reading: ReadOptions,
) -> float:
    positions = np.nan_to_num(detections.geometry["position"])
    frame = frame_for(positions, detections.geodetic)
    points = frame.cartesian(frame.coordinates(positions))
    sites = Sites.of(position=points, **{name: known[name] for name in clock.parameters})
    span = arrival_span(clock, sites, sigma)
    if reading.path == "surface":
        # arc = chord · α / sin α, where α is half the angle at the Earth's centre.
        half_angle = np.arcsin(np.minimum(length(np.ptp(points, axis=0)) / (2 * MEAN_RADIUS), 1))
        span /= float(np.sinc(half_angle / np.pi))
    if reading.wind is not None and "speed" in sites and np.shape(reading.wind) == (2,):
        headwind = reading.wind[0] / np.nanmin(sites["speed"])
        span /= 1 - headwind if 0 < headwind < 1 else 1
    return span
