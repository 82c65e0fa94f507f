"""Recordings from free clocks, with beacons and with tags to check on. From first principles."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from geoloc_core import calibrate, locate
from scenes import xy

LAYOUT = np.array(
    [[0, 0], [1, 0], [1, 1], [0, 1], [0.45, 0.6], [0.8, 0.3], [0.15, 0.4], [0.5, 0.05]]
)
MOORINGS = np.array([[0.4, 0.85], [0.7, 0.15], [0.1, 0.25], [0.9, 0.7]])


class Medium(NamedTuple):
    speed: float
    size: float
    sigma: float
    duration: float
    wander: float
    """Each clock swings by up to this much, in seconds."""


RADIO = Medium(3e8, 1e5, 5e-8, 900, 2e-6)
WATER = Medium(1500, 500, 3e-4, 40_000, 1e-2)


class Campaign(NamedTuple):
    table: pd.DataFrame
    sensors: pd.DataFrame
    beacons: pd.DataFrame
    tags: pd.DataFrame
    flags: dict

    def calibrated(self, **more):
        return calibrate(self.table, self.sensors, beacons=self.beacons, **self.flags | more)

    def located(self, calibration, **more):
        """The tags' fixes, with each one's `error`, and that in 95% ellipses as `reach`."""
        rows = self.table[self.table.event.isin(self.tags.event)]
        fixes = locate(rows, self.sensors, calibration=calibration, **self.flags | more).fixes
        return self.judged(fixes)

    def judged(self, fixes):
        fixes = fixes[fixes.status != "failed"]
        errors = xy(fixes) - xy(self.tags.set_index("event").loc[fixes.event])
        covariances = fixes[["cov_xx", "cov_xy", "cov_xy", "cov_yy"]].to_numpy().reshape(-1, 2, 2)
        squares = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors)
        return fixes.assign(error=np.hypot(*errors.T), reach=np.sqrt(squares / 5.991))


def campaign(
    medium=RADIO,
    seed=0,
    pings=400,
    sensors=8,
    jumps=(),
    misplaced=(),
    moored=False,
    free=True,
    wild=0.01,
    heard=0.8,
    report_error=0.0,
    beacons_during=(0.0, 1.0),
):
    """`jumps` are (sensor, share of the run, seconds), and `misplaced` are (sensor, east, north).

    Half the pings are beacons'. The rest are tags', which ping throughout.
    """
    rng = np.random.default_rng(seed)
    places = medium.size * np.vstack([LAYOUT, rng.random((sensors, 2))])[:sensors]
    shares = np.append(rng.uniform(*beacons_during, pings), rng.random(pings))
    sent, sources = medium.duration * shares, medium.size * rng.uniform(0.05, 0.95, (2 * pings, 2))
    emitters = np.array([f"B{n % len(MOORINGS)}" for n in range(pings)] + ["tag"] * pings)
    if moored:
        sources[:pings] = medium.size * MOORINGS[np.arange(pings) % len(MOORINGS)]

    event, sensor = np.nonzero(rng.random((2 * pings, sensors)) < heard)
    arrived = sent[event] + np.hypot(*(sources[event] - places[sensor]).T) / medium.speed
    offsets, drifts, swings, phases = rng.uniform(-1, 1, (4, sensors))
    clock = 100 * offsets[sensor] + 2e-5 * drifts[sensor] * arrived
    clock += (
        medium.wander * swings[sensor] * np.sin(8 * arrived / medium.duration + 3 * phases[sensor])
    )
    toa = arrived + (clock if free else 3 * medium.sigma * offsets[sensor])
    for which, share, size in jumps:
        toa += size * ((sensor == which) & (arrived > share * medium.duration))
    echoes = (rng.random(len(toa)) < wild) * rng.uniform(10, 100, len(toa))
    toa += medium.sigma * (rng.normal(size=len(toa)) + echoes)

    listed = places.copy()
    for which, east, north in misplaced:
        listed[which] -= east, north
    names, events = (
        np.char.add("S", np.arange(sensors).astype(str)),
        np.char.add("e", np.arange(2 * pings).astype(str)),
    )
    table = {"emitter": emitters[event], "event": events[event], "sensor": names[sensor]}
    truth = pd.DataFrame({"event": events, "x": sources[:, 0], "y": sources[:, 1], "sent": sent})
    beacons = truth[:pings].drop(columns="sent")
    if moored:
        beacons = (
            beacons[: len(MOORINGS)].drop(columns="event").assign(emitter=emitters[: len(MOORINGS)])
        )
    beacons[["x", "y"]] += rng.normal(0, report_error, (len(beacons), 2))
    return Campaign(
        pd.DataFrame(table | {"toa": toa + 1000}).assign(sent=sent[event] + 1000),
        pd.DataFrame({"sensor": names, "x": listed[:, 0], "y": listed[:, 1]}),
        beacons,
        truth[pings:],
        {"speed": medium.speed, "sigma": {"toa": medium.sigma}},
    )
