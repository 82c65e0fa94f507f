"""When a run does not fit: another reading of its table that does."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array, wrapped
from geoloc_core.calibration.from_events.findings import sensor_name
from geoloc_core.calibration.from_events.terms import ROLES
from geoloc_core.interfaces.problem import Problem
from geoloc_core.models.measurements import Bearing
from geoloc_core.models.propagation import LIGHT
from geoloc_core.numerics import redundancy, search

_SAMPLE, _LEAST_EVENTS = 12, 4
# Every pair is tried. Among more, two that are swapped are left out as wild, and named.
_MOST_SENSORS = 10
# With fewer degrees of freedom, a wrong reading too often fits by chance.
_LEAST_FREEDOM = 5
# Another reading is named if it leaves this many times less of the squared residuals.
_GAIN_IN_TIME, _GAIN_IN_ANGLE = 30, 8
_UNITS = {1e-3: ("milliseconds", "ms"), 1e-6: ("microseconds", "us"), 1e-9: ("nanoseconds", "ns")}
# Each is the `start` and `factor` that make the true bearing, in radians.
_CONVENTIONS = {
    (np.pi, 1): "point from the emitter to the sensor: add 180° to each",
    (np.pi / 2, -1): "count anticlockwise from east: take each from 90°. Or x and y are swapped",
    (0.0, -1): "count anticlockwise from north: take each from 360°",
}


class Misreading(NamedTuple):
    """What is wrong with a table, in words that follow a sentence on its events."""

    text: str
    sensors: tuple[int, ...] = ()
    """Those whose names go into the text."""

    def words(self, names: Any = None) -> str:
        return self.text.format(*(sensor_name(sensor, names) for sensor in self.sensors))


class _Sample(NamedTuple):
    """A few events with more values than unknowns."""

    problem: Problem
    members: Array

    @classmethod
    def of(cls, problem: Problem) -> "_Sample | None":
        if not problem.labelled:
            return None
        members = max(problem.batches(), key=np.size)
        members = members[redundancy(problem, members)[1] > 0][:_SAMPLE]
        rows = np.where(members >= 0, np.arange(members.size).reshape(members.shape), -1)
        return cls(problem.take(members.ravel()), rows) if len(members) else None

    def misfit(self, columns: Array, start: float, factor: float) -> float:
        """The typical event's least cost, if these columns are start + factor · their values."""
        values = np.where(columns, start + factor * self.problem.values, self.problem.values)
        return float(np.median(search(evolve(self.problem, values=values), self.members).best.cost))


def misreading(problem: Problem) -> Misreading | None:
    """Read a few events' values in other ways, and say so if one fits far better."""
    if not (sample := _Sample.of(problem)):
        return None
    text = _better_speed(sample) or _radians(sample) or _other_convention(sample)
    return Misreading(text) if text else _swapped_sensors(sample)


def mimicked(stated: Problem, is_gross: bool) -> Misreading | None:
    """Biases and moved sensors can mimic a misreading, and then the run seems to fit.

    Swapped sensors are sought only if the errors that were learned are gross.
    """
    sample = _Sample.of(stated) if is_gross or _bearings(stated).any() else None
    if not sample or len(sample.members) < _LEAST_EVENTS:
        return None
    if text := _other_convention(sample):
        return Misreading(text)
    return _swapped_sensors(sample) if is_gross else None


def in_seconds(problem: Problem) -> Array:
    """Which types are travel times, or differences of them."""
    return np.array([k.unit == "seconds" and "speed" in k.parameters for k in problem.measurements])


def _better_speed(sample: _Sample) -> str | None:
    from scipy.optimize import minimize_scalar

    # Without a sigma there is no telling a good fit from a less bad one.
    if not (timed := in_seconds(sample.problem)).any() or sample.problem.unstated:
        return None

    def misfit(factor: float) -> float:
        return sample.misfit(timed, 0, factor)

    speed = float(np.nanmedian(sample.problem.sites["speed"]))
    as_given = misfit(1)
    unit = min(_UNITS, key=misfit)
    rough = min([*np.geomspace(0.4, 2.5, 11), *(np.array([343, 1500, LIGHT]) / speed)], key=misfit)
    bounds = (rough / 1.2, rough * 1.2)
    tuned = minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-4 * rough})
    # Shrinking the times to nothing can help a hopeless fit too, so the gain must be beyond that.
    good = min(as_given, misfit(0)) / _GAIN_IN_TIME
    if tuned.fun < min(good, 2 * misfit(unit) + 10):
        return f"They fit far better at a speed of {speed * tuned.x:.4g} m/s: check --speed."
    if misfit(unit) < good:
        words, symbol = _UNITS[unit]
        column = sample.problem.measurements[int(timed.argmax())].name
        return f"They fit far better if the times are {words}: give --unit {column}={symbol}."
    return None


def _bearings(problem: Problem) -> Array:
    return np.array([isinstance(kind, Bearing) for kind in problem.measurements])


def _radians(sample: _Sample) -> str | None:
    """Read as degrees they are all but parallel, and meet well enough at infinity."""
    sizes = np.abs(wrapped(sample.problem.values[:, _bearings(sample.problem)], 2 * np.pi))
    if np.isnan(sizes).all() or np.nanmax(sizes) > np.radians(2 * np.pi):
        return None
    return "The bearings are all within 6.3° of north. For radians, give --unit bearing=rad."


def _other_convention(sample: _Sample) -> str | None:
    own = _bearings(sample.problem)
    if not own.any() or redundancy(*sample)[1].sum() < _LEAST_FREEDOM:
        return None
    costs = {meaning: sample.misfit(own, *change) for change, meaning in _CONVENTIONS.items()}
    best = min(costs, key=costs.__getitem__)
    if _GAIN_IN_ANGLE * costs[best] < sample.misfit(own, 0, 1):
        return f"The bearings fit far better if they {best}."
    return None


def _swapped_sensors(sample: _Sample) -> Misreading | None:
    problem, members = sample
    sensors = np.setdiff1d(np.union1d(problem.sensor, problem.reference), [-1]).tolist()
    if not 2 < len(sensors) <= _MOST_SENSORS or redundancy(*sample)[1].sum() < 2 * _LEAST_FREEDOM:
        return None

    def misfit(rows: Problem) -> float:
        # An upper quantile, since some events lack both sensors.
        return float(np.quantile(search(rows, members).best.cost, 0.75))

    costs = {pair: misfit(_exchanged(problem, *pair)) for pair in combinations(sensors, 2)}
    best = min(costs, key=costs.__getitem__)
    if _GAIN_IN_TIME * costs[best] < misfit(problem):
        return Misreading("They fit far better if {} and {} swap their positions.", best)
    return None


def _exchanged(problem: Problem, one: int, other: int) -> Problem:
    """With each of two sensors where the other was first seen."""
    roles = [role for role in ROLES if role + "position" in problem.sites]
    numbers = np.concatenate([problem.sensor, problem.reference][: len(roles)])
    source = np.arange(len(numbers))
    source[numbers == one], source[numbers == other] = np.argmax(
        numbers == [[other], [one]], axis=1
    )
    fields: dict[str, Array] = {}
    for name in ("position", "axes"):
        if name in problem.sites:
            both = np.concatenate([problem.sites[role + name] for role in roles])[source]
            fields |= dict(
                zip((role + name for role in roles), np.split(both, len(roles)), strict=True)
            )
    coordinates = problem.frame.from_cartesian(fields["position"])
    return evolve(problem, sites=problem.sites.replace(**fields), coordinates=coordinates)
