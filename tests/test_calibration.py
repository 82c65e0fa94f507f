import numpy as np
import pandas as pd
import pytest

from geoloc_core import Calibration, InputError, calibrate, locate
from scenes import FLAGS, SQUARE, arrivals, bearings, xy

PLACES = {"north": (400, 850), "south": (700, 150), "west": (100, 400), "tag": (620, 540)}
BEACONS = pd.DataFrame(
    [(name, *xy) for name, xy in PLACES.items()][:3], columns=["emitter", "x", "y"]
)
OFFSETS, DRIFTS = (
    np.array([0, 4000, -170, 0.4, 33, -2500]),
    np.array([5, -40, 90, 0, 12, -70]) * 1e-6,
)
NOISE = np.array([1, 1, 1, 1, 3, 1]) * 1e-3


def campaign(pings=90, jitter=20.0):
    """Six hours from clocks that are up to an hour apart, drift, wander, miss and hear echoes."""
    rng = np.random.default_rng(0)
    names = np.repeat(list(PLACES), pings)
    times = (
        np.cumsum(240 + rng.uniform(-jitter, jitter, (4, pings)), axis=1)
        + np.arange(4)[:, None] * 50
    ).ravel()
    table = arrivals([PLACES[name] for name in names], times=times).assign(emitter=names.repeat(6))
    sensor, rows = table.sensor.str[1:].astype(int).to_numpy(), len(table)
    wander = 0.02 * np.sin(table.toa / 4000 + sensor)
    table["toa"] += OFFSETS[sensor] + DRIFTS[sensor] * table.toa + wander + 1.7e9
    table["toa"] += rng.normal(0, NOISE[sensor]) + 0.05 * (rng.random(rows) < 0.02)
    return table[rng.random(rows) < 0.9]


def tag_errors(table, calibration, **flags):
    fixes = locate(
        table[table.emitter == "tag"].drop(columns="event"), calibration=calibration, **flags
    ).fixes
    return np.linalg.norm(xy(fixes) - PLACES["tag"], axis=1)


@pytest.mark.parametrize("labelled", [False, True])
def test_clocks_noise_and_speed(labelled, tmp_path):
    table = campaign()
    given = table if labelled else table.drop(columns="event")
    learned = calibrate(given, beacons=BEACONS, speed=330, sigma={"toa": 1e-3}, estimate_speed=True)
    assert learned.speed == pytest.approx(343, abs=0.2)
    offsets = np.array([learned.sensors[f"S{s}"].clock.errors[0] for s in range(6)])
    assert offsets - offsets[0] == pytest.approx(OFFSETS, abs=0.1)
    noise = [learned.sensors[f"S{s}"].sigma["toa"] for s in range(6)]
    assert noise == pytest.approx(NOISE, rel=0.35)
    learned.save(tmp_path / "c.json")
    assert Calibration.load(tmp_path / "c.json") == learned
    errors = tag_errors(table, tmp_path / "c.json")
    assert len(errors) == 90
    assert np.nanmedian(errors) < 0.7
    assert len(learned.plot().axes) == 4


def test_sensors_that_cannot_be_tied_in_are_named_and_left_out():
    table = campaign().drop(columns="event")
    stray = table.sensor == "S3"
    table.loc[stray, "toa"] = 1.7e9 + np.random.default_rng(1).uniform(0, 21_000, stray.sum())
    table = table[(table.sensor != "S4") | (table.emitter == "tag")]
    learned = calibrate(table, beacons=BEACONS, **FLAGS)
    assert learned.untied.keys() == {"S3", "S4"}
    assert "not tied in (S3, S4)" in " ".join(
        locate(table, calibration=learned, **FLAGS).notes
    ).replace("S4, S3", "S3, S4")


def test_strictly_periodic_beacons_get_a_warning():
    learned = calibrate(campaign(jitter=0).drop(columns="event"), beacons=BEACONS, **FLAGS)
    assert "whole intervals" in " ".join(learned.notes)


def test_one_beacon_cannot_give_the_speed():
    with pytest.raises(InputError, match="cannot tell the speed"):
        calibrate(campaign(), beacons=BEACONS[:1], estimate_speed=True, **FLAGS)


def test_radio_clocks_to_nanoseconds_from_events_at_known_places():
    rng = np.random.default_rng(0)
    places, sent = rng.uniform(-5e4, 15e4, (400, 2)), np.sort(rng.uniform(0, 600, 400))
    flight = np.linalg.norm(places[:, None] - 100 * SQUARE, axis=-1) / 299_792_458
    toa = (
        (sent[:, None] + flight) * (1 + DRIFTS) + OFFSETS / 100 + rng.normal(0, 2e-8, flight.shape)
    )
    event, sensor = np.indices(toa.shape).reshape(2, -1)
    table = {
        "event": event,
        "sensor": sensor,
        "toa_ns": np.rint(toa.ravel() * 1e9).astype(np.int64),
    }
    flags = {"speed": "light", "sigma": {"toa_ns": 20}}
    beacons = {"event": np.arange(400)[::2], "x": places[::2, 0], "y": places[::2, 1]}
    fixes = locate(
        table,
        100 * SQUARE,
        calibration=calibrate(table, 100 * SQUARE, beacons=beacons, **flags),
        **flags,
    ).fixes
    assert np.median(np.linalg.norm(xy(fixes) - places, axis=1)[1::2]) < 30


def test_bearing_biases_across_north():
    rng, biases = np.random.default_rng(0), np.array([0, 5, -12, 179, 2, -3])
    table = pd.concat(
        bearings(np.array(place), SQUARE).assign(emitter=name, event=f"{name}{n}", sensor=range(6))
        for name, place in PLACES.items()
        for n in range(15)
    )
    table["bearing"] = (table.bearing + biases[table.sensor] + rng.normal(0, 2, len(table))) % 360
    learned = calibrate(table, beacons=BEACONS, sigma={"bearing": 5})
    found = np.array([learned.sensors[str(s)].bias["bearing"] for s in range(6)])
    assert (found - biases + 180) % 360 - 180 == pytest.approx(0, abs=1)
    assert np.mean([entry.sigma["bearing"] for entry in learned.sensors.values()]) == pytest.approx(
        2, rel=0.15
    )
    assert tag_errors(table, learned) < 5


def test_a_beacon_in_the_wrong_place_gets_a_warning():
    table, swapped = campaign(), BEACONS.assign(x=[850, 700, 100], y=[400, 150, 400])
    assert "may be wrong" in " ".join(calibrate(table, beacons=swapped[:2], **FLAGS).notes)
    assert "may be wrong" not in " ".join(calibrate(table, beacons=BEACONS, **FLAGS).notes)
