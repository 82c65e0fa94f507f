"""Small arrays with one sensor far off, or two swapped; and differences with a bad reference."""

import re
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest

from geoloc_core import build_problem, locate, score
from geoloc_core.calibration.from_events.differences import independent
from scenes import SOUND

SIGMA = 2e-3


def scene(seed, sensors, kind="toa", errors=0.0, count=60):
    """The table, the sensors' places and the truth. `errors` are added to the arrival times."""
    rng = np.random.default_rng([seed, sensors])
    places, emitters = rng.uniform(0, 1000, (sensors, 2)), rng.uniform(0, 1000, (count, 2))
    times = np.linalg.norm(emitters[:, None] - places, axis=2) / SOUND
    times = rng.normal(times, SIGMA) + errors
    event, sensor = np.indices(times.shape).reshape(2, -1)
    table = pd.DataFrame({"event": event, "sensor": sensor})
    if kind == "tdoa":
        table = table.assign(reference=0, tdoa=(times - times[:, :1]).ravel())[sensor > 0]
    else:
        table[kind] = times.ravel() * (SOUND if kind == "range" else 1)
    return table, places, pd.DataFrame(emitters, columns=["x", "y"]).assign(event=range(count))


def solved(table, places):
    return locate(table, places, **({} if "range" in table else {"speed": SOUND}))


def ok_and_held(pairs):
    """The share of fixes that are ok, and of those whose ellipse holds the truth."""
    runs = [(located.fixes[located.fixes.status == "ok"], truth) for located, truth in pairs]
    held = sum(len(ok) * score(ok, truth)["coverage"] for ok, truth in runs if len(ok))
    found = sum(len(ok) for ok, _ in runs)
    return found / sum(len(truth) for _, truth in runs), held / found


@pytest.mark.parametrize("sensors", [4, 5])
@pytest.mark.parametrize("kind", ["toa", "tdoa", "range"])
def test_one_sensor_that_is_listed_far_from_its_place(kind, sensors):
    runs = []
    for seed in range(4):
        table, places, truth = scene(seed, sensors, kind)
        places[0] += [300, -250]
        runs.append((solved(table, places), truth))
    ok, held = ok_and_held(runs)
    assert (ok > 0.7, held > 0.88) == (True, True)
    assert sum("misplaced: 0 by 390 m" in " ".join(run.notes) for run, _ in runs) >= 2


def test_the_reference_of_four_is_half_a_second_late():
    scenes = [scene(seed, 4, "tdoa", errors=[0.5, 0, 0, 0]) for seed in range(4)]
    ok, held = ok_and_held([(solved(table, places), truth) for table, places, truth in scenes])
    assert (ok > 0.7, held > 0.88) == (True, True)


@pytest.mark.parametrize("pairs", [list(combinations(range(5), 2)), list(pairwise(range(5)))])
def test_a_late_sensor_that_is_only_ever_a_reference(pairs):
    table, places, truth = scene(0, 5, errors=[0.5, 0, 0, 0, 0])
    times, (first, second) = table.toa.to_numpy().reshape(60, 5), np.transpose(pairs)
    table = {
        "event": np.arange(60).repeat(len(pairs)),
        "tdoa": (times[:, second] - times[:, first]).ravel(),
    }
    located = solved(
        table | {"sensor": np.tile(second, 60), "reference": np.tile(first, 60)}, places
    )
    assert "0 is 500 ms late" in " ".join(located.notes)
    ok, held = ok_and_held([(located, truth)])
    assert (ok > 0.9, held > 0.85) == (True, True)


def test_a_calibration_for_a_misplaced_sensor_holds_when_another_drops_out():
    table, places, truth = scene(0, 5)
    places[0] += 300
    later = locate(table[table.sensor < 4], places, calibration=solved(table, places).calibration)
    assert ok_and_held([(later, truth)])[0] > 0.8


def test_a_calibration_from_a_rejected_run_gives_no_ok_fix():
    table, places, _ = scene(0, 7)
    places[[0, 2]] = places[[2, 0]]
    first = locate(table, places, speed=SOUND, sigma={"toa": SIGMA})
    assert first.calibration.learned
    later = locate(table, places, calibration=first.calibration, self_calibrate="off")
    assert "ok" not in set(later.fixes.status)
    assert "such a run" in " ".join(later.notes)


def test_more_is_learned_on_top_of_a_calibration():
    table, places, _ = scene(0, 6, errors=0.008 * np.eye(6)[3])
    later, _, truth = scene(0, 6, errors=0.008 * np.eye(6)[[1, 3]].sum(axis=0))
    located = locate(later, places, calibration=solved(table, places).calibration)
    assert ok_and_held([(located, truth)])[0] > 0.95


def test_times_that_count_from_each_events_first_arrival_show_no_drift():
    table, places, truth = scene(0, 8, count=80)
    places += np.random.default_rng(0).normal(0, 8, places.shape)
    restarted = table.toa - table.groupby("event").toa.transform("min")
    runs = [
        solved(table.assign(toa=toa), places) for toa in (restarted, restarted + 10 * table.event)
    ]
    assert "over the run" not in " ".join(runs[0].notes)
    assert ok_and_held([(runs[0], truth)])[0] > 0.95
    assert runs[0].arrays.position == pytest.approx(runs[1].arrays.position, abs=1)


