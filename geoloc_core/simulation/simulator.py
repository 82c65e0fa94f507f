"""Random draws of a scenario."""

from typing import Any

import numpy as np
from attrs import frozen

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array, group_by, in_three_dimensions, number_rows
from geoloc_core.base.errors import InputError
from geoloc_core.base.frames import Flat, local_offsets
from geoloc_core.base.regions import region_bounds
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem
from geoloc_core.interfaces.scenario import Scenario
from geoloc_core.models.platforms import velocities
from geoloc_core.models.problem_builder import build_problem
from geoloc_core.simulation.faults import real_sites, value_errors
from geoloc_core.simulation.motion import emission_times, paths


@frozen(kw_only=True)
class Draw:
    """One run of a scenario. Estimators are given `problem` and nothing else."""

    problem: Problem
    arguments: dict[str, Any]
    """What `build_problem` was given for each row."""

    positions: Array
    times: Array
    homes: Array
    """Where each sensor is said to be at time zero."""
    source: Array
    """Each row's index in `positions`, or -1 for clutter."""
    emitters: Array | None = None
    """Where emitters move, `positions` has every emission, and this says whose each is."""

    def members(self) -> Array:
        """Each emitter's rows, padded with -1."""
        return group_by(self.source, len(self.positions)).padded()


def check_runs(runs: int, seed: int) -> None:
    if runs < 1 or seed < 0:
        raise InputError("--runs must be at least 1, and --seed at least 0.")
    limits.enforce(runs, limits.RUNS, "runs", "Lower --runs.")


