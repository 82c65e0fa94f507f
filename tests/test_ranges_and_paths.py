"""Ranges, and paths along the Earth, against first principles and GeographicLib's geodesics."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geoloc_core import InputError, build_problem, locate, score
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.sites import Sites
from geoloc_core.models.measurements import Range
from geoloc_core.models.propagation import LIGHT
from scenes import FLAGS, SQUARE, arrivals, xy

GEOD = pyproj.Geod(ellps="WGS84")


@given(st.integers(0, 10**6), st.integers(3, 7), st.booleans(), st.booleans())
def test_trilateration_is_exact_without_noise(seed, count, flat, height_known):
    rng = np.random.default_rng(seed)
    sensors = rng.uniform(-100, 100, (count + 1, 3)) * (1, 1, not flat) + (5e5, 5e6, 0)
    emitter = rng.uniform(-300, 300, 3) + np.array([5e5, 5e6, 0])
    values = np.append(np.linalg.norm(sensors[:-1] - emitter, axis=1), np.nan)[None]
    sites = Sites.of(position=sensors).take(np.arange(count + 1)[None])
    starts = Range().starts(values, sites, emitter[2:] if height_known else None)[0]
    assert np.linalg.norm(starts - emitter, axis=1).min() < 1e-3


def test_two_ranges_are_ambiguous_and_a_lone_column_needs_no_flag():
    table = pd.DataFrame({"event": 1, "x": SQUARE[:, 0], "y": SQUARE[:, 1], "sigma_range_m": 0.1})
    table["Distance (km)"] = np.linalg.norm(SQUARE - [300, 400], axis=1) / 1000
    assert xy(locate(table).fixes)[0] == pytest.approx([300, 400], abs=1e-6)
    fix = locate(table[:2]).fixes.iloc[0]
    assert (fix.status, sorted([fix.y, fix.alt_y])) == ("ambiguous", pytest.approx([-400, 400]))


@pytest.mark.parametrize("sigma", [{"range": 0.1}, None])
def test_real_ranges_to_anchors(data, sigma):
    folder = data / "uwb"
    tables = folder / "measurements.csv", folder / "sensors.csv"
    fixes = locate(*tables, sigma=sigma, emitter_height=0.97).fixes
    assert np.median(np.hypot(*(xy(fixes) - xy(pd.read_csv(folder / "truth.csv"))).T)) < 0.06
    assert score(fixes, folder / "truth.csv", truth_sigma=0.02)["coverage"] >= 0.9


def over_the_surface(seed, metres, count=5):
    rng = np.random.default_rng(seed)
    home = np.tile([[rng.uniform(-180, 180)], [rng.uniform(-55, 55)]], count + 1)
    away = rng.uniform(0, 360, count + 1), metres * rng.uniform(0.2, 1, count + 1)
    lon, lat, _ = GEOD.fwd(*home, *away)
    lengths = GEOD.inv(lon[1:], lat[1:], [lon[0]] * count, [lat[0]] * count)[2]
    return (lon[0], lat[0]), pd.DataFrame({"lat": lat[1:], "lon": lon[1:], "range": lengths})


@given(
    st.integers(0, 10**6), st.sampled_from([2e3, 1e5, 3e6, 8e6]), st.sampled_from(["toa", "range"])
)
def test_geodesics_from_a_field_to_a_hemisphere(seed, metres, column):
    truth, table = over_the_surface(seed, metres)
    flags = {"sigma": {"range": metres * 1e-6}}
    if column == "toa":
        table = table.assign(toa=table.pop("range") / LIGHT)
        flags = {"speed": "light", "sigma": {"toa": metres * 1e-6 / LIGHT}}
    fix = locate(table.assign(event=1, height=50), path="surface", **flags).fixes.iloc[0]
    assert (fix.status, GEOD.inv(fix.lon, fix.lat, *truth)[2] < metres * 1e-5) == ("ok", True)


def test_the_slope_along_the_surface_matches_finite_differences():
    _, table = over_the_surface(0, 3e6)
    position = table[["lat", "lon"]].assign(height=900)
    problem = build_problem(
        {"range": table.range}, position=position, geodetic=True, emitter_height=0, path="surface"
    )
    emitter = problem.frame.cartesian(np.array([[4e5, -7e5, 1e4]]))
    expected = Measurement.jacobian(Range(), emitter, problem.sites)
    assert Range().jacobian(emitter, problem.sites) == pytest.approx(expected, abs=2e-5)


def test_unlabelled_arrivals_along_the_surface():
    truth, table = over_the_surface(3, 4e6, count=7)
    table = table.assign(toa=table.pop("range") / LIGHT)
    fixes = locate(table, path="surface", speed="light", sigma={"toa": 1e-6}).fixes
    assert GEOD.inv(fixes.lon[0], fixes.lat[0], *truth)[2] < 10


def test_the_surface_needs_the_earth_and_two_dimensions():
    with pytest.raises(InputError, match="needs lat and lon"):
        locate(arrivals([300, 400]), path="surface", **FLAGS)
    with pytest.raises(InputError, match="does not go with --dims 3"):
        locate(over_the_surface(0, 1e5)[1], path="surface", dims=3, sigma={"range": 1})


def test_one_radar_reaches_far():
    table = {"event": [1], "x": 0, "y": 0, "range": 50_000, "bearing": 90}
    fixes = locate(table, sigma={"range": 5, "bearing": 1}).fixes
    assert xy(fixes)[0] == pytest.approx([50_000, 0], abs=0.1)


def test_an_array_that_spans_the_earth():
    lat, lon = np.array([[50, 40, -30, 35, -20, 65], [10, -100, 140, 139, -50, -150]], float)
    places = np.array([[5, 20], [10, -170], [80, 100]], float)
    ends = [np.tile(lon, 3), np.tile(lat, 3), *places.repeat(6, axis=0).T[::-1]]
    toa = pyproj.Geod(ellps="WGS84").inv(*ends)[2] / 299_792_458
    table = {"event": np.arange(3).repeat(6), "lon": ends[0], "lat": ends[1], "toa": toa}
    fixes = locate(table, speed="light", sigma={"toa": 1e-5}, path="surface").fixes
    assert fixes[["lat", "lon"]].to_numpy() == pytest.approx(places, abs=0.02)
