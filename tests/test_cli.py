"""What the commands write, and what they leave alone when things go wrong."""

import errno
import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from geoloc_core import coverage
from scenes import SQUARE, arrivals, xy

LOCATE = "locate m.csv --speed 343 --sigma toa=0.001"
TRUTH = np.array([[300, 400], [720, 810]])


@pytest.fixture(autouse=True)
def recording(geoloc):
    arrivals([*TRUTH, [0, 0]])[:14].to_csv("m.csv", index=False)


def test_a_failed_event_gets_its_row_and_the_method_is_named(geoloc):
    run = geoloc(LOCATE, "--assignments a.csv")
    assert list(run.table().status) == ["ok", "ok", "failed"]
    assert xy(run.table())[:2] == pytest.approx(TRUTH, abs=1e-4)
    assert run.err.splitlines()[-1] == "ml: 3 fixes (2 ok, 1 failed) from 12 of 14 rows."
    assignments = pd.read_csv("a.csv")
    assert list(assignments.row) == list(range(2, 16))
    assert list(assignments.fix.fillna(0)) == [1] * 6 + [2] * 6 + [0] * 2
    assert assignments.residual_toa.abs().max() < 1e-8


def test_json_and_geojson_hold_the_same_fixes_and_can_be_scored(geoloc):
    assert geoloc("simulate aircraft -o sim").code == 0
    for name in ("f.csv", "f.json", "f.geojson"):
        assert geoloc("locate sim/measurements.csv --region 9,47,11,49,0,15000 -o", name).code == 0
        assert "4 emitters found" in geoloc("score", name, "sim/truth.csv --radius 500").out
    table, rows = pd.read_csv("f.csv"), json.loads(Path("f.json").read_text())["fixes"]
    points = [
        f["geometry"]["coordinates"] for f in json.loads(Path("f.geojson").read_text())["features"]
    ]
    assert [[row["lon"], row["lat"], row["height"]] for row in rows] == points
    assert table[["lon", "lat", "height"]].to_numpy() == pytest.approx(np.array(points))


def test_the_same_input_and_seed_give_the_same_bytes(geoloc):
    geoloc("simulate hernandez-3 --runs 3 -o sim")
    for name in "ab":
        assert (
            geoloc(f"locate sim/measurements.csv --seed 4 -o {name}.csv --plot {name}.svg").code
            == 0
        )
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()
    assert Path("a.svg").read_bytes() == Path("b.svg").read_bytes()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-m mll", "Did you mean 'ml'?"),
        ("-m gmm-tdoa-fdoa", "Use -m ml"),
        ("-m tala --set gat=1", "Did you mean 'gate'?"),
        ("-m tala --set gate=2", "below 1"),
        ("-m tala --set reassociate=perhaps", "true or false"),
        ("--sigma toa=-1", "positive"),
        ("--sigma toa", "KEY=VALUE"),
        ("--region 5,5,1,1", "is empty"),
        ("--pd 2", "probability"),
        ("--sensors nowhere.csv", "nowhere.csv: cannot be read"),
        ("--calibration m.csv", "not valid JSON"),
        ("--column toa=when", "no column 'when'"),
        ("--plot map.gif", "must end in"),
        ("--plot nowhere/map.png", "folder that exists"),
        ("--assignments m.csv", "is also an input"),
        ("--workers 0", "at least 1"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_touches_nothing(geoloc, flags, message):
    Path("out.csv").write_text("precious")
    run = geoloc(LOCATE, flags, "-o out.csv")
    assert (run.code, run.err.count("\n")) == (2, 1)
    assert message in run.err
    assert sorted(path.name for path in Path().iterdir()) == ["m.csv", "out.csv"]
    assert Path("out.csv").read_text() == "precious"


@pytest.mark.parametrize(
    ("fault", "code"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_or_an_interrupt_leaves_the_old_files_whole(geoloc, monkeypatch, fault, code):
    Path("out.csv").write_text("precious")
    calls = iter([None, fault])

    def fsync(_):
        if error := next(calls):
            raise error

    monkeypatch.setattr(os, "fsync", fsync)
    assert geoloc(LOCATE, "-o out.csv --assignments a.csv").code == code
    assert sorted(path.name for path in Path().iterdir()) == ["m.csv", "out.csv"]
    assert Path("out.csv").read_text() == "precious"


def test_names_stay_text_and_come_back_as_typed(geoloc):
    names = ["=1+1", "007", "NA", "@x", "-3", "1e3", "'=a", "[red]$\\q$"]
    table = arrivals([TRUTH[0]] * len(names)).assign(event=np.repeat(names, 6))
    table.assign(sensor=names[2:] * len(names)).to_parquet("m.parquet")
    flags = LOCATE.replace("m.csv", "m.parquet")
    assert geoloc(flags, "-o f.csv --plot f.png").code == geoloc(flags, "-o f.json").code == 0
    assert [row["event"] for row in json.loads(Path("f.json").read_text())["fixes"]] == names
    written = pd.read_csv("f.csv", dtype=str, keep_default_na=False).event
    assert list(written) == ["'=1+1", "007", "NA", "'@x", "-3", "1e3", "''=a", "[red]$\\q$"]
    assert "8 emitters found" in geoloc("score f.csv f.json").out


def test_a_terminal_gets_a_readable_table():
    leader, follower = pty.openpty()
    subprocess.run(
        [sys.executable, "-m", "geoloc_core", *LOCATE.split()], stdout=follower, check=True
    )
    shown = os.read(leader, 10_000).decode()
    assert "95% ellipse" in shown
    assert "300.0" in shown
    assert "cov_xx" not in shown


def test_plugins_lists_options_and_abilities(geoloc):
    listing = geoloc("plugins").out
    for expected in (
        "gate=0.001",
        "Handles toa; labelled, unlabelled",
        "hernandez-3",
        "fdoa [hertz]",
        "gospa",
    ):
        assert expected in listing


def test_coverage_of_a_table_matches_the_closed_form_at_its_centre(geoloc):
    pd.DataFrame(SQUARE[:4], columns=["x", "y"]).rename_axis("sensor").to_csv("s.csv")
    flags = "--speed 343 --sigma toa=0.01 --region 0,0,1000,1000 --cells 11"
    assert (
        geoloc("coverage s.csv", flags, "-o c.csv").code
        == geoloc("coverage --sensors s.csv", flags).code
        == 0
    )
    assert pd.read_csv("c.csv").set_index(["x", "y"]).crlb[500, 500] == pytest.approx(3.43)
    assert Path("coverage.png").read_bytes().startswith(b"\x89PNG")
    differences = coverage(
        "s.csv", speed=343, sigma={"tdoa": 0.01 * 2**0.5}, region=(0, 0, 1000, 1000), cells=11
    )
    assert differences.crlb.ravel() == pytest.approx(pd.read_csv("c.csv").crlb.to_numpy())
