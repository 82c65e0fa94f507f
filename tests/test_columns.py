"""Units, angles, heights and north as tables state them; and columns that are not used."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geoloc_core import InputError, Measurement, locate, register
from geoloc_core.io.measurement_table import read_detections
from geoloc_core.io.read_options import ReadOptions
from scenes import FLAGS, SOUND, SQUARE, arrivals, bearings, xy

TRUTH = np.array([300.0, 400, -60])
DEEP = np.column_stack([SQUARE, [-5, -400, -30, -250, -600, -90]])
FLAT, SOLID = arrivals(TRUTH[:2]), arrivals(TRUTH, DEEP)
SIGHTS = bearings(TRUTH[:2], SQUARE[:4])
RANGES = np.linalg.norm(SQUARE - TRUTH[:2], axis=1)
BY_BEARING = {"sigma": {"bearing": 1}}


def read(table, **flags):
    return read_detections(table, ReadOptions(**flags))


def notes(table, *sensors, **flags):
    return " ".join(locate(table, *sensors, **flags).notes)


def restated(table, **columns):
    """`ours=(header, size of its unit)`."""
    scaled = table.assign(**{ours: table[ours] / size for ours, (_, size) in columns.items()})
    return scaled.rename(columns={ours: header for ours, (header, _) in columns.items()})


@pytest.mark.parametrize(
    ("columns", "flags"),
    [
        ({"z": ("alt_ft", 0.3048)}, {}),
        ({"z": ("altitude_m", 1)}, {}),
        ({"z": ("Elevation (m a.s.l.)", 1)}, {}),
        ({"z": ("elevation_ft", 0.3048)}, {}),
        ({"z": ("Height [US survey feet]", 1200 / 3937)}, {}),
        ({"z": ("depth", -1)}, {}),
        ({"z": ("Depth (fathoms)", -1.8288)}, {}),
        ({"z": ("below", -1)}, {"columns": {"depth": "below"}}),
        ({"z": ("gps_alt_ft_agl", 0.3048)}, {"columns": {"z": "gps_alt_ft_agl"}}),
        ({"z": ("z", 0.3048)}, {"unit": {"height": "ft"}}),
        ({"z": ("z (ft)", 1)}, {"unit": {"z (ft)": "m"}}),
        ({"x": ("x (km)", 1000), "y": ("Northing_km", 1000)}, {}),
        ({"toa": ("toa (ms)", 1e-3)}, {}),
        ({"toa": ("TOA [µs]", 1e-6)}, {}),
        ({"toa": ("toa_us", 1e-6)}, {}),
        ({"toa": ("heard", 60)}, {"columns": {"toa": "heard"}, "unit": {"heard": "min"}}),
    ],
    ids=str,
)
@pytest.mark.parametrize("apart", [False, True])
def test_units_are_converted(columns, flags, apart):
    table, sensors = restated(SOLID, **columns), None
    if apart:
        table, sensors = table.iloc[:, :3], table.iloc[:, [1, 3, 4, 5]]
    fix = locate(table, sensors, **FLAGS, **flags).fixes.iloc[0]
    assert [fix.x, fix.y, fix.z] == pytest.approx(TRUTH, abs=1e-3)


@pytest.mark.parametrize(
    ("header", "size"),
    [("bearing_rad", 180 / np.pi), ("Azimuth (mils)", 0.05625), ("Bearing (°T)", 1)],
)
def test_angles_are_converted(header, size):
    fixes = locate(restated(SIGHTS, bearing=(header, size)), **BY_BEARING).fixes
    assert xy(fixes)[0] == pytest.approx(TRUTH[:2], abs=1e-3)


def test_a_sigma_beside_a_converted_column_must_say_its_unit():
    table = restated(FLAT, toa=("toa (ms)", 1e-3)).assign(sigma_toa=2)
    with pytest.raises(InputError, match="--unit sigma_toa=UNIT"):
        locate(table, speed=SOUND)
    assert locate(table, speed=SOUND, unit={"sigma_toa": "ms"}).problem.sigmas[0, 0] == 0.002


def test_a_projection_in_feet_takes_metres_and_one_in_metres_takes_feet():
    for crs, header, size in (("EPSG:2263", "m", 3937 / 1200), ("EPSG:32618", "ft", 0.3048)):
        own = SIGHTS.assign(x=SIGHTS.x + 6e5, y=SIGHTS.y + 2e5)
        other = restated(own, x=(f"x ({header})", size), y=(f"y ({header})", size))
        ours, theirs = (read(t, crs=crs).geometry["position"][:, :2] for t in (own, other))
        assert theirs == pytest.approx(ours, abs=1e-10)


@given(st.floats(-89, 89), st.floats(-179, 179), st.integers(0, 5))
def test_degrees_with_minutes_and_seconds(lat, lon, style):
    def typed(angle, letters):
        degrees, rest = divmod(round(abs(angle) * 360_000), 360_000)
        minutes, hundredths = divmod(rest, 6000)
        letter, sign, seconds = letters[angle < 0], "-" if angle < 0 else "", hundredths / 100
        return [
            f"{degrees}°{minutes:02}'{seconds:05.2f}\"{letter}",
            f"{letter} {degrees} {minutes} {seconds}",
            f"{sign}{degrees}:{minutes:02}:{seconds}",
            f"{letter}{degrees}° {rest / 6000:.6f}\u2032".replace(".", ","),
            f"{abs(angle):.7f} {letter}",
            f"{degrees}d {minutes}m {seconds}\u2033 {letter}",
        ][style]

    table = {"lat": [typed(lat, "NS"), "1e-3"], "lon": [typed(lon, "EW"), "-5"], "bearing": 0}
    position = read(table).geometry["position"][:, :2]
    assert position == pytest.approx(np.array([[lat, lon], [1e-3, -5]]), abs=2e-6)


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        ({"lat (°S)": [47.5], "Longitude (W)": 121.25}, {}),
        ({"lat": [47.5], "ns": "S", "lon": 121.25, "ew": "W"}, {"lat": "lat+ns", "lon": "lon+ew"}),
        ({"lat_deg": [-47], "lat_min": 30, "lon": -121.25}, {"lat": "lat_deg+lat_min"}),
    ],
)
def test_hemispheres_and_minutes_in_other_places(table, columns):
    position = read(table | {"bearing": 0}, columns=columns).geometry["position"]
    assert list(position[0, :2]) == [-47.5, -121.25]


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ({"lat": ["47°61'N"], "lon": 1, "bearing": 0}, {}, "is not a number"),
        ({"lat": ["-47°6'S"], "lon": 1, "bearing": 0}, {}, "is not a number"),
        ({"lat": ["47°6'W"], "lon": 1, "bearing": 0}, {}, "not swapped"),
        ({"lat_deg": [47], "lat_min": 6, "lon": 1, "bearing": 0}, {}, "has no column lat"),
        ({"lat": [47], "lon (W)": -1, "bearing": 0}, {}, "a sign as well as a direction"),
        ({"x": ["٣"], "y": 1, "bearing": 0}, {}, "is not a number"),
        (FLAT, {"unit": {"x": "ft"}}, "--unit y=UNIT"),
        (FLAT, {"unit": {"toa": "ft"}}, "Give one of s, ms"),
        (FLAT, {"unit": {"tao": "ms"}}, "Did you mean 'toa'"),
        (restated(FLAT, toa=("toa (s)", 1)), {"unit": {"toa": "ms"}}, "disagree"),
        (FLAT, {"date_order": "ymd"}, "dmy or mdy"),
        (FLAT, {"path": "curved"}, "straight or surface"),
        (FLAT, {"positions": "sensors"}, "Give --sensors"),
        (FLAT, {"sheet": "data"}, "no table is one"),
        (FLAT, {"encoding": "klingon"}, "not a text encoding"),
        (FLAT, {"carrier": -1}, "positive"),
        (FLAT, {"sigma": {"toa_ms": 1}}, "--sigma toa=VALUE, in seconds"),
        (SIGHTS, {"declination": 5}, "goes with --north magnetic"),
        (SIGHTS, {"north": "magnetic", "declination": np.nan}, "from -180 to 180"),
        (SIGHTS, {"north": "heading"}, "--column heading=NAME"),
        (SIGHTS.assign(heading=[0, None, 0, 0]), {"north": "heading"}, "row 2, column heading"),
        ({"lat": [1], "lon": 1, "bearing": 0}, {"north": "grid"}, "Give --crs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_meant_is_refused(table, flags, message):
    with pytest.raises(InputError, match=message):
        read(table, **flags)


def test_a_heading_by_compass_and_one_that_turns_through_north():
    turned = SIGHTS.assign(
        bearing=SIGHTS.bearing - [10, 100, 200, 300] - 7, heading=[10, 100, 200, 300]
    )
    fixes = locate(turned, north="heading", declination=7, **BY_BEARING).fixes
    assert xy(fixes)[0] == pytest.approx(TRUTH[:2], abs=1e-3)
    track = {"sensor": "van", "time": [0, 100], "x": [0, 1000], "y": 0, "heading": [340, 20]}
    times = np.array([10, 50, 90])
    relative = np.degrees(np.arctan2(300 - 10 * times, 400)) - (0.4 * times - 20)
    table = {"event": 1, "sensor": "van", "time": times, "bearing": relative}
    fixes = locate(table, track, north="heading", **BY_BEARING).fixes
    assert xy(fixes)[0] == pytest.approx(TRUTH[:2], abs=1e-3)


@pytest.mark.parametrize(
    ("header", "value"), [("temp", -10), ("Temperature (°F)", 14), ("temp_k", 263.15)]
)
def test_the_speed_comes_from_the_temperature_only_for_plain_air(header, value):
    table = FLAT.assign(**{header: [value, None, *[value] * 4]})
    for speed, expected in (("air", 325.18), ("air:20", 343.21), (343, 343)):
        located = locate(table, **FLAGS | {"speed": speed})
        assert located.problem.sites["speed"] == pytest.approx(expected, abs=0.01)
        assert ("add --speed air" in " ".join(located.notes)) == (speed != "air")


@pytest.mark.parametrize(
    "strangers",
    [
        {"range": RANGES + 50},
        {"range": "far", "Range ": "near", "distance": 3, "sigma_range": "?"},
        {"Distance (blocks)": 2},
        {"bearing_deg": 17, "speed_kmh": 30, "lat_deg": 50, "lon_deg": 8},
        {"depth": "shallow", "temp": "warm", "heading": "north", "date": "Monday"},
        {"alt_ft": [1, None, 3, 4, 5, 6], "sigma_toa_ms": "small", "sigma_position": -1},
        {"temperature": 68, "snr": "high", "level": 1, "amplitude": -np.inf},
        {"time": "after lunch", "channel": 3, "view": 1, "x_ft": 2},
    ],
    ids=lambda strangers: " ".join(strangers),
)
def test_strangers_change_nothing_and_are_named(strangers):
    flags = FLAGS | {"speed": "air"}
    plain, located = locate(FLAT, **flags), locate(FLAT.assign(**strangers), **flags)
    assert located.text() == plain.text()
    assert [h for h in strangers if h.strip() not in " ".join(located.notes)] in (
        [],
        ["level"],
        ["snr"],
    )


def test_the_advice_on_two_like_headers_picks_the_one_that_is_named():
    table = FLAT.assign(TOA=FLAT.toa, toa=0)
    fixes = locate(table, columns={"toa": "TOA"}, **FLAGS).fixes
    assert xy(fixes)[0] == pytest.approx(TRUTH[:2], abs=1e-3)


def test_points_between_thousands_in_one_column_explain_the_next(tmp_path):
    (tmp_path / "m.csv").write_text("x;y;bearing\n611.500;4.921.000;48\n")
    assert list(read(tmp_path / "m.csv").geometry["position"][0, :2]) == [611_500, 4_921_000]


def test_a_depth_without_a_position_is_not_the_sensors():
    sensors = FLAT[["sensor", "x", "y"]]
    located = locate(FLAT[["event", "sensor", "toa"]].assign(depth=30), sensors, **FLAGS)
    assert (located.problem.dims, "--column emitter_depth=depth" in located.notes[0]) == (2, True)


def test_a_preamble_of_likely_words_is_not_the_header(tmp_path):
    preamble = "Date,Temp,Depth,Heading,Level,Range\n1,2,3,4,5,6\n"
    (tmp_path / "m.csv").write_text(preamble + FLAT.to_csv(index=False))
    assert xy(locate(tmp_path / "m.csv", **FLAGS).fixes)[0] == pytest.approx(TRUTH[:2], abs=1e-3)


@pytest.mark.parametrize(
    ("table", "flags", "truth"),
    [
        (restated(SOLID, z=("GPS Alt (ft)", 0.3048)), "toa=0.001 --speed 343", TRUTH),
        (restated(SOLID, z=("sensor_depth", -1)), "toa=0.001 --speed 343", TRUTH),
        (SIGHTS.assign(bearing=SIGHTS.bearing - 40, Yaw=40), "bearing=1", TRUTH[:2]),
        (SIGHTS.assign(bearing=SIGHTS.bearing + 9, decl=-9), "bearing=1", TRUTH[:2]),
        (SIGHTS[:1].assign(slant_range_km=0.5), "bearing=1", TRUTH[:2]),
        (
            FLAT.assign(toa=FLAT.toa // 1, millis=FLAT.toa % 1 * 1e3),
            "toa=0.001 --speed 343",
            TRUTH[:2],
        ),
    ],
)
def test_following_a_hint_gives_the_right_fix(geoloc, table, flags, truth):
    table.to_csv("m.csv", index=False)
    advice = re.search(r"If .*?, add (--.*?)\.\s", geoloc("locate m.csv --sigma", flags).err)[1]
    words = map(Path, shlex.split(advice.replace("VALUE", "1")))
    fix = geoloc("locate m.csv --sigma", flags, *words).table().iloc[0]
    assert list(fix[["x", "y", "z"][: len(truth)]]) == pytest.approx(truth, abs=1e-2)


def surveyed(table):
    """The same in UTM, with latitudes and longitudes too."""
    table = table.assign(x=table.x + 5e5, y=table.y + 5e6)
    to_degrees = pyproj.Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)
    lon, lat = to_degrees.transform(table.x, table.y)
    return table.assign(lat=lat, lon=lon)


@pytest.mark.parametrize("crs", [None, "EPSG:32632"])
def test_two_sets_of_coordinates_that_disagree_are_named(crs):
    table = surveyed(FLAT)
    assert "disagree" not in notes(table, crs=crs, **FLAGS)
    table.loc[1, "x"] += 80
    assert re.search("disagree with them by up to (79|80) m", notes(table, crs=crs, **FLAGS))


@pytest.mark.parametrize("pair", [["x", "y"], ["lat", "lon"]])
def test_placeholder_positions_are_not_used(pair):
    table = surveyed(FLAT)[["event", "sensor", "toa", *pair]]
    expected, sensors = (
        locate(table, **FLAGS).fixes[pair].to_numpy(),
        table[["sensor", *pair]].copy(),
    )
    table.loc[2, pair] = 0
    blank = table.assign(**dict.fromkeys(pair, 0))
    for tables, rows in (
        ([table], 5),
        ([table.drop(columns=pair), table[["sensor", *pair]]], 5),
        ([table, sensors], 6),
        ([blank, sensors], 6),
    ):
        located = locate(*tables, **FLAGS)
        assert (len(located.problem), "0, 0" in " ".join(located.notes)) == (rows, True)
        assert located.fixes[pair].to_numpy() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("table", "flags", "note"),
    [
        (SOLID.assign(emitter_height=[-60, -50] * 3), {}, "differ by up to 10 m"),
        (FLAT.assign(speed=343), {"speed": 1500}, "--speed was not used"),
        (FLAT.assign(sigma_toa=0.01), {}, "--sigma toa was not used"),
        (FLAT, {"sigma": {"toa": 1, "bearing": 1}}, "no bearing was measured"),
        (FLAT, {"north": "magnetic"}, "no bearing was measured"),
        (FLAT, {"carrier": 1e6}, "--carrier was not used"),
        (FLAT.assign(toa_ns=(FLAT.toa % 1 * 1e9).round()), {}, "--column toa=toa+toa_ns"),
        (SOLID.rename(columns={"z": "depth"}), {}, "--column z=depth"),
        (SOLID.assign(z=[0, -9999, 0, 0, 0, 0]), {}, "a code for a missing value"),
        (SOLID, {"crs": "EPSG:2263"}, "add --unit z=ft"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubts_are_noted(table, flags, note):
    assert note in notes(table, **FLAGS | flags)


def test_strength_and_survey_errors_reach_the_problem():
    levels = np.arange(6.0)
    for header, column in (
        ("rssi", levels),
        ("SNR (dB)", levels),
        ("amplitude", 10 ** (levels / 20)),
        ("amplitude_db", levels),
    ):
        assert locate(FLAT.assign(**{header: column}), **FLAGS).problem.strength == pytest.approx(
            levels
        )
    sensors = FLAT[["sensor", "x", "y"]].assign(sigma_position_cm=[50] * 5 + [None])
    problem = locate(FLAT.assign(sigma_position=[2] + [None] * 5), sensors, **FLAGS).problem
    assert problem.position_sigmas == pytest.approx([2, 0.5, 0.5, 0.5, 0.5, np.nan], nan_ok=True)
    assert (problem.strength, problem.listening) == (None, None)


WORDS = [
    "range",
    "distance",
    "depth",
    "temperature",
    "heading",
    "declination",
    "level",
    "strength",
    "listening",
    "date",
    "view",
]


@pytest.mark.parametrize("role", ["type", "parameter", "offset"])
@pytest.mark.parametrize("word", WORDS)
def test_a_plugin_keeps_its_names(own_registry, word, role):
    """Theirs is twice the distance, plus the column if that is a parameter or an offset."""
    name = word if role == "type" else "echo"

    def predict(_, emitter, sites):
        return 2 * sites.distance(emitter) + (sites[word] if role == "parameter" else 0)

    members = {"name": name, "unit": "m", "predict": predict}
    members |= {"parameter": {"parameters": {word: None}}, "offset": {"offset": word}}.get(role, {})
    register(type("Theirs", (Measurement,), members))
    extra = np.arange(6.0) * 7 * (role != "type")
    table = (
        pd.concat([FLAT, SIGHTS])
        .drop(columns="sensor")
        .assign(event=1, **{word: [*extra, *[None] * 4]})
    )
    table[name] = [*(2 * RANGES + extra), *[None] * 4]
    located = locate(
        table.assign(**{f"sigma_{name}": 1}), speed=SOUND, sigma={"toa": 1e-3, "bearing": 1}
    )
    assert sorted(kind.name for kind in located.problem.measurements) == sorted(
        [name, "bearing", "toa"]
    )
    assert (located.notes, located.problem.strength, located.problem.dims) == ([], None, 2)
    assert located.fixes.residual[0] < 1e-3
