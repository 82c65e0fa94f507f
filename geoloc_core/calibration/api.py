"""`calibrate`: what beacons at known places reveal about each sensor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from attrs import evolve
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geoloc_core.base.arrays import MAD_TO_SIGMA, Array, number_rows
from geoloc_core.base.errors import InputError
from geoloc_core.calibration.clocks import ClockFit, fit_clocks
from geoloc_core.calibration.ping_matching import link_pings
from geoloc_core.calibration.result import Calibration, SensorCalibration
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.measurement_table import Detections, read_detections
from geoloc_core.io.point_table import PointTable, read_point_table
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.table import TableSource
from geoloc_core.io.to_problem import fill_in, to_problem

_LEAST_ROWS = 3
_LEAST_FOR_NOISE = 8
_OUTLIER_SIGMAS = 4
_SUSPICIOUS = 3


def calibrate(
    measurements: TableSource,
    sensors: TableSource | Array | None = None,
    *,
    beacons: TableSource,
    estimate_speed: bool = False,
    speed: float | str | None = None,
    sigma: Mapping[str, float] | None = None,
    carrier: float | None = None,
    known: Mapping[str, float] | None = None,
    dims: int | None = None,
    emitter_height: float | None = None,
    columns: Mapping[str, str] | None = None,
    crs: str | None = None,
    north: str = "true",
    encoding: str | None = None,
    decimal: str | None = None,
    wind: Sequence[float] | None = None,
    path: str = "straight",
    declination: float | None = None,
    unit: Mapping[str, str] | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    positions: str | None = None,
) -> Calibration:
    """Learn each sensor's clock, biases and noise. Other arguments are as for `locate`.

    Args:
        beacons: The positions of some `emitter`s or `event`s.
        estimate_speed: Refine the propagation speed too, starting from the one given.
    """
    settings = ReadOptions.among(locals())
    detections = read_detections(measurements, settings)
    notes, names = detections.notes, detections.sensor_names
    surveyed = read_point_table(
        beacons, "the beacon table", notes, detections.projection, detections.dialect
    )
    beacon = _beacon_of(detections, surveyed)
    detections, beacon = (
        detections.leave_out(beacon < 0, "are not from a beacon"),
        beacon[beacon >= 0],
    )
    solid = settings.dims != 2 and (
        np.isfinite(surveyed.positions[:, 2]).all() or settings.emitter_height is not None
    )
    places = surveyed.positions[beacon] * (1, 1, solid)
    places[:, 2] = np.nan_to_num(places[:, 2], nan=(settings.emitter_height or 0.0) * solid)
    flat = ReadOptions(
        dims=3 if solid and np.isfinite(detections.geometry["position"][:, 2]).any() else 2,
        wind=wind,
        path=path,
    )
    problem = to_problem(detections, flat, *fill_in(detections, settings))
    emitter = problem.frame.cartesian(problem.frame.coordinates(places[:, : problem.dims]))

    entries = {index: SensorCalibration() for index in np.unique(problem.sensor).tolist()}
    untied = {
        name: "which heard no beacon" for index, name in enumerate(names) if index not in entries
    }
    found: dict[str, Any] = {}
    plotted = []
    for column, kind in enumerate(problem.measurements):
        expected = kind.predict(emitter, problem.sites)
        if column == problem.clock:
            pings = _stated_pings(detections, beacon)
            rows, fit, reference = _learn_clocks(
                problem, expected, beacon, pings, estimate_speed, names, untied, notes
            )
            residuals = fit.residuals
            entries |= {i: evolve(entries[i], clock=clock) for i, clock in fit.clocks.items()}
            found["reference"] = names[reference]
            speeds = problem.sites["speed"] / fit.slowness
            found["speed"] = (
                float(np.median(speeds)) if estimate_speed or not np.ptp(speeds) else None
            )
        elif kind.differential or problem.free[column]:
            notes.append(f"{kind.name} is not calibrated: its bias is not one sensor's alone.")
            continue
        else:
            rows = np.flatnonzero(~np.isnan(problem.values[:, column]))
            errors = kind.residual(problem.values[rows, column], expected[rows])
            residuals = _learn_biases(kind, errors, problem.sensor[rows], entries)
        excess = MAD_TO_SIGMA * np.median(np.abs(residuals) / problem.sigmas[rows, column])
        if excess > _SUSPICIOUS:
            notes.append(
                f"The beacons' {kind.name} residuals are {excess:.0f} times "
                "the stated noise, so this "
                "calibration may be wrong. Check the beacons' and sensors' positions, and --speed."
            )
        _learn_noise(kind, residuals, problem.sensor[rows], entries)
        when = problem.time if problem.clock is None else problem.values[:, problem.clock]
        points = {
            "sensor": names[problem.sensor[rows]],
            "time": when[rows],
            "residual": residuals / kind.scale,
        }
        plotted.append(pd.DataFrame(points | {"type": f"{kind.name} ({kind.unit})"}))

    learned = {names[i]: entry for i, entry in entries.items() if entry.clock or entry.bias}
    untied |= {
        names[i]: "which heard too few beacon signals"
        for i in entries
        if names[i] not in learned | untied
    }
    if not learned or (estimate_speed and problem.clock is None):
        raise InputError(
            f"{detections.table.source}: there is nothing to learn that "
            "from. Clocks and speed take "
            f"arrival times, and biases at least {_LEAST_ROWS} values of a beacon at one sensor."
        )
    return Calibration(
        sensors=learned,
        origin=int(problem.origin[0]),
        untied=untied,
        notes=tuple(notes),
        residuals=pd.concat(plotted),
        **found,
    )


def _beacon_of(detections: Detections, surveyed: PointTable) -> Array:
    """Each row's place in the beacon table, or -1."""
    key = next(
        (k for k in ("event", "emitter") if k in surveyed.labels and k in detections.labels), None
    )
    if key is None:
        raise InputError(
            f"{surveyed.source} and {detections.table.source} both need an emitter "
            "column, or both an event column."
        )
    if surveyed.geodetic != detections.geodetic:
        raise InputError(
            f"{surveyed.source}: give the beacons in the same coordinates as the sensors."
        )
    keys = [k for k in ("window", key) if k in surveyed.labels and k in detections.labels]
    listed = pd.MultiIndex.from_arrays([surveyed.labels[k] for k in keys])
    if listed.has_duplicates:
        raise InputError(
            f"{surveyed.source}: lists the {key} "
            f"{listed[listed.duplicated()][0][-1]!r} twice. Remove one."
        )
    ours = [detections.table.names(k) for k in keys]
    beacon = listed.get_indexer(pd.MultiIndex.from_arrays(ours))
    if (beacon < 0).all():
        raise InputError(
            f"{surveyed.source}: none of its {key}s is in {detections.table.source}. "
            "Check the names."
        )
    return beacon


