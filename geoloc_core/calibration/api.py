"""`calibrate`: what beacons at known places reveal about each sensor."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from attrs import evolve

from geoloc_core.base.arrays import Array, number_rows
from geoloc_core.base.errors import InputError, first_few
from geoloc_core.calibration.clock import Clock
from geoloc_core.calibration.from_beacons.findings import findings, misplaced
from geoloc_core.calibration.from_beacons.fitting import BeaconFit
from geoloc_core.calibration.from_beacons.pings import pings_of
from geoloc_core.calibration.from_beacons.places import Beacons
from geoloc_core.calibration.from_beacons.summary import Summary
from geoloc_core.calibration.from_events.scales import Scales
from geoloc_core.calibration.from_events.storage import one_speed
from geoloc_core.calibration.result import Calibration
from geoloc_core.calibration.sensor_entry import SensorCalibration
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.measurement_table import Detections, read_detections
from geoloc_core.io.point_table import PointTable, read_point_table
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.table import TableSource
from geoloc_core.io.to_problem import fill_in, to_problem

_LEAST_ROWS = 3
# Of a type's span across the array: where the noise starts from, if it is not given.
_FIRST_SIGMA = 1e-4
_MOST_SPEED_ERROR = 0.02
# So many clocks, and this share of all, must agree before the rest are presumed to.
_LEAST_AGREEING, _AGREEING_SHARE = 5, 0.9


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
    """Learn each sensor's clock, place, biases and noise. The other arguments are `locate`'s.

    Args:
        beacons: The positions of some `emitter`s or `event`s; and perhaps each one's
            `sigma_position`, and each event's `time`.
        estimate_speed: Refine the propagation speed too, starting from the one given.
    """
    settings = ReadOptions.among(locals())
    detections = read_detections(measurements, settings)
    notes, names = detections.notes, detections.sensor_names
    reading = detections.projection, detections.dialect
    surveyed = read_point_table(beacons, "the beacon table", notes, *reading, with_sigmas=True)
    beacon, key = _beacon_of(detections, surveyed)
    detections = detections.leave_out(beacon < 0, "are not from a beacon")
    beacon = beacon[beacon >= 0]
    problem, points = _pose(detections, surveyed, settings)
    clock, event = detections.arrival_kind, _stated_pings(detections, beacon)
    is_enough = len(problem) >= (2 if clock else _LEAST_ROWS)
    if not is_enough or (estimate_speed and "speed" not in problem.sites):
        raise _nothing_to_learn(detections)

    # Evenly spaced rows could all be one sensor's.
    scales = Scales.of(problem.take(np.random.default_rng(0).permutation(len(problem))))
    unstated = [kind.name in problem.unstated for kind in problem.measurements]
    first_sigmas = np.where(unstated, _FIRST_SIGMA * scales.spans(problem), 1.0)
    problem = evolve(problem, sigmas=problem.sigmas * first_sigmas)
    assert surveyed.sigmas is not None
    times = surveyed.times.instants
    known_places = Beacons(surveyed.labels[key], points, surveyed.sigmas, times, key == "emitter")
    arrivals = detections.values[clock.name].since(problem.origin) if clock else None
    pings = pings_of(problem, known_places, beacon, event, arrivals)
    if pings.aliased:
        notes.append(
            f"The beacons ping so regularly that the offsets of {', '.join(names[pings.aliased])} "
            "could be wrong by whole intervals. The smallest that fits was taken."
        )
    fit = BeaconFit(pings, known_places, scales, estimate_speed)
    fit.fit()
    summary = Summary(fit)
    if not (entries := summary.entries()):
        raise _nothing_to_learn(detections)
    notes += findings(summary, entries, names, detections.scale)

    untied = _untied(fit, entries, problem, event, names, notes)
    reference = fit.clocks.reference if fit.clocks else None
    speed, is_uniform = _speed(summary, estimate_speed), one_speed(problem) is not None
    return Calibration(
        sensors={names[index]: entries[index] for index in sorted(entries)},
        origin=int(problem.origin[0]),
        reference=None if reference is None else names[reference],
        speed=speed,
        speed_factor=1.0 if estimate_speed and is_uniform else summary.speed_factor,
        most_doubt=summary.most_doubt,
        untied=untied,
        notes=tuple(notes),
        misplaced=tuple(names[fit.terms.stations.sensor[misplaced(summary)]]),
        uncertainty=summary.uncertainty(names),
        residuals=summary.residuals(names),
    )


def _pose(
    detections: Detections, surveyed: PointTable, settings: ReadOptions
) -> tuple[Problem, Array]:
    """The beacons' rows as one window, and the beacons in its search coordinates."""
    height = settings.emitter_height
    solid = np.isfinite(surveyed.positions[:, 2]).all() or height is not None
    solid &= settings.dims != 2 and settings.path != "surface"
    # As in `locate`, a known height stands above sensors that have none.
    solid &= (
        np.isfinite(detections.geometry["position"][:, 2]).any()
        or np.isfinite(detections.known["emitter_height"]).any()
        or height is not None
    )
    places = surveyed.positions.copy()
    places[:, 2] = np.nan_to_num(places[:, 2], nan=height or 0.0)
    flat = ReadOptions(dims=3 if solid else 2, wind=settings.wind, path=settings.path)
    problem = to_problem(detections, flat, *fill_in(detections, settings, sigma_is_optional=True))
    return problem, problem.frame.coordinates(places[:, : problem.dims])


