"""The built-in types and frames, against geodesy, closed forms and finite differences."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from geoloc_core import InputError, build_problem, locate
from geoloc_core.base.frames import Ellipsoid
from geoloc_core.models.propagation import LIGHT, parse_speed
from geoloc_core.numerics import cramer_rao, evaluate
from scenes import SOUND, SQUARE, xy

GEOD = pyproj.Geod(ellps="WGS84")
TO_EARTH_FIXED = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978")


def earth_fixed(positions):
    return np.column_stack(TO_EARTH_FIXED.transform(*np.atleast_2d(positions).T))


@given(
    st.floats(-85, 85), st.floats(-180, 180), st.floats(-4, 4), st.floats(-4, 4), st.floats(0, 2e4)
)
def test_the_ellipsoid_keeps_true_distances_and_inverts(lat, lon, north, east, height):
    frame, points = (
        Ellipsoid(lat, lon),
        np.array([[lat, lon, 0], [lat + north, lon + east, height]]),
    )
    coordinates = frame.coordinates(points)
    cartesian = frame.cartesian(coordinates)
    chord = np.linalg.norm(np.diff(earth_fixed(points), axis=0))
    assert np.linalg.norm(cartesian[1] - cartesian[0]) == pytest.approx(chord, abs=1e-5)
    assert frame.from_cartesian(cartesian) == pytest.approx(coordinates, abs=1e-3)


@pytest.mark.parametrize("home", [(47, 8), (-17, 179.7), (78, -40)])
def test_known_height_is_above_the_ellipsoid_and_nanoseconds_survive(home):
    sensors = np.array(
        [[0, 0, 400], [1.2, 0.3, 900], [0.2, 1.6, 20], [-1, -0.7, 1500], [-0.6, 1, 80]]
    )
    sensors[:, :2] += home
    sensors[:, 1] = (sensors[:, 1] + 180) % 360 - 180
    truth = np.array([home[0] + 0.9, (home[1] + 2 + 180) % 360 - 180, 11_000])
    flight = np.linalg.norm(earth_fixed(sensors) - earth_fixed(truth), axis=1) / LIGHT
    sent = 1_700_000_000_123_456_789
    table = pd.DataFrame(sensors, columns=["lat", "lon", "height"])
    table = table.assign(event=1, toa_ns=sent + np.rint(flight * 1e9).astype(np.int64))
    fix = locate(table, speed="light", sigma={"toa_ns": 1}, emitter_height=11_000).fixes.iloc[0]
    assert GEOD.inv(fix.lon, fix.lat, truth[1], truth[0])[2] < 3
    assert abs(int(fix.time) - sent) < 10


def test_north_is_each_sensors_own():
    sensors, (lat, lon) = np.array([[69, 14], [70, 27], [72.5, 20]]), (70.2, 19.5)
    azimuths = GEOD.inv(sensors[:, 1], sensors[:, 0], [lon] * 3, [lat] * 3)[0]
    table = {"event": 1, "lat": sensors[:, 0], "lon": sensors[:, 1], "bearing": azimuths}
    fix = locate(table, sigma={"bearing": 0.01}).fixes.iloc[0]
    assert GEOD.inv(fix.lon, fix.lat, lon, lat)[2] < 1


def test_elevation_and_bearing_from_one_sensor_fix_an_emitter_of_known_height():
    row = {"event": [1], "x": 0, "y": 0, "z": 100, "bearing": 90, "elevation": -45}
    fixes = locate(row, sigma={"bearing": 1, "elevation": 1}, emitter_height=0).fixes
    assert xy(fixes)[0] == pytest.approx([100, 0], abs=1e-3)


def test_differences_are_sensor_minus_reference():
    """The sensor is 300 m from the emitter and closing at 10 m/s; the reference, 500 m."""
    problem = build_problem(
        {"tdoa": [-200 / SOUND], "fdoa": [10 * 1000 / SOUND]},
        sigma={"tdoa": 1e-6, "fdoa": 1e-6},
        position=[[0, 300]],
        velocity=[[0, -10]],
        reference_position=[[500, 0]],
        speed=SOUND,
        carrier=1000,
    )
    assert evaluate(problem, np.array([[0]]), np.zeros((1, 3))).cost[0] < 1e-6


def test_correlated_differences_are_as_good_as_the_arrival_times_behind_them():
    toa = np.linalg.norm(SQUARE - [300, 400], axis=1) / SOUND
    toa += np.random.default_rng(0).normal(0, 1e-3, 6)
    shared = {"sensors": SQUARE, "speed": SOUND}
    times = build_problem({"toa": toa}, sigma={"toa": 1e-3}, sensor=range(6), **shared)
    differences = build_problem(
        {"tdoa": toa[1:] - toa[0]},
        sigma={"tdoa": 2**0.5 * 1e-3},
        sensor=range(1, 6),
        reference=0,
        **shared,
    )
    point = np.array([[302.0, 399, 0]])
    ours, theirs = (evaluate(p, np.arange(len(p))[None], point) for p in (times, differences))
    assert ours.cost == pytest.approx(theirs.cost)
    assert ours.information == pytest.approx(theirs.information)


def test_the_bound_of_a_ring_of_sensors_has_its_closed_form():
    angles = np.arange(8) * np.pi / 4
    ring = 500 * np.column_stack([np.cos(angles), np.sin(angles)])
    problem = build_problem({"toa": np.zeros(8)}, sigma={"toa": 0.01}, position=ring, speed=SOUND)
    bound = cramer_rao(problem, np.arange(8)[None], np.zeros((1, 3)))[0]
    assert bound == pytest.approx(2 * (0.01 * SOUND) ** 2 / 8 * np.eye(2), abs=1e-9)


def test_mixed_rows_give_scipys_least_squares_answer():
    rng, truth = np.random.default_rng(1), np.array([700.0, 350])
    toa = np.linalg.norm(SQUARE - truth, axis=1) / SOUND + rng.normal(0, 0.01, 6)
    bearing = np.degrees(np.arctan2(*(truth - SQUARE).T)) + rng.normal(0, 1, 6)
    toa[:2], bearing[4:] = np.nan, np.nan

    def residuals(state):
        offsets = state[:2] - SQUARE
        timing = (toa - state[2] - np.linalg.norm(offsets, axis=1) / SOUND) / 0.01
        return np.nan_to_num([*timing, *(bearing - np.degrees(np.arctan2(*offsets.T)))])

    expected = least_squares(residuals, [*truth, 0], xtol=1e-14, ftol=1e-14)
    table = {"event": 1, "sensor": range(6), "toa": toa, "bearing": bearing}
    fix = locate(table, SQUARE, speed=SOUND, sigma={"toa": 0.01, "bearing": 1}).fixes.iloc[0]
    assert [fix.x, fix.y, fix.time] == pytest.approx(expected.x, abs=1e-3)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac)[:2, :2]
    assert [fix.cov_xx, fix.cov_xy, fix.cov_yy] == pytest.approx(
        covariance.ravel()[[0, 1, 3]], rel=1e-3
    )
    variances, axes = np.linalg.eigh(covariance)
    assert fix.ellipse_major == pytest.approx(np.sqrt(5.991 * variances[1]), rel=1e-3)
    assert fix.ellipse_bearing == pytest.approx(np.degrees(np.arctan2(*axes[:, 1])) % 180, abs=0.1)


def test_speeds_by_name():
    assert parse_speed("air") == pytest.approx(343.2, abs=0.05)
    assert parse_speed("air:-3") == pytest.approx(329.5, abs=0.05)
    assert parse_speed("Radio") == LIGHT / 1.0003
    for wrong in ("fast", "0", "-3", "air:-300", "nan", "light:3"):
        with pytest.raises(InputError, match="speed"):
            parse_speed(wrong)