def _stated_pings(detections: Detections, beacon: Array) -> Array | None:
    labels = detections.labels
    if "event" not in labels or (labels["event"][0] < 0).any():
        return None
    return number_rows(beacon, *(labels[key][0] for key in ("window", "event") if key in labels))


def _learn_clocks(
    problem: Problem,
    travel: Array,
    beacon: Array,
    pings: Array | None,
    free_speed: bool,
    names: Array,
    untied: dict[str, str],
    notes: list[str],
) -> tuple[Array, ClockFit, int]:
    rows = np.flatnonzero(~np.isnan(problem.values[:, problem.clock]))
    readings, sigmas = problem.values[rows, problem.clock], problem.sigmas[rows, problem.clock]
    sensor, travel = problem.sensor[rows], travel[rows]
    if pings is None:
        tolerance = 10 * sigmas.max() + 0.1 * travel.max()  # The speed may be a tenth off.
        ping, reference, uncertain = link_pings(readings - travel, sensor, beacon[rows], tolerance)
        if uncertain:
            notes.append(
                "The beacons ping so regularly that the offsets of "
                f"{', '.join(names[uncertain])} could "
                "be wrong by whole intervals. The smallest that fits was taken."
            )
    else:
        ping, reference = pings[rows], int(np.bincount(sensor).argmax())
    usable = (ping >= 0) & (np.bincount(ping + 1)[ping + 1] > 1)
    graph = sparse.coo_array(
        (usable * 1, (sensor, len(names) + ping.clip(0))), shape=(len(names) + ping.max() + 1,) * 2
    ).tocsr()
    graph.eliminate_zeros()
    component = connected_components(graph, directed=False)[1]
    usable &= component[sensor] == component[reference]
    if not usable.any():
        raise InputError(
            "No two sensors could be shown to have heard the same pings. "
            "Check the beacons and --speed."
        )
    for index in np.setdiff1d(sensor, sensor[usable]).tolist():
        untied[names[index]] = "whose beacon arrivals match no pings that the other sensors heard"
    fit = fit_clocks(
        readings[usable],
        travel[usable],
        sigmas[usable],
        sensor[usable],
        ping[usable],
        reference,
        free_speed,
    )
    # Each ping's own time takes up one of its arrivals' degrees of freedom.
    fellows = np.bincount(ping[usable])[ping[usable]]
    return (
        rows[usable],
        fit._replace(residuals=fit.residuals * np.sqrt(fellows / (fellows - 1))),
        reference,
    )


def _learn_biases(
    kind: Measurement, errors: Array, sensor: Array, entries: dict[int, SensorCalibration]
) -> Array:
    """Record each sensor's robust mean error, and return what is left."""
    residuals = errors.copy()
    for index in np.flatnonzero(np.bincount(sensor) >= _LEAST_ROWS).tolist():
        own = errors[sensor == index]
        turn = 2 * np.pi / kind.period if kind.period else 0
        bias = np.angle(np.exp(1j * turn * own).sum()) / turn if turn else 0.0
        bias += np.median(kind.residual(own, np.asarray(bias)))
        bias += _inliers(kind.residual(own, bias)).mean()
        entries[index].bias[kind.name] = float(bias / kind.scale)
        residuals[sensor == index] = kind.residual(own, bias) * np.sqrt(len(own) / (len(own) - 1))
    return residuals


def _learn_noise(
    kind: Measurement, residuals: Array, sensor: Array, entries: dict[int, SensorCalibration]
) -> None:
    """A sensor with too few values to judge gets the noise of all together."""
    for index in np.unique(sensor).tolist():
        own = residuals[sensor == index]
        noise = np.sqrt(np.mean(_inliers(own if len(own) >= _LEAST_FOR_NOISE else residuals) ** 2))
        if noise > 0 and len(residuals) >= _LEAST_FOR_NOISE:
            entries[index].sigma[kind.name] = float(noise / kind.scale)


def _inliers(residuals: Array) -> Array:
    return residuals[
        np.abs(residuals) <= _OUTLIER_SIGMAS * MAD_TO_SIGMA * np.median(np.abs(residuals))
    ]
