"""The errors that all events share, as unknowns of the measurement model:

    value = predict(emitter + height; sensor + position, speed · exp(speed term), wind + wind term)
            · exp(scale, for a range)
            + common bias + the station's bias + its drift · time + the event's offset + noise

A difference has its sensor's terms minus its reference's. Slopes come from finite differences of
`predict`, so a plugin's type gets every term that its model responds to.
"""

from functools import cached_property

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from geoloc_core.base.arrays import Array, dot, in_three_dimensions, least_by
from geoloc_core.calibration.from_events.stations import Stations
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem
from geoloc_core.interfaces.sites import Sites

# Of the speed, and of the array's size: large beside rounding, and small beside curvature.
_STEP = 1e-6
# In the durations of an event. A whole run that is shorter has a clock that restarts with each.
_LEAST_RUN = 5
ROLES = ("", "reference_")


@frozen(eq=False, slots=False)
class Terms:
    """Where each group of unknowns sits in one vector. A group shares one prior width."""

    stations: Stations
    sizes: dict[str, int]
    """By name: `speed`, `wind`, `scale`, `position`, `height`; or `common:`, `bias:` or `drift:`
    and a type."""
    survey: Array
    """Each station's position error, relative to the others'. Zero for those that move."""
    span: tuple[float, float]
    """The times at which a drift counts as -1 and as 1."""
    size: float
    """The array's."""

    @classmethod
    def of(cls, problem: Problem, size: float) -> tuple["Terms", Array]:
        """The terms, and `Stations.of_rows`."""
        stations, times = Stations.of(problem, size), times_in_run(problem)
        of_rows = stations.of_rows(problem)
        own = of_rows[0]
        # A drift shows only in a station that is there for most of the run.
        lasting = -least_by(own + 1, -times) - least_by(own + 1, times) > np.ptp(times) / 2
        sizes = {"speed": 1, "wind": 2} if "speed" in problem.sites else {}
        for kind, free in zip(problem.measurements, problem.free, strict=True):
            if not (free or kind.differential):
                sizes[f"common:{kind.name}"] = 1
            sizes[f"bias:{kind.name}"] = len(stations)
            if kind.unit == "seconds" and lasting.mean() > 0.9:
                sizes[f"drift:{kind.name}"] = len(stations)
        sizes["position"] = len(stations) * problem.dims
        survey = np.full(len(stations) + 1, np.nan)
        if problem.position_sigmas is not None:
            survey[own] = problem.position_sigmas
        typical = np.median(survey[survey > 0]) if (survey > 0).any() else 1.0
        survey = np.where(np.isnan(survey), 1.0, survey / typical)[:-1] * stations.fixed
        return cls(stations, sizes, survey, (times.min(), times.max()), size), of_rows

    def with_height(self, problem: Problem) -> "Terms":
        """With an error in the emitters' given heights, as barometers and depth tags have."""
        given = problem.dims == 2 and np.ptp(problem.height) > 0
        return evolve(self, sizes=self.sizes | {"height": 1}) if given else self

    def with_scale(self, problem: Problem) -> "Terms":
        """With a factor on ranges, as a wrong speed leaves."""
        return evolve(self, sizes=self.sizes | {"scale": 1}) if are_ranges(problem).any() else self

    def __len__(self) -> int:
        return sum(self.sizes.values())

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum(list(self.sizes.values())).tolist()
        return {n: slice(e - s, e) for (n, s), e in zip(self.sizes.items(), ends, strict=True)}

    def by_station(self, vector: Array, name: str) -> Array:
        """One group's values, shape (stations + 1, parts). The last row is zero, for station -1."""
        count = len(self.stations)
        own = (
            vector[self.slices[name]].reshape(count, -1)
            if name in self.sizes
            else np.zeros((count, 1))
        )
        own = own * self.survey[:, None] if name == "position" else own
        return np.vstack([own, np.zeros(own.shape[1])])

    def corrected(self, problem: Problem, vector: Array, stations: Array) -> Problem:
        """The problem with these errors taken out. `stations` is from `Stations.of_rows`."""
        values, phase = problem.values.copy(), self._phase(problem)
        for column, kind in enumerate(problem.measurements):
            bias, drift = (
                self.by_station(vector, f"{n}:{kind.name}")[stations, 0] for n in ("bias", "drift")
            )
            error = bias + drift * phase
            values[:, column] -= error[0] - error[1] * kind.differential
            if (common := f"common:{kind.name}") in self.sizes:
                values[:, column] -= vector[self.slices[common]]

        sites, coordinates = problem.sites, problem.coordinates
        if (shifts := self.by_station(vector, "position")).any():
            shifts = in_three_dimensions(shifts[:, : problem.dims])[stations]
            coordinates = coordinates + shifts[0] / problem.frame.stretch(coordinates)
            for role, shift in zip(ROLES, shifts, strict=True):
                sites = moved(sites, role, shift)
        problem = evolve(problem, values=values, sites=sites, coordinates=coordinates)
        if "height" in self.sizes:
            problem = evolve(problem, height=problem.height + vector[self.slices["height"]])
        if "scale" in self.sizes:
            problem = _scaled(problem, vector[self.slices["scale"]])
        if "speed" not in self.sizes or "speed" not in sites:
            return problem
        return in_conditions(
            problem, np.append(vector[self.slices["speed"]], vector[self.slices["wind"]])
        )

    def slopes(
        self, problem: Problem, emitters: Array, stations: Array, values: tuple[Array, Array]
    ) -> tuple[sparse.csr_array, Array]:
        """Of the `values` (rows, columns), with one Cartesian emitter a row: along every term, and
        along the three conditions alone.
        """
        rows, columns = values
        everything, ones = np.arange(len(rows)), np.ones(len(rows))
        conditions = condition_slopes(problem, emitters)[:, rows, columns]
        entries = []

        def add(name: str, index: Array | int, slope: Array, where: Array) -> None:
            if name in self.sizes:
                place = np.broadcast_to(self.slices[name].start + index, len(rows))
                entries.append((slope[where], everything[where], place[where]))

        for name, index, slope in zip(
            ("speed", "wind", "wind"), (0, 0, 1), conditions, strict=True
        ):
            add(name, index, slope, everything)
        if "scale" in self.sizes:
            add("scale", 0, _scale_slopes(problem, emitters)[rows, columns], everything)
        if "height" in self.sizes:
            up = problem.frame.axes(problem.frame.from_cartesian(emitters))[:, 2]
            with np.errstate(all="ignore"):
                rises = [dot(k.jacobian(emitters, problem.sites), up) for k in problem.measurements]
            add("height", 0, np.nan_to_num(np.array(rises)[columns, rows]), everything)
        axes, phase = self.sizes["position"] // len(self.stations), self._phase(problem)[rows]
        moves = position_slopes(problem, emitters, self.size)[:, :axes, rows, columns]
        for sign, station, slopes in zip((1, -1), stations[:, rows], moves, strict=False):
            known = station >= 0
            for axis, slope in enumerate(slopes):
                add("position", station * axes + axis, slope * self.survey[station], known)
            for column, kind in enumerate(problem.measurements):
                own = (columns == column) & (sign > 0 or kind.differential)
                add(f"common:{kind.name}", 0, ones, own)
                add(f"bias:{kind.name}", station, sign * ones, own & known)
                add(f"drift:{kind.name}", station, sign * phase, own & known)
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((data, places), shape=(len(rows), len(self))), conditions.T

    def _phase(self, problem: Problem) -> Array:
        start, stop = self.span
        return np.clip(2 * (absolute_times(problem) - start) / (stop - start or 1) - 1, -1, 1)