def _nothing_to_learn(detections: Detections) -> InputError:
    return InputError(
        f"{detections.table.source}: there is nothing to learn that from. The speed takes travel "
        f"times, and biases at least {_LEAST_ROWS} values of a beacon, from sensors with names."
    )


def _speed(summary: Summary, is_estimated: bool) -> float | None:
    problem = summary.fit.problem
    if not is_estimated:
        return one_speed(problem)
    own = summary.fit.terms.slices["speed"].start
    if not summary.posterior.covariance[own, own] < _MOST_SPEED_ERROR**2:
        raise InputError(
            "The beacons cannot tell the speed from the clock offsets. "
            "That takes two or more beacons well apart; or leave out --estimate-speed."
        )
    stated = one_speed(problem)
    return None if stated is None else stated * summary.speed_factor


def _untied(
    fit: BeaconFit,
    entries: dict[int, SensorCalibration],
    problem: Problem,
    event: Array | None,
    names: Array,
    notes: list[str],
) -> dict[str, str]:
    """Each with its reason. Those that can be presumed to keep time are added to `entries`."""
    timed = problem.clock is not None
    arrived = set(problem.sensor[~np.isnan(problem.values[:, problem.clock])]) if timed else set()
    lacking = [
        i for i in range(len(names)) if i not in entries or (i in arrived and not entries[i].clock)
    ]
    # A ping that one sensor alone heard says nothing of its clock.
    telling = np.bincount(event)[event] > 1 if event is not None and timed else slice(None)
    deaf = sorted(set(lacking) - set(problem.sensor[telling]) - set(problem.reference))
    if deaf and (presumed := _presumed_clock(fit, entries)):
        entries |= {i: evolve(entries.get(i, SensorCalibration()), clock=presumed) for i in deaf}
        lacking = [index for index in lacking if index not in deaf]
        listed = first_few(names[deaf])
        notes.append(f"The clocks agree, so those that heard no beacon ({listed}) are kept too.")
    unmatched = "whose beacon signals match none that the other sensors heard"
    heard = set(problem.sensor)
    return {names[i]: unmatched if i in heard else "which heard no beacon" for i in lacking}


def _presumed_clock(fit: BeaconFit, entries: dict[int, SensorCalibration]) -> Clock | None:
    """For a sensor that heard no beacon, if the array is plainly synchronised by other means."""
    clocks = fit.clocks
    if not clocks or clocks.agrees.sum() < max(_LEAST_AGREEING, _AGREEING_SHARE * len(clocks)):
        return None
    tied = [
        clock for s in clocks.sensors[clocks.agrees] if s in entries and (clock := entries[s].clock)
    ]
    errors = np.array([clock.errors for clock in tied])
    doubt = np.sqrt(errors.var() * (len(tied) + 1) / (len(tied) - 3))
    return Clock(readings=(0.0,), errors=(float(errors.mean()),), doubts=(float(doubt),))


def _beacon_of(detections: Detections, surveyed: PointTable) -> tuple[Array, str]:
    """Each row's place in the beacon table, or -1; and the column that says so."""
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
    return beacon, key


def _stated_pings(detections: Detections, beacon: Array) -> Array | None:
    labels = detections.labels
    if "event" not in labels or (labels["event"][0] < 0).any():
        return None
    return number_rows(beacon, *(labels[key][0] for key in ("window", "event") if key in labels))
