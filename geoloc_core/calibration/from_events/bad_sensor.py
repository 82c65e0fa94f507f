"""One sensor whose clock or stated place is far off, in an array too small to outvote it.

Every fix is then far off too, and a fit that starts from them can settle on a wrong array. So each
sensor in turn is left out of some events, and its own errors are fitted to where the others put
them. Only for the sensor that is to blame does that leave small residuals.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import MAD_TO_SIGMA, Array, group_by, in_three_dimensions, least_by
from geoloc_core.calibration.from_events.differences import independent
from geoloc_core.calibration.from_events.terms import Terms, moved
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics import redundancy, search

# Among more sensors, an estimator finds the bad one's rows wild and leaves them out.
_MOST_SENSORS = 8
# Four for each of a sensor's unknowns. More than the most would only cost time.
_LEAST_EVENTS, _MOST_EVENTS = 12, 40
# One explanation is taken over another if it leaves residuals this many times smaller.
_CLEARLY = 1.5
# Where every sensor is a little off, mending the worst gains less than this.
_GAIN = 3.0
_MOST_FAULTS, _STEPS = 3, 12
_first = itemgetter(0)


class Fault(NamedTuple):
    sensor: int
    biases: dict[str, float]
    shift: Array
    """From its stated place, in metres east, north and perhaps up."""

    def vector(self, terms: Terms) -> Array:
        vector, own = np.zeros(len(terms)), terms.stations.sensor == self.sensor
        for name, bias in self.biases.items():
            vector[terms.slices[f"bias:{name}"]][own] = bias
        own &= terms.survey > 0
        shifts = vector[terms.slices["position"]].reshape(len(own), -1)
        shifts[own] = self.shift / terms.survey[own, None]
        return vector


def likely_faults(problem: Problem, size: float) -> list[Fault]:
    """The one that explains these labelled rows best, and a few that might once they are refined.

    Empty if the rows fit little better for it. The array is `size` across.
    """
    members = max(problem.batches(), key=np.size)
    members = members[redundancy(problem, members)[1] > 0]
    members = members[:: len(members) // _MOST_EVENTS + 1]
    problem = problem.take(members[members >= 0])
    problem = evolve(problem, group=np.nonzero(members >= 0)[0])
    sensors, counts = np.unique(np.append(problem.sensor, problem.reference), return_counts=True)
    sensors = sensors[(sensors >= 0) & (counts >= _LEAST_EVENTS)]
    if len(members) < _LEAST_EVENTS or not 0 < len(sensors) <= _MOST_SENSORS:
        return []
    judge = _against_one_reference(problem, -1)
    members, (terms, stations) = group_by(judge.group).padded(), Terms.of(judge, size)

    def scored(fault: Fault) -> tuple[float, Fault]:
        costs = search(terms.corrected(judge, fault.vector(terms), stations), members).best.cost
        return float(np.sqrt(np.median(costs))), fault

    ranked = []
    for sensor in sensors.tolist():
        if not (faults := _faults_of(_against_one_reference(problem, sensor), sensor, size)):
            if sensor in problem.reference:
                return []  # It could not be tried, and another would get its blame.
            continue
        misplaced = min(map(scored, faults[1:]), key=_first)
        unmoved = misplaced[1]._replace(shift=faults[0].shift)
        late = min(map(scored, (faults[0], unmoved)), key=_first)
        if late[0] < _CLEARLY * misplaced[0]:
            ranked.append(late)
        else:
            ranked += [misplaced, scored(_mirrored(problem, misplaced[1]))]
    ranked.sort(key=_first)
    if not ranked or _GAIN * ranked[0][0] > scored(Fault(0, {}, np.zeros(problem.dims)))[0]:
        return []
    return [fault for misfit, fault in ranked[:_MOST_FAULTS] if misfit < _GAIN * ranked[0][0]]


def _mirrored(problem: Problem, fault: Fault) -> Fault:
    """In the line or plane of the other sensors. If they are near it, the image fits as well."""
    numbers = np.append(problem.sensor, problem.reference)
    places = problem.coordinates
    if problem.reference_coordinates is not None:
        places = np.vstack([places, problem.reference_coordinates])
    numbers, first = np.unique(numbers[: len(places)], return_index=True)
    places, own = places[first, : problem.dims], numbers == fault.sensor
    others = places[~own & (numbers >= 0)]
    normal = np.linalg.svd(others - others.mean(axis=0))[2][-1]
    height = (places[own][0] + fault.shift - others.mean(axis=0)) @ normal
    return fault._replace(shift=fault.shift - 2 * height * normal)


def _against_one_reference(problem: Problem, never: int) -> Problem:
    """Differences of any pairs, as each event's sensors against one of them that is not `never`."""
    kind, *others = problem.measurements
    if others or not kind.differential or problem.free[0]:
        return problem
    rows = np.arange(len(problem))
    new = independent(problem, problem.group, (rows, 0 * rows), np.array([0]), by_sensor=True)
    if not (new.offset_slopes > 0).all():
        return problem
    values, event = new.matrix @ problem.values[:, 0] / new.offset_slopes, problem.group[new.source]

    def by_node(own: Array, references: Array) -> Array:
        return np.concatenate([own, references])[new.source + len(problem) * new.of_reference]

    sensor, nodes = by_node(problem.sensor, problem.reference), np.arange(len(event))
    pivot = least_by(event, np.where(sensor == never, len(nodes), nodes)).astype(int)
    own, against = nodes[nodes != pivot], pivot[nodes != pivot]
    part, fields = problem.take(new.source[own]), {}
    for name in ("position", "velocity", "axes"):
        if (other := f"reference_{name}") in problem.sites:
            field = by_node(problem.sites[name], problem.sites[other])
            fields[name], fields[other] = field[own], field[against]
    return evolve(
        part,
        values=(values[own] - values[against])[:, None],
        sensor=sensor[own],
        reference=sensor[against],
        sites=part.sites.replace(**fields),
        coordinates=problem.frame.from_cartesian(fields["position"]),
    )


