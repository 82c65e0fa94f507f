"""The beacons' rows as events, each with the place that it came from."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from attrs import evolve
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from geoloc_core.base.arrays import Array, number_rows
from geoloc_core.base.errors import InputError
from geoloc_core.calibration.from_beacons.clock_terms import ClockTerms
from geoloc_core.calibration.from_beacons.ping_matching import link_pings
from geoloc_core.calibration.from_beacons.places import Beacons
from geoloc_core.calibration.from_beacons.rough_clocks import Readings, keeps_time, rough_clocks
from geoloc_core.interfaces.problem import Problem
from geoloc_core.models.measurements import Tdoa, Toa


class Pings(NamedTuple):
    """The problem's `group` is the ping. Its rows are in that order."""

    problem: Problem
    beacon: Array
    """For each row."""
    clocks: ClockTerms | None
    """With an entry for each value in the column `problem.clock`."""
    sound: Array
    """Which of those values agree with the rough clocks."""
    aliased: list[int]
    """The sensors whose offset may be whole intervals off."""


class NodeArrival(Toa):
    """One sensor's part in some time differences: an arrival, from an origin that is not known."""

    name = Tdoa.name


def pings_of(
    problem: Problem, beacons: Beacons, beacon: Array, event: Array | None, arrivals: Array | None
) -> Pings:
    """Each row has its `beacon`; and where the table gives them, its `event` and arrival time."""
    stated = event
    if stated is None:
        # With nothing else to go by, each sensor's n-th row of a beacon is of its n-th ping.
        link = pd.Series(number_rows(beacon, problem.time, problem.sensor, problem.reference))
        stated = number_rows(beacon, problem.time, link.groupby(link).cumcount().to_numpy())
    problem = evolve(problem, group=stated, labelled=True)
    differences = [i for i, kind in enumerate(problem.measurements) if type(kind) is Tdoa]
    if arrivals is None and differences and np.ptp(problem.time) > 0:
        problem, source = _as_arrivals(problem, differences[0])
        beacon = beacon[source]
    if (column := problem.clock) is None:
        order = np.argsort(problem.group, kind="stable")
        return Pings(problem.take(order), beacon[order], None, np.empty(0, dtype=bool), [])

    rows = np.flatnonzero(~np.isnan(problem.values[:, column]))
    emitters = problem.frame.cartesian(beacons.points)[beacon]
    travel = problem.measurements[column].predict(emitters, problem.sites)
    readings, aliased = _readings(problem, rows, travel, beacon, event is not None, arrivals)
    rough, table = rough_clocks(readings, float(np.ptp(travel[rows]))), problem.values.copy()
    listed = beacons.times.take(beacon[rows]).since(problem.origin[rows])
    if readings.times is None and not beacons.are_fixed and keeps_time(listed, readings, rough):
        readings = readings._replace(
            emitted=readings.emitted - listed, times=listed, is_absolute=True
        )
        rough = rough_clocks(readings, 0.0)
        table[rows, column] -= listed
        problem = evolve(problem, free=tuple(f and i != column for i, f in enumerate(problem.free)))

    tied = np.isin(readings.sensor, list(rough.clocks)) & ~np.isnan(rough.times)
    tied &= readings.is_absolute | (np.bincount(readings.ping, tied)[readings.ping] > 1)
    if not tied.any():
        raise InputError(
            "No two sensors could be shown to have heard the same pings. "
            "Check the beacons and --speed."
        )
    group, sent = problem.group + readings.ping.max() + 1, np.zeros(len(problem))
    group[rows], sent[rows], table[rows[~tied], column] = readings.ping, rough.times, np.nan
    kept = np.flatnonzero(~np.isnan(table).all(axis=1))
    kept = kept[np.argsort(group[kept], kind="stable")]
    timed = kept[~np.isnan(table[kept, column])]
    # The time of a difference is that of its ping.
    delays = travel[timed] * (arrivals is not None)
    clocks = ClockTerms(rough, problem.sensor[timed], sent[timed], delays)
    problem = evolve(evolve(problem, values=table).take(kept), group=number_rows(group[kept]))
    return Pings(problem, beacon[kept], clocks, np.isin(timed, rows[rough.sound]), aliased)


def _readings(
    problem: Problem,
    rows: Array,
    travel: Array,
    beacon: Array,
    is_labelled: bool,
    arrivals: Array | None,
) -> tuple[Readings, list[int]]:
    """Of the `rows` that have an arrival time; and the sensors whose offsets are in doubt."""
    assert problem.clock is not None
    values, sigma = problem.values[rows, problem.clock], problem.sigmas[rows, problem.clock]
    emitted, sensor, ping = values - travel[rows], problem.sensor[rows], problem.group[rows]
    if arrivals is None:
        return Readings(emitted, sigma, sensor, ping, problem.time[rows], False), []
    if not problem.free[problem.clock]:  # `--known` gives all of them one emission time.
        times = np.full(len(rows), np.median(arrivals[rows] - values))
        return Readings(emitted, sigma, sensor, ping, times, True), []
    if is_labelled:
        return Readings(emitted, sigma, sensor, ping, None, False), []
    tolerance = 10 * sigma.max() + 0.1 * travel[rows].max()  # The speed may be a tenth off.
    ping, aliased = link_pings(emitted, sensor, beacon[rows], tolerance)
    ping = np.where(ping < 0, ping.max() + 1 + np.arange(len(ping)), ping)
    return Readings(emitted, sigma, sensor, ping, None, False), aliased


def _as_arrivals(problem: Problem, column: int) -> tuple[Problem, Array]:
    """With a row for each sensor of each set of differences; and the row that each came from.

    Every row then has one clock, and a wild one can be told from the rest, even the reference.
    """
    graph, rows = problem.network(column), np.flatnonzero(~np.isnan(problem.values[:, column]))
    ends, edges = np.append(graph.sensor[rows], graph.reference[rows]), np.arange(len(rows))
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(rows)), (np.tile(edges, 2), ends)))
    laplacian = incidence.T @ incidence
    ping = connected_components(laplacian, directed=False)[1]
    held = np.zeros(len(ping))
    held[np.unique(ping, return_index=True)[1]] = 1
    system = sparse.csc_matrix(laplacian + sparse.diags_array(held))
    arrivals = spsolve(system, incidence.T @ problem.values[rows, column])

    role, edge = np.divmod(np.unique(ends, return_index=True)[1], len(rows))
    others = np.flatnonzero(~np.isnan(np.delete(problem.values, column, axis=1)).all(axis=1))
    source = np.append(rows[edge], others)
    swapped, nodes = np.append(role > 0, np.zeros(len(others), dtype=bool)), slice(len(ping))
    part = problem.take(source)
    part.values[nodes], part.values[:, column] = np.nan, np.nan
    part.values[nodes, column], part.sigmas[nodes, column] = arrivals, np.sqrt(graph.variances)
    fields = {name: part.sites[name].copy() for name in ("position", "axes") if name in part.sites}
    for name, field in fields.items():
        field[swapped] = part.sites.reference[name][swapped]
    kinds, free = list(problem.measurements), list(problem.free)
    kinds[column], free[column] = NodeArrival(), True
    own = graph.sensor[others]
    return evolve(
        part,
        measurements=tuple(kinds),
        free=tuple(free),
        sensor=np.where(swapped, part.reference, part.sensor),
        reference=np.append(np.full(len(ping), -1), part.reference[len(ping) :]),
        sites=part.sites.replace(**fields),
        coordinates=problem.frame.from_cartesian(fields["position"]),
        group=np.append(ping, np.where(own < 0, len(ping) + problem.group[others], ping[own])),
    ), source
