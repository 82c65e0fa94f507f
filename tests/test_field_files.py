"""Small files like those that field workers have, each with its right answer."""

import json
import resource
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyproj
import pytest

FAULTS = Path(__file__).with_name("faults")
GEOD = pyproj.Geod(ellps="WGS84")
SOUND, LIGHT = "--speed 343 --sigma toa=1e-3", "--speed light --sigma toa=1e-9"
FISH, AIRCRAFT = (
    "--speed 1470 --sigma toa=0.001",
    "--sensors os_s.csv --speed radio --sigma toa_ns=100",
)
ELK, TAG, SHOT = [(47.61, -121.4)], [(44.5006, -78.0992)], [(300, 400)]
COLLARS = [(612400, 4921800), (613100, 4920900)]
DEPLOYED = "--column lat=deploy_lat --column lon=deploy_long --column from=deploy_date_time"


@pytest.fixture
def locate(geoloc):
    def run(arguments):
        file, *flags = shlex.split(arguments)
        shutil.copytree((FAULTS / file).parent, ".", dirs_exist_ok=True)
        return geoloc("locate", *map(Path, [Path(file).name, *flags]))

    return run


@pytest.mark.parametrize(
    ("arguments", "truths", "metres"),
    [
        (
            "surface-path/tdoa.csv --sensors rx.csv --speed light --sigma tdoa=2e-5 --path surface",
            [(55.5, 37)],
            20,
        ),
        ("magnetic/bearings.csv --sigma bearing=4 --north magnetic", ELK, 20),
        ("magnetic/labelled.csv --sigma bearing=4 --declination 15", ELK, 20),
        ("heading/log.csv --sigma bearing=3 --north heading", [(52.21, 5.12)], 50),
        (f"two-positions/nominal.csv --sensors surveyed.csv {FISH} --positions sensors", TAG, 2),
        (f"redeployed/det.csv --sensors deployments.csv {FISH} {DEPLOYED}", TAG, 2),
        (f"redeployed/det.csv --sensors deployments.csv {FISH}", TAG, 2),
        ("degrees-in-xy/bearings.csv --sigma bearing=2 --column lon=x --column lat=y", ELK, 10),
        (f"raven/table.txt --sensors mics.csv {SOUND}", [(12, 30), (40, 10)], 0.8),
        (
            "split-time/det.csv --sensors hydros.csv --speed 1520 --sigma toa=0.001 --dims 2 "
            "--column toa=epo+frac",
            [(526030, 2771040), (526050, 2771052), (526090, 2771100)],
            1,
        ),
        (
            "wide/sounds.csv --sensors recorders.csv --speed air --sigma toa=0.001",
            [(8, 22), (27, 9)],
            0.05,
        ),
        ("elevation/b.csv --sigma bearing=3", COLLARS[:1], 20),
        ("elevation/a.csv --sigma bearing=3 --column z=Elevation", COLLARS[:1], 20),
        ("typed/dms.csv --sigma bearing=2", ELK, 10),
        ("typed/us.csv --sigma bearing=3 --column event=GID", COLLARS, 20),
        ("ranges/ranges.csv --sigma range=1", [(48.201, 16.37)], 1),
        ("ranges/range_bearing.csv --sigma range=1 --sigma bearing=2", [(48.201, 16.37)] * 3, 1),
        (f"workbooks/x_hidden.xlsx {SOUND}", SHOT, 1e-3),
        (f"workbooks/x_two2.xlsx {SOUND} --sheet sheet", SHOT, 1e-3),
        (f"workbooks/x_both.xlsx --sensors x_both.xlsx {SOUND} --dims 2", SHOT, 1e-3),
        (f"parquet/uuid.parquet {SOUND}", SHOT, 1e-3),
        (f"parquet/time64ns.parquet {LIGHT}", SHOT, 0.2),
        (f"parquet/u64null.parquet {LIGHT}", SHOT, 0.2),
        (f"feet/crs_fthead.csv --crs EPSG:2263 {SOUND}", [(40.703602, -73.99645)], 0.05),
        (f"text/fw.csv {SOUND}", SHOT, 0.2),
        (f"text/sci2.csv {SOUND}", SHOT, 0.2),
    ],
    ids=lambda value: value[:60] if isinstance(value, str) else "",
)
def test_right_fixes(locate, arguments, truths, metres):
    fixes, (first, second) = locate(arguments).table(), np.transpose(truths)
    assert list(fixes.status) == ["ok"] * len(truths)
    if "lat" in fixes:
        errors = GEOD.inv(fixes.lon.to_numpy(), fixes.lat.to_numpy(), second, first)[2]
    else:
        errors = np.hypot(fixes.x - first, fixes.y - second)
    assert np.max(errors) < metres


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("magnetic/bearings.csv --sigma bearing=4", 0, "add --north magnetic"),
        ("magnetic/bearings.csv --sigma bearing=4 --north compass", 2, "magnetic or heading"),
        ("magnetic/labelled.csv --sigma bearing=4", 2, "Give --declination"),
        (
            "magnetic/labelled.csv --sigma bearing=4 --column 'bearing=Bearing (magnetic)'",
            2,
            "Give --declination",
        ),
        ("heading/log.csv --sigma bearing=3", 0, "add --north heading"),
        (
            f"two-positions/nominal.csv --sensors surveyed.csv {FISH}",
            0,
            "24 m. Give --positions sensors",
        ),
        (
            f"redeployed/det.csv --sensors deployments.csv {FISH} --column time=deploy_date_time",
            0,
            "--column from=deploy_date_time",
        ),
        ("degrees-in-xy/bearings.csv --sigma bearing=2", 0, "--column lon=x --column lat=y"),
        ("elevation/a.csv --sigma bearing=3", 2, "--column z=Elevation"),
        ("ranges/range_bearing.csv --sigma bearing=2", 0, "add --sigma range="),
        (f"workbooks/x_two2.xlsx {SOUND}", 0, "not 'Sheet'. Choose with --sheet"),
        (f"workbooks/x_two2.xlsx {SOUND} --sheet Day3", 2, "Did you mean 'Day2'?"),
        (f"workbooks/x_formula.xlsx {SOUND}", 2, "6 formulas, the first in E2, have no saved"),
        (f"feet/crs_fthead.csv --crs EPSG:32600 {SOUND}", 2, "Give the code of one zone"),
        (f"text/hdr.csv {SOUND}", 2, r"foo\x1b[31m"),
        (f"opensky/os_emptylist.csv {AIRCRAFT}", 0, "left out 1 of 6 rows (3)"),
        (f"opensky/os_nobaro.csv {AIRCRAFT}", 0, "left out 5 of 10 rows (3)"),
    ],
    ids=lambda value: value[:60] if isinstance(value, str) else "",
)
def test_what_is_said(locate, arguments, code, words):
    run = locate(arguments)
    assert (run.code, words in run.err, "\x1b" in run.err) == (code, True, False), run.err


