"""What a scenario says. The fields are the keys of its TOML file."""

from typing import Any

from attrs import Factory, field, frozen

from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.sensor import Sensor

SCENARIO_VERSION = 1
KNOWLEDGE = ("region", "pd", "count")


@frozen(kw_only=True)
class Station:
    """One sensor of a scenario."""

    name: str
    platform: Sensor
    measures: tuple[str, ...]
    reference: str | None = None
    """The station that its differences are measured against."""


@frozen(kw_only=True)
class Motion:
    """Level paths at a steady speed, which wind at random and stay inside the region."""

    speed: tuple[float, float]
    """The range from which each emitter's speed is drawn, in m/s."""
    turn: float = 0.0
    """The standard deviation of the rate of turn, in degrees a second."""
    jitter: float = 0.0
    """Where arrivals are timed, each interval differs from the mean by up to this share."""


@frozen(kw_only=True)
class Emitters:
    count: int = 1
    positions: tuple[tuple[float, ...], ...] = ()
    """Fixed places for the first emitters. The rest are drawn uniformly from the region."""

    times: tuple[float, ...] = ()
    """Fixed emission times for the first emitters. The rest are drawn from `during`."""

    during: tuple[float, float] = (0.0, 0.0)
    keep_out: tuple[float, float, float, float] | None = None
    """A box, written like the region, in which no emitter is drawn."""

    height: float | None = None
    """The emitters' height, which estimators are then told."""

    offsets: dict[str, tuple[float, float]] = Factory(dict)
    """The range from which each other additive unknown is drawn; zero by default."""

    motion: Motion | None = field(default=None, repr=False)
    """With it, each of an emitter's `samples` is an event of its own."""


@frozen(kw_only=True)
class Faults:
    """How the world differs from what estimators are told. Those of sensors are drawn each run."""

    noise: float = 1.0
    """The real noise, as a multiple of `sigma`."""
    speed: float = 0.0
    """The share by which the real speed is higher."""
    wind: float = 0.0
    wind_from: float | None = None
    """Degrees; by default drawn for each run."""
    survey: float = 0.0
    """The standard deviation of each sensor's position, in metres on each axis."""
    bias: dict[str, float] = Factory(dict)
    """The same of each sensor's bias, by type and in its unit. For `toa`, the clocks' offsets."""
    late: float = 0.0
    late_by: float = 0.0
    """The share of arrivals that are late, and the mean of their exponential delay in seconds."""


@frozen(kw_only=True)
class Scoring:
    radius: float | None = None
    """A fix this near a truth finds it. By default, ten times that truth's CRLB."""

    seconds: float | None = None
    """If given, the emission times must also be this close."""


@frozen(kw_only=True)
class Scenario:
    """A world to draw measurements from, and what estimators are told about it."""

    name: str
    sensors: tuple[Station, ...]
    sigma: dict[str, float]
    region: tuple[float, ...]
    version: int = SCENARIO_VERSION
    description: str = ""
    emitters: Emitters = Emitters()
    geodetic: bool = False
    speed: float | None = None
    carrier: float | None = None
    known: dict[str, float] = Factory(dict)
    pd: float = 1.0
    clutter: float = 0.0
    """The mean number of false detections at each sensor."""

    labelled: bool = False
    samples: int = 1
    """How many times each emitter is measured, `interval` seconds apart."""

    interval: float = 1.0
    given: tuple[str, ...] = ("region", "pd")
    """What every estimator is told: some of `region`, `pd` and `count`."""

    scoring: Scoring = Scoring()
    scatter_sensors: bool = False
    """Each run moves each sensor to a place drawn uniformly from the region."""
    faults: Faults = Faults()
    sweep: dict[str, list[Any]] = Factory(dict)
    """Values to try, by dotted key. Every combination is a point."""

    options: dict[str, dict[str, Any]] = Factory(dict)
    """Each estimator's options in this scenario, by its name."""

    def __attrs_post_init__(self) -> None:
        names = [station.name for station in self.sensors]
        measured = {name for station in self.sensors for name in station.measures}
        references = {station.reference for station in self.sensors} - {None, *names}
        lacking = sorted(measured - self.sigma.keys())
        placed, faults = self.emitters.positions, self.faults
        sizes = [faults.wind, faults.survey, faults.late, faults.late_by, *faults.bias.values()]
        motion = self.emitters.motion or Motion(speed=(0, 0))
        for holds, complaint in (
            (self.version == SCENARIO_VERSION, f"version {self.version} needs a newer geoloc"),
            (measured, "no sensor measures anything; give one `measures`"),
            (len(set(names)) == len(names), "two sensors have one name; rename one"),
            (not references, f"the reference {references} is not among the sensors"),
            (not lacking, f"[sigma] needs a value for {', '.join(lacking)}"),
            (all(value > 0 for value in self.sigma.values()), "every sigma must be above zero"),
            (0 < self.pd <= 1, "pd must be above 0 and at most 1"),
            (
                self.clutter >= 0 and self.emitters.count >= 0,
                "clutter and count cannot be negative",
            ),
            (self.samples >= 1 and self.interval > 0, "samples and interval must be positive"),
            (not (self.labelled and self.clutter), "labelled events cannot have clutter"),
            (set(self.given) <= set(KNOWLEDGE), f"given takes only {', '.join(KNOWLEDGE)}"),
            (all(len(place) in (2, 3) for place in placed), "a position has two or three numbers"),
            (self.emitters.during[0] <= self.emitters.during[1], "emitters.during runs backwards"),
            (0 <= motion.speed[0] <= motion.speed[1], "emitters.motion.speed is LEAST, MOST"),
            (motion.turn >= 0 and 0 <= motion.jitter < 1, "turn or jitter is out of range"),
            (faults.noise >= 0 and faults.speed > -1, "faults.noise or faults.speed is too low"),
            (
                min(sizes) >= 0 and faults.late <= 1,
                "a fault is negative, or faults.late is above 1",
            ),
            (faults.bias.keys() <= measured, "faults.bias names a type that no sensor measures"),
            (not faults.late or faults.late_by, "faults.late needs faults.late_by, in seconds"),
            (
                not (faults.wind or faults.speed)
                or (self.speed or 0) * (1 + faults.speed) > faults.wind,
                "faults.wind and faults.speed need a speed, above the wind's",
            ),
            (all(self.sweep.values()), "a sweep needs at least one value"),
        ):
            if not holds:
                raise InputError(f"Scenario {self.name}: {complaint}.")