class Simulator:
    """Draws runs of one scenario. A run depends on the seed and its own number alone."""

    def __init__(self, scenario: Scenario, measurements: dict[str, Measurement]) -> None:
        self.scenario = scenario
        stations = scenario.sensors
        names = sorted({name for station in stations for name in station.measures})
        self.kinds = [measurements[name] for name in names]
        self.timed = [kind.name for kind in self.kinds if kind.is_arrival_time]
        if scenario.samples > 1 and self.timed and not scenario.emitters.motion:
            raise InputError(
                f"Scenario {scenario.name}: {self.timed[0]} takes one sample; use tdoa, "
                "or give emitters.motion."
            )
        self.measures = np.array([[name in s.measures for name in names] for s in stations])
        numbers = {station.name: index for index, station in enumerate(stations)}
        self.references = np.array([numbers.get(s.reference or "", -1) for s in stations])
        shapes = {np.shape(station.platform.positions(np.zeros(1))) for station in stations}
        if not shapes <= {(1, 2), (1, 3)}:
            raise InputError(f"Scenario {scenario.name}: a position has two or three numbers.")
        self.axes = max(shape[1] for shape in shapes)
        self._homes = np.vstack(
            [in_three_dimensions(s.platform.positions(np.zeros(1))) for s in stations]
        )
        emitters = scenario.emitters
        solid = len(scenario.region) == 6 or any(len(place) == 3 for place in emitters.positions)
        self.dims = 3 if solid and emitters.height is None else 2
        level = self.dims == 2 and emitters.height is None and self.axes == 3
        self.height = 0.0 if level else emitters.height
        rows = (emitters.count * scenario.samples + scenario.clutter) * len(stations)
        limits.enforce(rows, limits.SIMULATED_ROWS, "rows in one run", "Make the scenario smaller.")

    def draw(self, seed: int, run: int) -> Draw:
        scenario, rng = self.scenario, np.random.default_rng([seed, run])
        # A stream of its own, so that a sweep over faults keeps the same events and noise.
        world = np.random.default_rng([seed, run, 1])
        count, sensors = scenario.emitters.count, len(scenario.sensors)
        shifts = self._scatter(world)
        listening = np.flatnonzero(self.measures.any(axis=1))
        places, times, offsets = self._sources(rng, count)
        for index, place in enumerate(scenario.emitters.positions[:count]):
            places[index, : len(place)] = place
        fixed_times = scenario.emitters.times[:count]
        times[: len(fixed_times)] = fixed_times

        heard = rng.random((count, scenario.samples, len(listening))) < scenario.pd
        source, sample, sensor = np.nonzero(heard)
        # A false detection is a detection of a source that no other sensor hears.
        false = np.repeat(np.arange(len(listening)), rng.poisson(scenario.clutter, len(listening)))
        ghosts = self._sources(rng, len(false))
        origin = np.append(source, count + np.arange(len(false)))
        sample = np.append(sample, rng.integers(scenario.samples, size=len(false)))
        sensor = listening[np.append(sensor, false)]
        shuffled = rng.permutation(len(origin))
        origin, sample, sensor = origin[shuffled], sample[shuffled], sensor[shuffled]
        emitted = np.append(times, ghosts[1])[origin] + sample * scenario.interval
        emitters, velocity = None, np.zeros((len(origin), 3))
        if scenario.emitters.motion:
            real, emitters = origin < count, np.arange(count).repeat(scenario.samples)
            places, times, courses = self._emissions(places, times, rng)
            origin = np.where(real, origin * scenario.samples + sample, origin - count + len(times))
            offsets = {name: drawn[emitters] for name, drawn in offsets.items()}
            emitted[~real] = (sample + rng.random(len(real)) * bool(self.timed))[
                ~real
            ] * scenario.interval
            emitted[real], velocity[real] = times[origin[real]], courses[origin[real]]
            count = len(times)

        arguments = self._geometry(sensor, emitted, sample, shifts)
        if scenario.labelled:
            arguments["event"] = origin
            arguments |= {} if emitters is None else {"emitter": emitters[origin]}
        blank = {
            k.name: np.where(m, 0.0, np.nan)
            for k, m in zip(self.kinds, self.measures[sensor].T, strict=True)
        }
        stage = self.pose(blank, arguments)
        emitter = stage.frame.cartesian(
            stage.frame.coordinates(np.vstack([places, ghosts[0]])[origin])
        )
        values, sites = {}, real_sites(scenario.faults, stage, sensors, world)
        if emitters is not None and "velocity" in sites:
            sites = sites.seen_from(sites.from_local(*velocity.T))
        for kind in self.kinds:
            value = kind.predict(emitter, sites) / kind.scale + blank[kind.name]
            noise = scenario.sigma[kind.name] * scenario.faults.noise
            value += noise * self._noise(rng, kind, origin, sample, sensor)
            value += value_errors(scenario.faults, kind, stage, sensors, world)
            if kind.is_arrival_time:
                value += emitted
            elif kind.offset is not None:
                value += np.append(offsets[kind.offset], ghosts[2][kind.offset])[origin]
            values[kind.name] = value % (kind.period / kind.scale) if kind.period else value
        return Draw(
            problem=self.pose(values, arguments, seed=int(rng.integers(2**31))),
            arguments={"values": values, **arguments},
            positions=places,
            homes=self._homes + shifts,
            times=times,
            source=np.where(origin < count, origin, -1),
            emitters=emitters,
        )

    def pose(self, values: dict[str, Array], arguments: dict[str, Any], seed: int = 0) -> Problem:
        scenario, given = self.scenario, self.scenario.given
        return build_problem(
            values,
            sigma=scenario.sigma,
            sensors=np.zeros((len(scenario.sensors), 2)),
            speed=scenario.speed,
            carrier=scenario.carrier,
            known=scenario.known,
            geodetic=scenario.geodetic,
            dims=self.dims,
            emitter_height=self.height,
            region=scenario.region if "region" in given else None,
            pd=scenario.pd if "pd" in given else None,
            count=(scenario.emitters.count or None) if "count" in given else None,
            seed=seed,
            measurements=self.kinds,
            **arguments,
        )

    def _emissions(
        self, starts: Array, first: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The place, time and velocity of each sample of each moving emitter."""
        times = emission_times(self.scenario, first, bool(self.timed), rng)
        places = paths(self.scenario, starts, times, rng)
        courses = np.zeros(places.shape)
        for index in range(len(places) if self.scenario.samples > 1 else 0):
            metres = local_offsets(places[index, :1], places[index], self.scenario.geodetic)
            courses[index] = np.gradient(metres, times[index], axis=0)
        return places.reshape(-1, 3), times.ravel(), courses.reshape(-1, 3)

    def _scatter(self, rng: np.random.Generator) -> Array:
        """How far each sensor's platform is moved in this run. Its height stays."""
        shifts = np.zeros(self._homes.shape)
        if self.scenario.scatter_sensors:
            lower, upper = np.reshape(self.scenario.region[:4], (2, 2))
            places = rng.uniform(lower, upper, (len(shifts), 2))
            shifts[:, :2] = places[:, :: -1 if self.scenario.geodetic else 1] - self._homes[:, :2]
        return shifts

    def _sources(
        self, rng: np.random.Generator, count: int
    ) -> tuple[Array, Array, dict[str, Array]]:
        scenario, emitters = self.scenario, self.scenario.emitters
        lower, upper = np.nan_to_num(region_bounds(scenario.region, Flat()), posinf=0, neginf=0)
        places = np.empty((0, 3))
        for _ in range(1000):
            fresh = rng.uniform(lower, upper, (count - len(places), 3))
            if emitters.keep_out:
                box = np.reshape(emitters.keep_out, (2, 2))
                fresh = fresh[~((fresh[:, :2] > box[0]) & (fresh[:, :2] < box[1])).all(axis=1)]
            if len(places := np.vstack([places, fresh])) == count:
                break
        else:
            raise InputError(f"Scenario {scenario.name}: keep_out covers the region. Shrink it.")
        places = places[:, [1, 0, 2]] if scenario.geodetic else places
        if self.dims == 2:
            places[:, 2] = self.height or 0.0
        offsets = {}
        for name in (
            kind.offset for kind in self.kinds if kind.offset and not kind.is_arrival_time
        ):
            low, high = emitters.offsets.get(name, (0.0, 0.0))
            drawn = rng.uniform(low, high, count)
            offsets[name] = (
                np.full(count, scenario.known[name]) if name in scenario.known else drawn
            )
        return places, rng.uniform(*emitters.during, count), offsets

    def _geometry(
        self, sensor: Array, emitted: Array, sample: Array, shifts: Array
    ) -> dict[str, Any]:
        """Where the platforms are. They are taken to stand still while the signal travels."""
        arguments: dict[str, Any] = {"sensor": sensor}
        if self.scenario.samples > 1 and not self.timed:
            arguments["time"] = emitted = (
                emitted if self.scenario.labelled else sample * self.scenario.interval
            )
        roles = {"": sensor}
        if any(kind.differential for kind in self.kinds):
            roles["reference_"] = arguments["reference"] = self.references[sensor]
        for prefix, stations in roles.items():
            position, velocity = np.full((2, len(sensor), 3), np.nan)
            for index in np.unique(stations[stations >= 0]):
                rows, platform = stations == index, self.scenario.sensors[index].platform
                position[rows] = (
                    in_three_dimensions(platform.positions(emitted[rows])) + shifts[index]
                )
                if any(kind.uses_velocity for kind in self.kinds):
                    velocity[rows] = velocities(platform, emitted[rows], self.scenario.geodetic)
                    arguments[prefix + "velocity"] = velocity[:, : self.axes]
            arguments[prefix + "position"] = position[:, : self.axes]
        return arguments

    def _noise(
        self,
        rng: np.random.Generator,
        kind: Measurement,
        origin: Array,
        sample: Array,
        sensor: Array,
    ) -> Array:
        """Unit noise. Half of a difference's variance is its reference's, which others share."""
        own = rng.standard_normal(len(origin))
        if not kind.differential:
            return own
        references = self.references[sensor]
        theirs = rng.standard_normal(len(origin))[number_rows(origin, sample, references)]
        # A reference that reports differences itself has the same noise in both roles.
        looks = number_rows(np.tile(origin, 2), np.tile(sample, 2), np.append(sensor, references))
        by_look = np.full(len(looks), np.nan)
        by_look[looks[: len(own)]] = np.where(references >= 0, own, np.nan)
        same = by_look[looks[len(own) :]]
        return (own - np.where(np.isnan(same), theirs, same)) / np.sqrt(2)