def test_heights_in_a_systems_own_feet_are_scored_as_metres(locate, geoloc):
    assert locate(f"feet/crs_ftcomp.csv --crs EPSG:8767 {SOUND} -o f.csv").code == 0
    Path("t.csv").write_text(f"event,x,y,z\n1,985234.248,195617.670,{200 * 3937 / 1200}\n")
    assert geoloc("score f.csv t.csv --crs EPSG:8767 --dims 3 -o s.json").code == 0
    assert json.loads(Path("s.json").read_text())["median"] < 0.01
    assert float(Path("f.csv").read_text().splitlines()[1].split(",")[6]) == pytest.approx(200)


@pytest.mark.parametrize("name", ["emptylist", "emptypos", "nobaro"])
def test_one_bad_message_spoils_no_other(locate, geoloc, name):
    assert locate(f"opensky/os_{name}.csv {AIRCRAFT} -o f.csv").code == 0
    assert geoloc(f"score f.csv os_{name}.csv -o s.json").code == 0
    scores = json.loads(Path("s.json").read_text())
    assert (scores["found"], scores["median"] < 1) == (1, True)
    assert scores["detection_rate"] == (1 if name == "emptypos" else 0.5)
    assert any("left out 1 of 2" in note for note in scores["notes"]) == (name == "emptypos")


def test_control_characters_do_not_break_a_picture(geoloc):
    Path("m.csv").write_text((FAULTS / "text/names.csv").read_text().replace("=1+1", "a\x07\x1b"))
    assert geoloc(f"locate m.csv {SOUND} --plot n.svg").code == 0
    assert ElementTree.parse("n.svg").getroot().tag.endswith("svg")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_small_files_that_unpack_large_are_read_under_a_memory_cap():
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1500 << 20, 1500 << 20))

    program = (
        "import sys; from geoloc_core.io import measurement_table as m, read_options as r\n"
        "sensors = r.ReadOptions(sensors={'sensor': range(8), 'x': range(8), 'y': 0})\n"
        "print(len(m.read_detections(sys.argv[1], r.ReadOptions()).table))\n"
        "print(len(m.read_detections(sys.argv[2], sensors).table))"
    )
    files = [FAULTS / "workbooks/styled.xlsx", FAULTS / "parquet/text.parquet"]
    run = subprocess.run(
        [sys.executable, "-c", program, *files], preexec_fn=cap, capture_output=True, text=True
    )
    assert run.stdout.split() == ["4", "1000000"], run.stderr