def test_a_sensor_that_may_be_on_either_side_of_the_others_gives_no_ok_fix():
    rng = np.random.default_rng(0)
    places = np.array([[500.0, 400], [0, 0], [450, 0], [1000, 0]])
    emitters = rng.uniform([0, 100], 1000, (60, 2))
    event, sensor = np.indices((60, 4)).reshape(2, -1)
    ranges = rng.normal(np.linalg.norm(emitters[event] - places[sensor], axis=1), 0.5)
    places[0] = [250, -50]
    located = solved({"event": event, "sensor": sensor, "range": ranges}, places)
    assert "ok" not in set(located.fixes.status)
    assert "too few remain to say how" in " ".join(located.notes)


@pytest.mark.parametrize("sensors", [5, 7])
@pytest.mark.parametrize("kind", ["toa", "tdoa", "range"])
def test_two_swapped_sensors_are_named(kind, sensors):
    table, places, _ = scene(0, sensors, kind)
    places[[0, 2]] = places[[2, 0]]
    sigma = {kind: SIGMA * (SOUND if kind == "range" else 1.5)}
    located = locate(table, places, speed=SOUND, sigma=sigma)
    assert "ok" not in set(located.fixes.status)
    assert "if 0 and 2 swap their positions" in " ".join(located.notes)


@pytest.mark.parametrize("sensors", [4, 8])
def test_ranges_that_came_from_a_wrong_speed(sensors):
    table, places, truth = scene(0, sensors, "range")
    located = solved(table.assign(range=1.02 * table.range), places)
    percent = re.search(r"every range is (\S+)% too long", " ".join(located.notes))[1]
    assert float(percent) == pytest.approx(2, abs=0.2)
    assert score(located, truth)["median"] < 1.5 * score(solved(table, places), truth)["median"]
    assert score(located, truth)["coverage"] > 0.88


def test_long_ranges_beside_arrival_times():
    table, places, truth = scene(0, 6)
    table["range"] = 1.02 * scene(0, 6, "range")[0].range
    located = locate(table, places, speed=SOUND, sigma={"toa": SIGMA, "range": SIGMA * SOUND})
    assert "every range is 2% too long" in " ".join(located.notes)
    assert score(located, truth)["median"] < 1


def test_ranges_whose_speed_changes():
    table, places, truth = scene(0, 8, "range", count=150)
    located = solved(table.assign(range=table.range * (1 + 0.02 * (table.event >= 75))), places)
    assert "scale changes" in " ".join(located.notes)
    assert score(located, truth)["median"] < 1.5 * score(solved(table, places), truth)["median"]
    assert score(located, truth)["coverage"] > 0.88


@pytest.mark.parametrize("labelled", [True, False])
def test_emitters_high_above_a_flat_array_are_sent_to_3d(labelled):
    table, places, truth = scene(0, 7)
    flat = np.linalg.norm(truth[["x", "y"]].to_numpy()[table.event] - places[table.sensor], axis=1)
    heights = np.linspace(0, 200, 60)[table.event * 7 % 60]
    table["toa"] += (np.hypot(flat, heights) - flat) / SOUND + 10 * table.event
    table = table if labelled else table.drop(columns="event")
    located = solved(table, places)
    assert "ok" not in set(located.fixes.status)
    apart = re.search(r"far better in 3D, some (\d+) m", " ".join(located.notes))[1]
    assert float(apart) == pytest.approx(100, rel=0.3)
    advised = locate(table, places, speed=SOUND, dims=3, side="above").fixes
    assert np.mean(advised.status == "ok") > 0.9


def test_a_few_late_arrivals_are_not_taken_for_height():
    """Only the events that are not sampled for the test of heights have them."""
    late = np.zeros((300, 8))
    late[1::7, 2] = late[3::7, 5] = np.linspace(0.02, 0.2, 43)
    table, places, _ = scene(0, 8, errors=late, count=300)
    assert np.mean(solved(table, places).fixes.status == "ok") > 0.95


@pytest.mark.parametrize(("share", "delay"), [(0.2, 0.02), (0.1, 0.5)])
def test_differences_with_late_arrivals_are_as_good_as_the_arrivals(share, delay):
    rng = np.random.default_rng(0)
    late = (rng.random((200, 10)) < share) * rng.exponential(delay, (200, 10))
    scenes = [scene(0, 10, kind, late, count=200) for kind in ("toa", "tdoa")]
    runs = [(solved(table, places), truth) for table, places, truth in scenes]
    ok, held = ok_and_held(runs[1:])
    assert (ok > 0.9, held > 0.89) == (True, True)
    assert score(*runs[1])["median"] == pytest.approx(score(*runs[0])["median"], rel=0.1)


@pytest.mark.parametrize("by_sensor", [False, True])
@pytest.mark.parametrize("pairs", [[(1, 0), (2, 0), (3, 0)], [(1, 0), (2, 1), (2, 3)]])
def test_independent_values_keep_the_chi_square(pairs, by_sensor):
    rng, (sensor, reference) = np.random.default_rng(0), np.transpose(pairs)
    problem = build_problem(
        {"tdoa": np.zeros(3)},
        sigma={"tdoa": 1.0},
        sensors=rng.uniform(0, 1000, (4, 2)),
        sensor=sensor,
        reference=reference,
        event=np.zeros(3, int),
        speed=SOUND,
    )
    values = np.arange(3), np.zeros(3, int)
    new = independent(problem, problem.group, values, np.array([0]), by_sensor)
    incidence, residuals = np.eye(4)[sensor] - np.eye(4)[reference], rng.normal(size=3)
    left = new.matrix @ residuals
    if by_sensor:
        left -= new.offset_slopes * np.linalg.lstsq(new.offset_slopes[:, None], left)[0]
    assert len(left) == 3 + by_sensor
    assert left @ left == pytest.approx(
        residuals @ np.linalg.solve(incidence @ incidence.T / 2, residuals)
    )
