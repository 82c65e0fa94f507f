"""One sensor whose clock or stated place is far off, in an array too small to outvote it.

Every fix is then far off too, and a fit that starts from them can settle on a wrong array. So each
sensor in turn is left out of some events, and its own errors are fitted to where the others put
them. Only for the sensor that is to blame does that leave small residuals.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import MAD_TO_SIGMA, Array, in_three_dimensions
from geoloc_core.calibration.from_events.terms import Terms, moved
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics import redundancy, search

# Among more sensors, an estimator finds the bad one's rows wild and leaves them out.
_MOST_SENSORS = 8
# Four for each of a sensor's unknowns; and enough for a median to be steady.
_LEAST_EVENTS, _MOST_EVENTS = 12, 60
# One explanation is taken over another if it leaves residuals this many times smaller.
_CLEARLY = 1.5
# Where every sensor is a little off, mending the worst gains less than this.
_GAIN = 3.0
_STEPS = 12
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

    def removed_from(self, problem: Problem, size: float) -> Problem:
        terms, stations = Terms.of(problem, size)
        return terms.corrected(problem, self.vector(terms), stations)


def likely_faults(problem: Problem, size: float) -> list[Fault]:
    """The one that explains these labelled rows best, and any that do about as well.

    None if the rows fit little better for it. The array is `size` across.
    """
    sensors = np.setdiff1d(np.union1d(problem.sensor, problem.reference), [-1])
    members = max(problem.batches(), key=np.size)
    members = members[redundancy(problem, members)[1] > 0]
    if len(sensors) > _MOST_SENSORS or len(members) < _LEAST_EVENTS:
        return []
    members = members[:: -(-len(members) // _MOST_EVENTS)]
    present = members >= 0
    problem = problem.take(members[present])
    members = np.where(present, present.cumsum().reshape(present.shape) - 1, -1)

    def scored(fault: Fault) -> tuple[float, Fault]:
        costs = search(fault.removed_from(problem, size), members).best.cost
        return float(np.sqrt(np.median(costs))), fault

    def explained(sensor: int) -> list[tuple[float, Fault]]:
        """By its biases alone if they will do. Or else by its place, and by that place's image."""
        if not (
            faults := _faults_of(_as_no_reference(problem, members, sensor), members, sensor, size)
        ):
            return []
        misplaced = min(map(scored, faults[1:]), key=_first)
        unmoved = misplaced[1]._replace(shift=faults[0].shift)
        late = min(map(scored, (faults[0], unmoved)), key=_first)
        if late[0] < _CLEARLY * misplaced[0]:
            return [late]
        return [misplaced, scored(_mirrored(problem, misplaced[1]))]

    ranked = sorted((pair for sensor in sensors.tolist() for pair in explained(sensor)), key=_first)
    if not ranked or _GAIN * ranked[0][0] > scored(Fault(0, {}, np.zeros(problem.dims)))[0]:
        return []
    return [fault for misfit, fault in ranked if misfit <= _CLEARLY * ranked[0][0]]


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


def _as_no_reference(problem: Problem, members: Array, sensor: int) -> Problem:
    """Events whose differences are all against this sensor, against their first sensor instead."""
    if not all(kind.differential for kind in problem.measurements):
        return problem
    rows = members[((problem.reference[members] == sensor) | (members < 0)).all(axis=1)]
    firsts, own = rows.max(axis=1), np.arange(len(problem))
    pivot = own.copy()
    pivot[rows[rows >= 0]] = firsts.repeat((rows >= 0).sum(axis=1))
    changed, turned = np.isin(own, rows), np.isin(own, firsts)

    def swapped(ours: Array, theirs: Array) -> tuple[Array, Array]:
        new, against = ours.copy(), theirs.copy()
        new[turned], against[changed] = theirs[turned], ours[pivot[changed]]
        return new, against

    fields = {}
    for name in ("position", "velocity", "axes"):
        if (other := f"reference_{name}") in problem.sites:
            fields[name], fields[other] = swapped(problem.sites[name], problem.sites[other])
    numbers, references = swapped(problem.sensor, problem.reference)
    return evolve(
        problem,
        values=problem.values * ~turned[:, None] - problem.values[pivot] * changed[:, None],
        sensor=numbers,
        reference=references,
        sites=problem.sites.replace(**fields),
        coordinates=problem.frame.from_cartesian(fields["position"]),
    )


def _faults_of(problem: Problem, members: Array, sensor: int, size: float) -> list[Fault]:
    """Its biases alone; and then with its place too, as found from two starts."""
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
