"""Inputs on which a plain likelihood gives a confident, wrong answer."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

import geoloc_core
from geoloc_core import build_problem, locate, score
from geoloc_ml import MaximumLikelihood
from scenes import SOUND, SQUARE

FAULTS = Path(__file__).with_name("faults")


@pytest.fixture
def fixes(geoloc):
    def run(folder, flags):
        words = [FAULTS / folder / w if w.endswith(".csv") else w for w in flags.split()]
        return geoloc("locate", *words).table()

    return run


@pytest.mark.parametrize("file", ["pairs.csv", "one_reference.csv"])
def test_all_pairs_say_no_more_than_one_reference(fixes, file):
    found = fixes("all-pairs", f"{file} --sensors mics.csv --speed 343 --sigma tdoa=0.001414")
    columns = ["x", "y", "ellipse_major", "ellipse_minor"]
    assert list(found[columns].iloc[0]) == pytest.approx([21.98, 31.11, 0.51, 0.50], abs=0.011)


@pytest.mark.parametrize(
    "pairs", [list(combinations(range(6), 2)), [(0, 1), (1, 2), (2, 3), (4, 3), (4, 5)]]
)
def test_differences_of_any_pairs_equal_the_arrival_times(pairs):
    toa = np.hypot(*(SQUARE - [300, 400]).T) / SOUND + np.random.default_rng(0).normal(0, 1e-3, 6)
    sensor, reference = np.array(pairs).T
    common = {"sensors": SQUARE, "speed": SOUND}
    direct = build_problem(
        {"toa": toa}, sensor=np.arange(6), event=np.zeros(6, int), sigma={"toa": 1e-3}, **common
    )
    differences = build_problem(
        {"tdoa": toa[sensor] - toa[reference]},
        sensor=sensor,
        reference=reference,
        event=0 * sensor,
        sigma={"tdoa": 2**0.5 * 1e-3},
        **common,
    )
    ours, expected = (MaximumLikelihood().locate(p) for p in (differences, direct))
    assert ours.position == pytest.approx(expected.position, abs=0.01)
    assert ours.covariance == pytest.approx(expected.covariance, abs=2e-3)


def test_a_fix_on_top_of_an_observer_is_not_ok(fixes):
    columns = "--column event=obs_id --column x=utm_x --column y=utm_y"
    fix = fixes("on-observer", f"bearings.csv --sigma bearing=8 {columns}").iloc[0]
    assert fix.status != "ok" or np.hypot(fix.x - 499305, fix.y - 4400015) < 5


def test_p_and_s_waves_are_one_earthquake(fixes):
    found = fixes("two-speeds", "picks.csv --sensors stations.csv --sigma toa=0.05")
    assert list(found.measurements) == [14]
    assert (found.lat[0], found.lon[0]) == pytest.approx((-21.05, -69.35), abs=0.005)
    assert found.height[0] == pytest.approx(-12_000, abs=1500)


def test_earthquakes_below_a_flat_array(fixes):
    flags = "picks.csv --sensors stations.csv --speed 6000 --sigma toa=0.05 --side below"
    found = fixes("underground", flags)
    expected = np.array([[-21.05, -69.35], [-21.2, -69.5]])
    assert found[["lat", "lon"]].to_numpy() == pytest.approx(expected, abs=0.005)
    assert list(found.height) == pytest.approx([-12_000, -6000], abs=2500)


@pytest.mark.parametrize("offset", [0, 90, 179.5, 180, 181])
def test_a_periodic_type_with_an_offset(offset):
    class Uncalibrated(geoloc_core.Measurement):
        name, unit, period, offset, uses_height = "angle", "degrees", 360.0, "turn", False

        def predict(self, emitter, sites):
            direction = sites.direction(emitter)
            return np.degrees(np.arctan2(direction[..., 0], direction[..., 1]))

    angles = np.degrees(np.arctan2(*([300, 400] - SQUARE).T)) + offset
    problem = build_problem(
        {"angle": (angles + np.random.default_rng(0).normal(0, 0.5, 6)) % 360},
        position=SQUARE,
        event=np.zeros(6, int),
        sigma={"angle": 0.5},
        measurements=[Uncalibrated()],
    )
    found = MaximumLikelihood().locate(problem)
    assert (found.status[0], found.used[0]) == ("ok", 6)
    assert found.position[0, :2] == pytest.approx([300, 400], abs=10)


def test_the_truths_own_error_is_added_to_the_covariance():
    fix = {"event": [1], "x": [3], "y": [4], "cov_xx": [1], "cov_xy": [0], "cov_yy": [1]}
    exact, rough = (score(fix, {"event": [1], "x": [0], "y": [0]}, truth_sigma=s) for s in (0, 2))
    assert (exact["nees"], exact["coverage"]) == (pytest.approx(25 / 2), 0)
    assert (rough["nees"], rough["coverage"]) == (pytest.approx(25 / 5 / 2), 1)


@pytest.mark.parametrize("sigma", [3, 10, 20])
def test_the_ellipses_of_rough_bearings_hold(sigma):
    rng, count = np.random.default_rng(0), 1500
    angles = rng.uniform(0, 2 * np.pi, (count, 1)) + rng.uniform(0.2, 0.9, (count, 3)).cumsum(
        axis=1
    )
    ranges = rng.uniform(150, 600, angles.shape)
    table = {"event": np.arange(count).repeat(3), "x": -ranges * np.sin(angles)}
    table |= {"y": -ranges * np.cos(angles), "bearing": rng.normal(np.degrees(angles), sigma)}
    table = {name: column.ravel() for name, column in table.items()}
    fixes = locate(table, sigma={"bearing": sigma}, self_calibrate="off").arrays
    ok = fixes.take(fixes.status == "ok")
    errors = ok.position[:, :2, None]
    squares = (errors * np.linalg.solve(ok.covariance, errors)).sum(axis=(1, 2))
    assert 0.93 < np.mean(squares < 5.99) < 0.98