def absolute_times(problem: Problem) -> Array:
    """When each row was measured, to the precision of float seconds; zero if it does not say."""
    since = problem.time
    if problem.clock is not None and problem.free[problem.clock]:
        since = np.where(np.isnan(since), problem.values[:, problem.clock], since)
    return problem.origin + np.nan_to_num(since)


def times_in_run(problem: Problem) -> Array:
    """`absolute_times`; but zeros where each event's arrivals count from about its own start."""
    times = absolute_times(problem)
    if not (problem.labelled and problem.clock is not None and np.isnan(problem.time).all()):
        return times
    duration = np.mean(times - least_by(problem.group, times)) * 2
    return times * (np.ptp(times) > _LEAST_RUN * duration)


def in_conditions(problem: Problem, change: Array) -> Problem:
    """`change` is the log of a factor on the speed, and a wind east and north; or that a row."""
    if "speed" not in problem.sites:
        return _scaled(problem, change[..., :1])
    return evolve(problem, sites=_in_conditions(problem.sites, change))


def are_ranges(problem: Problem) -> Array:
    """For each type. In a problem with no speed, their scale is the one condition that can vary."""
    return np.array(
        [kind.unit == "m" and "speed" not in kind.parameters for kind in problem.measurements]
    )


def _scaled(problem: Problem, logarithm: Array) -> Problem:
    return evolve(problem, values=problem.values * np.exp(-logarithm * are_ranges(problem)))


