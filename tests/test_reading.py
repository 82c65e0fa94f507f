"""Tables as people save them give the same fixes, and mistakes get named."""

import gzip
import io
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geoloc_core import InputError, locate
from geoloc_core.base import limits
from scenes import FLAGS, SQUARE, arrivals, xy

TRUTH = np.array([[300.5, 400.25], [720, 810]])
TABLE = arrivals(TRUTH, SQUARE + 0.5).round(7).replace({"S0": "Küste"}).assign(bearing=np.nan)
CLEAN = TABLE.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)
LOCATE = "--speed 343 --sigma toa=0.001"


def workbook():
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as book:
        pd.DataFrame({"About": ["a field trip"]}).to_excel(book, sheet_name="notes", index=False)
        TABLE.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
    return buffer.getvalue()


def stamped(pattern):
    times = pd.Timestamp("2024-02-01T12:00") + pd.to_timedelta(TABLE.toa, "s")
    return TABLE.assign(toa=times.dt.strftime(pattern)).to_csv(index=False)


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "one stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "thousands": TABLE.assign(x=TABLE.x.map("{:,.2f}".format)).to_csv(index=False),
    "european thousands": TABLE.to_csv(index=False, sep=";", decimal=",").replace(
        "1000,5", "1.000,5"
    ),
    "title": "Survey of sensor x, day 2\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "case and spaces": " Event , SENSOR,Toa (s) ,X [m], y,bearing\n" + BODY.replace(",", " , "),
    "aliases": "event,Station,arrival time,Easting,Northing,Azimuth\n" + BODY,
    "missing": HEADER
    + "\n"
    + BODY.replace(",\n", ",NA\n", 3).replace(",\n", ",#N/A\n", 3).replace(",\n", ",-\n"),
    "trailing delimiters": HEADER + "\n" + BODY.replace("\n", ",,,\n"),
    "short rows": HEADER + "\n" + BODY.replace(",\n", "\n"),
    "an index and a stranger": TABLE.assign(notes="a, b\nc").to_csv(),
    "scientific": TABLE.to_csv(index=False, float_format="%.9E"),
    "spaces": TABLE.drop(columns="bearing").to_string(index=False),
    "iso": stamped("%Y-%m-%dT%H:%M:%S.%fZ"),
    "iso with an offset": stamped("%Y-%m-%d %H:%M:%S.%f+02:00"),
    "iso without a zone": stamped("%Y/%m/%d %H:%M:%S.%f"),
    "time of day": stamped("%H:%M:%S.%f"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": workbook(),
    "parquet": TABLE.to_parquet(),
}


def saved(folder, content):
    path = folder / "m.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", FORMS)
def test_everyday_forms(tmp_path, form):
    located = locate(saved(tmp_path, FORMS[form]), **FLAGS)
    assert xy(located.fixes) == pytest.approx(TRUTH, abs=1e-3)
    assert list(located.assignments.sensor) == list(TABLE.sensor)


def test_standard_input_and_named_columns(geoloc, monkeypatch):
    renamed = "shot,mic,heard,e,n,time\n" + BODY
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(renamed.encode())))
    names = " ".join(
        f"--column {pair}" for pair in ("event=shot", "sensor=MIC", "toa=heard", "x=e", "y=n")
    )
    assert xy(geoloc("locate -", LOCATE, names).table()) == pytest.approx(TRUTH, abs=1e-3)