def _faults_of(problem: Problem, sensor: int, size: float) -> list[Fault]:
    """Its biases alone; and then with its place too, as found from two starts."""
    members = group_by(problem.group).padded()
    own = (members >= 0) & (problem.sensor[members] == sensor)
    others = np.where(own | (problem.reference[members] == sensor), -1, members)
    usable = own.any(axis=1) & (others >= 0).any(axis=1) & (redundancy(problem, others)[1] >= 0)
    if len(events := np.flatnonzero(usable)) < _LEAST_EVENTS:
        return []
    fit = search(problem, others[events]).best
    rows = problem.take(members[events, own[events].argmax(axis=1)])
    emitters, kinds = problem.frame.cartesian(fit.coordinates), problem.measurements
    values = rows.values - np.where(problem.free, fit.offsets, 0)
    measured = ~np.isnan(values)

    def residuals(shift: Array) -> tuple[Array, Array]:
        """In sigmas, and the biases that were taken off them."""
        sites, biases = moved(rows.sites, "", in_three_dimensions(shift)), np.zeros(len(kinds))
        left = np.zeros(values.shape)
        for column in np.flatnonzero(measured.any(axis=0)):
            kind = kinds[column]
            raw = kind.residual(values[:, column], kind.predict(emitters, sites))
            biases[column] = np.median(raw[measured[:, column]])
            left[:, column] = kind.residual(raw, biases[column])
        return np.nan_to_num((left / rows.sigmas)[measured]), biases

    def refined(shift: Array) -> Array:
        """By Gauss-Newton steps under Cauchy weights, since some events have two solutions."""
        for _ in range(_STEPS):
            left, nudges = residuals(shift)[0], 1e-4 * size * np.eye(len(shift))
            slopes = np.column_stack([residuals(shift + nudge)[0] - left for nudge in nudges])
            weights = 1 / np.hypot(_spread(left), left)
            columns = weights[:, None] * np.column_stack([slopes, np.ones(len(left))])
            step = np.linalg.lstsq(columns, -weights * left, rcond=None)[0][:-1] @ nudges
            shift = shift + step / max(4 * np.linalg.norm(step) / size, 1)
        return shift

    def fault(shift: Array) -> Fault:
        biases = zip(kinds, residuals(shift)[1].tolist(), strict=True)
        return Fault(sensor, {kind.name: bias for kind, bias in biases}, shift)

    stated = np.zeros(problem.dims)
    middle = (np.median(fit.coordinates, axis=0) - rows.coordinates[0])[: problem.dims]
    with np.errstate(all="ignore"):
        return [fault(shift) for shift in (stated, refined(stated), refined(middle))]


def _spread(residuals: Array) -> float:
    return MAD_TO_SIGMA * float(np.median(np.abs(residuals))) + 1e-9