def _scale_slopes(problem: Problem, emitters: Array) -> Array:
    slopes = np.zeros(problem.values.shape)
    for column in np.flatnonzero(are_ranges(problem)):
        slopes[:, column] = problem.measurements[column].predict(emitters, problem.sites)
    return slopes


def condition_slopes(problem: Problem, emitters: Array) -> Array:
    """Shape (3, rows, types): the slopes along the three numbers of `in_conditions`."""
    if "speed" not in problem.sites:
        slopes = np.zeros((3, *problem.values.shape))
        slopes[0] = _scale_slopes(problem, emitters)
        return slopes
    steps = _STEP * np.array([1, *[np.nanmedian(problem.sites["speed"])] * 2])
    changed = [_in_conditions(problem.sites, step) for step in np.diag(steps)]
    return _changes(problem, emitters, changed) / steps[:, None, None]


def position_slopes(problem: Problem, emitters: Array, size: float) -> Array:
    """Shape (1 or 2, 3 or dims, rows, types): along the sensor's own axes, then the reference's."""
    roles = [role for role in ROLES if role + "position" in problem.sites]
    steps = _STEP * size * np.eye(3)[: problem.dims]
    changed = [moved(problem.sites, role, step) for role in roles for step in steps]
    slopes = _changes(problem, emitters, changed) / (_STEP * size)
    return slopes.reshape(len(roles), len(steps), *problem.values.shape)


def _changes(problem: Problem, emitters: Array, changed: list[Sites]) -> Array:
    def of(kind: Measurement) -> list[Array]:
        before = kind.predict(emitters, problem.sites)
        return [kind.residual(kind.predict(emitters, sites), before) for sites in changed]

    with np.errstate(all="ignore"):
        changes = np.stack([of(kind) for kind in problem.measurements], axis=-1)
    return np.where(np.isfinite(changes), changes, 0.0)


def moved(sites: Sites, role: str, shift: Array) -> Sites:
    if role + "position" not in sites:
        return sites
    own = sites.reference if role else sites
    return sites.replace(**{role + "position": own.position + _cartesian(own, shift)})


def _in_conditions(sites: Sites, change: Array) -> Sites:
    fields = {"speed": sites["speed"] * np.exp(change[..., 0])}
    if change[..., 1:].any():
        fields["wind"] = _cartesian(sites, in_three_dimensions(change[..., 1:]))
        if "wind" in sites:
            fields["wind"] = fields["wind"] + sites["wind"]
    return sites.replace(**fields)


def _cartesian(sites: Sites, local: Array) -> Array:
    return sites.from_local(*np.broadcast_to(local, sites.position.shape).T)