def edited(row, column, value):
    table = TABLE.astype(object)
    table.loc[row, column] = value
    return table.to_csv(index=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edited(3, "toa", "abc"), r"m.csv, row 5, column toa: 'abc' is not a number"),
        (edited(3, "toa", "inf"), "row 5, column toa: 'inf' is infinite"),
        (edited(3, "x", "1e999"), "row 5, column x: '1e999' is infinite"),
        (edited(3, "x", "NaN"), "row 5, column x: 'NaN' is not a number"),
        (edited(3, "x", ""), "row 5, column x: is empty"),
        (edited(0, "sigma_toa", 0), "row 2, column sigma_toa: 0.0 is not above zero"),
        (edited(3, "bearing", 999), "row 5, column bearing: is beyond ±720"),
        (TABLE.assign(emitter=list("aab") * 4).to_csv(), "row 4, column emitter: differs"),
        (edited(0, "z", 5), "row 3, column sensor: has no height"),
        (stamped("%d/%m/%Y %H:%M:%S.%f"), "row 2, column toa: .* never guessed"),
        (
            stamped("%Y-%m-%dT%H:%M:%S.%fZ").replace("Z", "", 1),
            "row 2, column toa: this time has no zone",
        ),
        (CLEAN.replace("x,y", "lat,lon"), "row 3, column lat: the latitude is outside"),
        (CLEAN.replace("toa", "toa (m)"), "'m' is not a unit for the column"),
        (CLEAN.replace("bearing", "TOA"), "both 'toa' and 'TOA'"),
        (CLEAN.replace("S3,", "S3,1,2,", 1), "row 5: has more cells"),
        (CLEAN.replace("S3", '"S3', 1), "row 5: a quote is not closed"),
        ('event,x,y,bearing\n1,"1,234",0,10\n', "could mark decimals or thousands"),
        ("event,sensor,when\n1,2,3\n", "has no measurement column"),
        (HEADER, "holds no measured values"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 broken", "not a readable .xlsx"),
        (FORMS["gzip"][:-20], "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) and 0 < len(value) < 60 else "",
)
def test_mistakes_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        locate(saved(tmp_path, content), **FLAGS)


def test_an_unknown_sensor_gets_the_nearest_name():
    sensors = TABLE[["sensor", "x", "y"]].drop_duplicates()
    with pytest.raises(InputError, match=r"row 1, column sensor: 'Kuste' .* Did you mean 'Küste'"):
        locate(TABLE[["event", "sensor", "toa"]].replace({"Küste": "Kuste"}), sensors, **FLAGS)
    with pytest.raises(InputError, match="listed twice"):
        locate(TABLE, pd.concat([sensors, sensors.assign(x=3)]), **FLAGS)


def test_the_speed_is_never_guessed_nor_the_noise_when_nothing_may_be_learned():
    with pytest.raises(InputError, match="--speed"):
        locate(TABLE, sigma={"toa": 1})
    with pytest.raises(InputError, match="--sigma toa="):
        locate(TABLE[:6], speed=343)
    with pytest.raises(InputError, match="--sigma toa="):
        locate(TABLE, speed=343, self_calibrate="off")


def test_a_rows_sigma_beats_its_sensors_which_beats_the_flag():
    sensors = TABLE[["sensor", "x", "y"]][:6].assign(sigma_toa_ns=[2e6, 2e6, *[None] * 4])
    located = locate(TABLE.assign(sigma_toa=[0.003, *[None] * 11]), sensors, **FLAGS)
    assert located.problem.sigmas[:3, 0] == pytest.approx([0.003, 0.002, 0.001])


@pytest.mark.parametrize(
    ("table", "flags", "note"),
    [
        (TABLE.assign(toa=TABLE.toa.round(2)), FLAGS, "too coarse"),
        (
            TABLE.assign(toa=TABLE.toa + 1.7e9),
            {"speed": 343, "sigma": {"toa_ns": 10}},
            "too coarse",
        ),
        (TABLE.assign(toa=TABLE.toa * 1000), FLAGS, "milliseconds"),
        (TABLE, FLAGS | {"speed": 300}, "speed of 343"),
        (TABLE, FLAGS | {"speed": "water"}, "speed of 343"),
        (TABLE.assign(toa=TABLE.toa.mask(TABLE.index == 2)), FLAGS, "left out 1 of 12 rows (3)"),
        (TABLE.assign(event=TABLE.event.mask(TABLE.index == 2)), FLAGS, "that have no event"),
        (TABLE, FLAGS | {"speed": "light", "sigma": {"toa": 1e-7}}, "speed of 343"),
        (TABLE, FLAGS | {"region": (2000, 0, 3000, 1000)}, "--region"),
        (pd.concat([TABLE, TABLE]), FLAGS, "12 rows repeat another exactly"),
        (TABLE.drop(columns="event")[:3], FLAGS, "give --count"),
        (TABLE.drop(columns="event"), FLAGS | {"count": 2}, "2 of 2 windows gave fewer"),
        (TABLE, FLAGS | {"pd": 0.5}, "ml does not use --pd"),
    ],
)
def test_notes(table, flags, note):
    assert note in " ".join(locate(table, **flags).notes)
    assert locate(TABLE, **FLAGS).notes == []


@pytest.mark.parametrize("origin", [1_700_000_000, -5])
def test_no_digit_of_a_time_is_lost(geoloc, origin):

    flight = np.linalg.norm(SQUARE - TRUTH[0], axis=1) / 299_792_458
    toa = [str(origin + Decimal("0.123456789") + Decimal(f"{t:.13f}")) for t in flight]
    arrivals(TRUTH[0]).assign(toa=toa).to_csv("m.csv", index=False)
    run = geoloc("locate m.csv --speed light --sigma toa=1e-9")
    assert xy(run.table())[0] == pytest.approx(TRUTH[0], abs=1e-3)
    assert f",{origin + Decimal('0.123456789')}," in run.out


@pytest.mark.parametrize("north", ["true", "grid"])
def test_a_projection_minds_grid_north(north):
    sensors, truth = (
        np.array([[280e3, 7000e3], [283e3, 7000e3], [281e3, 7004e3]]),
        np.array([282e3, 7002e3]),
    )
    to_degrees = pyproj.Transformer.from_crs("EPSG:32633", "EPSG:4326", always_xy=True).transform
    angles = np.degrees(np.arctan2(*(truth - sensors).T))
    if north == "true":
        angles = pyproj.Geod(ellps="WGS84").inv(
            *to_degrees(*sensors.T), *to_degrees(*np.tile(truth, (3, 1)).T)
        )[0]
    table = {"event": 1, "easting": sensors[:, 0], "northing": sensors[:, 1], "bearing": angles}
    fixes = locate(table, sigma={"bearing": 1}, crs="EPSG:32633", north=north).fixes
    assert xy(fixes)[0] == pytest.approx(truth, abs=0.2)
    assert (fixes.lon[0], fixes.lat[0]) == pytest.approx(to_degrees(*truth), abs=1e-5)


def test_tracks_are_interpolated_but_not_invented():
    tracks = pd.DataFrame({"sensor": "van", "time": [0, 100], "x": [0, 1000], "y": 0})
    times = np.array([10, 50, 90])
    table = pd.DataFrame(
        {
            "event": 1,
            "sensor": "van",
            "time": times,
            "bearing": np.degrees(np.arctan2(400 - 10 * times, 600)),
        }
    )
    assert xy(locate(table, tracks, sigma={"bearing": 1}).fixes)[0] == pytest.approx(
        [400, 600], abs=0.01
    )
    with pytest.raises(InputError, match=r"row 3, column time: the track of 'van'"):
        locate(table.assign(time=[10, 50, 900]), tracks, sigma={"bearing": 1})


def test_each_burst_of_an_emitter_is_an_event():
    table = arrivals([*TRUTH, TRUTH[0]], times=[0, 0.1, 30], labelled=False).assign(
        emitter=np.repeat(["007", "8", "007"], 6)
    )
    fixes = locate(table, **FLAGS).fixes
    assert list(zip(fixes.emitter, fixes.time.round(3), strict=True)) == [
        ("007", 0),
        ("007", 30),
        ("8", 0.1),
    ]


def test_limits_refuse_clearly(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 2000)
    with pytest.raises(InputError, match="Too many bytes"):
        locate(saved(tmp_path, gzip.compress(CLEAN.encode() * 50)), **FLAGS)
    unlabelled = TABLE.drop(columns="event").assign(window=1)
    for name, what in (
        ("CANDIDATES", "candidates"),
        ("WINDOW_SENSORS", "sensors in one"),
        ("WINDOW_ROWS", "measurements"),
        ("SENSORS", "sensors:"),
    ):
        monkeypatch.setattr(limits, name, 4)
        with pytest.raises(InputError, match=f"Too many {what}"):
            locate(unlabelled, method="tala", **FLAGS)


CELLS = st.sampled_from(
    [
        "",
        "1",
        "-2.5",
        "1,5",
        "NA",
        "nan",
        "1e308",
        "1e-320",
        "9" * 30,
        "A",
        '"',
        " ",
        "2024-02-01T00:00Z",
        "12:00:01",
        "é",
        "0",
        ".",
        "=1",
        "47°3'N",
        "1/2/24 3:04 PM",
        "-9999",
    ]
)
NAMES = [
    "event",
    "window",
    "emitter",
    "sensor",
    "reference",
    "toa",
    "toa_ns",
    "bearing",
    "tdoa",
    "time",
    "x",
    "y",
    "z",
    "lat",
    "speed",
    "sigma_toa",
    "emitter_height",
    *("range", "depth", "alt_ft", "temp", "heading", "date", "amplitude", "sigma_position"),
    *("lon", "time_ms", "bearing_rad", "channel", "emitter_depth"),
]


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.integers(0, 11), st.sampled_from(NAMES), CELLS), max_size=5),
    st.booleans(),
)
def test_no_table_crashes_the_reader(tmp_path, edits, whole_columns):
    table = TABLE.astype(object)
    for row, column, cell in edits:
        table.loc[slice(None) if whole_columns else row, column] = cell
    try:
        located = locate(
            saved(tmp_path, table.to_csv(index=False)),
            speed=343,
            sigma={"toa": 1e-3, "bearing": 1, "tdoa": 1},
        )
    except InputError as error:
        assert str(error).endswith((".", "?", ","))
    else:
        assert len(located.assignments) == 12
        assert len(located.text(".json")) > len(located.text()) / 2


