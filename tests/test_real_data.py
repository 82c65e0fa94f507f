"""Real recordings, from the command line. docs/results.md credits their sources."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest

from geoloc_core import score

GUNSHOTS = "--dims 2 --sigma toa=0.01"
GEOD = pyproj.Geod(ellps="WGS84")


@pytest.fixture
def judged(geoloc, data):
    def run(file, flags, scoring=""):
        folder = (data / file).parent
        sensors = ["--sensors", folder / "sensors.csv"] if (folder / "sensors.csv").exists() else []
        assert geoloc("locate", data / file, *sensors, flags, "-o fixes.csv").code == 0
        assert geoloc("score fixes.csv", folder / "truth.csv", scoring, "-o scores.json").code == 0
        return json.loads(Path("scores.json").read_text())

    return run


def test_locards(judged, data):
    scores = judged("locards/arrivals.csv", "--speed radio --sigma toa_ns=125")
    both = pd.read_csv("fixes.csv").merge(pd.read_csv(data / "locards/truth.csv"), on="event")
    errors = GEOD.inv(both.lon_x, both.lat_x, both.lon_y, both.lat_y)[2]
    assert scores["detection_rate"] >= 0.99
    assert scores["median"] == pytest.approx(np.nanmedian(errors), rel=0.01)
    assert scores["median"] <= 60
    assert scores["p90"] <= 270
    assert ((both.status == "ok") & (errors > 5000) & (errors > 3 * both.ellipse_major)).sum() <= 2


def test_locards_as_published(geoloc, data):
    folder = data / "locards/original"
    flags = "--speed radio --sigma toa_ns=125"
    fixes = geoloc(
        "locate", folder / "set_5.csv", "--sensors", folder / "sensors.csv", flags
    ).table()
    truth = pd.read_csv(folder / "set_5.csv")
    assert list(fixes.event) == list(truth.id.astype(str))
    assert np.median(GEOD.inv(fixes.lon, fixes.lat, truth.longitude, truth.latitude)[2]) < 100


@pytest.mark.parametrize("sigma", ["", "--sigma bearing=7", "--sigma bearing=20"])
def test_hare(judged, sigma):
    scores = judged("hare/bearings.csv", sigma)
    assert (scores["detection_rate"], scores["median"] <= 110) == (1, True)
    assert set(pd.read_csv("fixes.csv").status) == {"ok"}
    assert scores["coverage"] >= 0.8


def test_the_filter_keeps_a_doubtful_fix(judged):
    scores = judged("hare/bearings.csv", "-m gmm-tdoa-fdoa --sigma bearing=20")
    assert scores["found"] >= 30
    assert "ok" in set(pd.read_csv("fixes.csv").status)


def test_the_hare_field_sheet(geoloc, data):
    sheet = data / "hare/original/BS_ErrorReduction.csv"
    run = geoloc(
        "locate", sheet, "--column event=Date+Frequency --column sensor=Observer --sigma bearing=20"
    )
    rows = pd.read_csv(sheet, encoding="cp1252").dropna(subset="Azimuth")
    assert len(run.table()) == rows.groupby(["Date", "Frequency"]).ngroups
    first = rows[:3]
    sight = np.degrees(
        np.arctan2(run.table().x[0] - first.Easting, run.table().y[0] - first.Northing)
    )
    assert np.abs((sight - first.Azimuth + 180) % 360 - 180).max() < 20
    assert "left out 1 of" in run.err


@pytest.mark.parametrize("sigma", ["", "--sigma bearing=1", "--sigma bearing=3"])
def test_lenth(geoloc, data, sigma):
    fix = geoloc("locate", data / "lenth/bearings.csv", sigma).table().iloc[0]
    assert np.hypot(fix.x - 7.22, fix.y - 1.98) < 0.1


def test_pittsburgh_labelled(judged):
    assert judged("pittsburgh/labelled.csv", GUNSHOTS, "--radius 15")["detection_rate"] >= 0.99


@pytest.mark.parametrize(
    ("folder", "method", "found", "false"),
    [
        ("pittsburgh", "-m tala --pd 0.7", 0.9, 1.5),
        ("pittsburgh", "-m assocfree-mlat", 0.9, 1.5),
        ("pittsburgh-two-sources", "", 0.95, 0.15),
    ],
)
def test_pittsburgh_pulses(judged, folder, method, found, false):
    scores = judged(f"{folder}/pulses.csv", f"{GUNSHOTS} {method}", "--radius 15")
    assert scores["detection_rate"] >= found
    assert scores["false_events"] <= false


@pytest.mark.parametrize("sigma", ["", *(f"--sigma toa={s}" for s in (0.001, 0.003, 0.01, 0.03))])
def test_pittsburgh_pulses_at_any_sigma(judged, sigma):
    scores = judged("pittsburgh/pulses.csv", f"--dims 2 {sigma}", "--radius 15 --truth-sigma 2.5")
    assert scores["detection_rate"] >= 0.99
    assert scores["false_events"] <= 0.05
    assert scores["coverage"] >= 0.85


@pytest.mark.parametrize("sigma", ["", "--sigma toa_ns=50", "--sigma toa_ns=125"])
def test_locards_at_any_sigma(judged, data, sigma):
    assert judged("locards/arrivals.csv", f"--speed radio {sigma}")["median"] <= 54.1
    fixes = pd.read_csv("fixes.csv").query("status == 'ok'")
    assert score(fixes, data / "locards/truth.csv", truth_sigma=50)["coverage"] >= 0.85


def test_the_vendors_pulses_at_four_to_six_sensors(judged):
    scores = judged("pittsburgh-audio/vendor_pulses.csv", GUNSHOTS, "--radius 15 --seconds 0.1")
    assert scores["detection_rate"] >= 0.7
    assert scores["found"] > 0.95 * len(pd.read_csv("fixes.csv"))


def test_a_towed_tag(judged):
    flags = "--speed 1417 --sigma toa=0.0003"
    assert judged("yaps-tow/arrivals.csv", flags)["median"] <= 0.2


def test_dense_stream(judged):
    scores = judged(
        "dense-stream/m.csv", "--speed 343 --sigma toa=0.005", "--radius 30 --seconds 0.1"
    )
    assert scores["detection_rate"] >= 0.98
    assert scores["false_events"] == 0


@pytest.mark.parametrize("order", [1, -1])
def test_dcf77(geoloc, data, order):
    assert (
        geoloc("correlate", *sorted(data.glob("dcf77/*.sigmf-meta"))[::order], "-o m.csv").code == 0
    )
    fix = geoloc("locate m.csv --speed light --emitter-height 150").table().iloc[0]
    assert GEOD.inv(fix.lon, fix.lat, 9.0112, 50.0152)[2] < 2500


def test_florida_bay(geoloc, judged, data):
    folder, flags = data / "florida-bay", "--speed 1561 --sigma toa=0.001"
    tables = ["--sensors", folder / "sensors.csv", "--beacons", folder / "beacons.csv"]
    assert geoloc("calibrate", folder / "arrivals.csv", *tables, flags, "-o clocks.json").code == 0
    scores = judged(
        "florida-bay/arrivals.csv", f"{flags} --calibration clocks.json", "--time-shift auto"
    )
    assert scores["found"] >= 110
    assert scores["median"] <= 3.5


def test_compare_on_a_recording(geoloc, data):
    folder = data / "pittsburgh-two-sources"
    methods = "-m tala -m joint -m ml -m genie --radius 15 -o out.json --report out.html"
    run = geoloc(
        "compare", folder / "pulses.csv", "--truth", folder / "truth.csv", GUNSHOTS, methods
    )
    assert "joint beats tala" in run.out
    results = json.loads(Path("out.json").read_text())["results"]
    assert [bool(result["skipped"]) for result in results] == [False, False, True, True]
    assert results[0]["runs"] == 40