@given(st.binary(max_size=60), st.integers(0, len(CLEAN)))
def test_no_bytes_crash_the_reader(tmp_path, junk, place):
    content = CLEAN.encode()
    try:
        assert len(locate(saved(tmp_path, content[:place] + junk + content[place:]), **FLAGS)) >= 1
    except InputError as error:
        assert "m.csv" in str(error)


@pytest.mark.parametrize("method", ["ml", "tala", "assocfree-mlat", "joint"])
@settings(max_examples=5)
@given(seed=st.integers(0, 999), shift=st.integers(-(10**6), 10**6), east=st.floats(-1e6, 1e6))
def test_order_names_and_origins_do_not_matter(method, seed, shift, east):
    table = arrivals(TRUTH, times=[0, 0.3], sigma=1e-3, seed=seed, labelled=method == "ml")
    moved = table.assign(
        sensor=table.sensor.str[::-1] + "x", toa=table.toa + shift / 8, x=table.x + east
    )
    ours, theirs = (
        locate(t, method=method, **FLAGS).fixes.sort_values("time")
        for t in (table, moved.sample(frac=1, random_state=seed))
    )
    assert xy(theirs) - [east, 0] == pytest.approx(xy(ours), abs=1e-3)
    assert list(theirs.time - shift / 8) == pytest.approx(list(ours.time), abs=1e-6)
    assert list(theirs.status) == list(ours.status)


def test_bursts_closer_than_the_crossing_time_are_still_apart():
    table = arrivals([TRUTH[0]] * 5, times=5 * np.arange(5), labelled=False).assign(emitter="tag")
    assert list(locate(table, **FLAGS).fixes.time) == pytest.approx(5 * np.arange(5), abs=1e-6)


def test_an_event_with_no_value_at_all_still_gets_its_row():
    fixes = locate(TABLE.assign(toa=TABLE.toa.mask(TABLE.event == "e0")), **FLAGS).fixes
    assert dict(zip(fixes.event, fixes.status, strict=True)) == {"e0": "failed", "e1": "ok"}


@pytest.mark.parametrize("rows", [[1], [0, 2, 5], range(6)])
def test_times_with_exponents(rows, tmp_path):
    table = arrivals([300, 400]).astype({"toa": object})
    table.loc[rows, "toa"] = [f"{toa * 1000:.9f}e-3" for toa in table.toa[rows]]
    table.to_csv(tmp_path / "m.csv", index=False)
    assert xy(locate(tmp_path / "m.csv", **FLAGS).fixes)[0] == pytest.approx([300, 400], abs=1e-3)
