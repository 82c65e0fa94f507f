"""Other programs' layouts, deployments, workbooks and Parquet."""

import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from geoloc_core import InputError, locate
from geoloc_core.io.measurement_table import read_detections
from geoloc_core.io.read_options import ReadOptions
from scenes import FLAGS, SOUND, SQUARE, arrivals, xy

TRUTH = np.array([[300.0, 400], [720, 810]])
LONG = arrivals(TRUTH)
SENSORS, ROWS = LONG[["sensor", "x", "y"]][:6], LONG[["event", "sensor", "toa"]]
WIDE = LONG.pivot(index="event", columns="sensor", values="toa").reset_index(drop=True)
AZIMUTHS = pd.DataFrame(
    [np.degrees(np.arctan2(*(t - SQUARE).T)) for t in TRUTH], columns=WIDE.columns
)
DIFFERENCES, BY_TDOA = WIDE.sub(WIDE.S2, axis=0), {"speed": SOUND, "sigma": {"tdoa": 1e-3}}


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (WIDE.mask(np.eye(2, 6, dtype=bool)), FLAGS),
        ((WIDE * 1000).add_suffix(" (ms)"), FLAGS),
        (WIDE * 1000, FLAGS | {"unit": {"toa": "ms"}}),
        (AZIMUTHS, {"sigma": {"bearing": 1}}),
        (DIFFERENCES, BY_TDOA),
        (DIFFERENCES.drop(columns="S2"), BY_TDOA),
        (
            WIDE.add_prefix("toa_").join(AZIMUTHS.add_suffix(" bearing")),
            {"speed": SOUND, "sigma": {"toa": 1e-3, "bearing": 1}},
        ),
    ],
)
def test_a_column_for_each_sensor(tmp_path, table, flags):
    (tmp_path / "m.csv").write_text("Day two\n" + table.to_csv(index=False, sep=";", decimal=","))
    assert xy(locate(tmp_path / "m.csv", SENSORS, **flags).fixes) == pytest.approx(TRUTH, abs=1e-3)


@pytest.mark.parametrize("names", [["North", "East", "South", "West", "x", "depth"], range(1, 7)])
def test_a_sensors_name_comes_before_a_columns(names):
    fixes = locate(WIDE.set_axis(names, axis=1), SENSORS.assign(sensor=names), **FLAGS).fixes
    assert xy(fixes) == pytest.approx(TRUTH, abs=1e-3)


def test_what_a_wide_table_leaves_open_is_asked_for():
    with pytest.raises(InputError, match="Say what they hold"):
        locate(WIDE, SENSORS)
    with pytest.raises(InputError, match="add a column reference"):
        locate(WIDE, SENSORS, **BY_TDOA)


def selections(**changes):
    boxes = {"Selection": range(12), "View": "Waveform 1", "Channel": LONG.sensor}
    boxes |= {"Begin Time (s)": LONG.toa, "Annotation": LONG.event}
    once = pd.DataFrame(boxes | changes)
    return pd.concat([once, once.assign(View="Spectrogram 1")]).sort_values("Selection")


@pytest.mark.parametrize(("annotation", "labelled"), [(LONG.event, True), ("wren", False)])
def test_ravens_views_count_once_and_a_species_is_no_event(annotation, labelled):
    located = locate(selections(Annotation=annotation), SENSORS, **FLAGS)
    assert (len(located.problem), located.problem.labelled) == (12, labelled)
    assert xy(located.fixes) == pytest.approx(TRUTH, abs=1e-3)


def test_a_raven_box_across_channels_has_no_arrival_times_but_its_peaks():
    shared = {"Selection": np.repeat([1, 2], 6), "Begin Time (s)": np.repeat([0, 10], 6)}
    table = selections(**shared, **{"Peak Time (s)": LONG.toa})
    with pytest.raises(InputError, match="toa=Peak Time"):
        locate(table, SENSORS, **FLAGS)
    fixes = locate(table, SENSORS, columns={"toa": "Peak Time (s)"}, **FLAGS).fixes
    assert (list(fixes.event), xy(fixes)) == (["1", "2"], pytest.approx(TRUTH, abs=1e-3))


def test_moved_sensors_stand_still_between_moves_and_only_the_deployed_listen():
    moved = SQUARE + np.array([40, -25])
    rows = pd.concat([arrivals(TRUTH[0]), arrivals(TRUTH[1], moved, [1000]).assign(event="e1")])
    sensors = pd.concat(
        [
            SENSORS.assign(**{"from": 0, "until": 500, "sigma_toa": 0.002}),
            SENSORS.assign(
                x=moved[:, 0], y=moved[:, 1], **{"from": [900] * 5 + [2000]}, sigma_toa=0.004
            ),
        ]
    )
    located = locate(rows[["event", "sensor", "toa"]], sensors[::-1], speed=SOUND)
    assert xy(located.fixes) == pytest.approx(TRUTH, abs=1e-3)
    assert list(located.problem.listening) == [6] * 6 + [5] * 5
    assert list(located.problem.sigmas[:, 0]) == [0.002] * 6 + [0.004] * 5
    assert "1 of 12 rows (12) that lie outside their sensor's deployments" in located.notes[0]
    with pytest.raises(InputError, match=r"listed twice.*--column from=NAME"):
        locate(ROWS, sensors.drop(columns=["from", "until"]), **FLAGS)


def test_a_last_day_is_part_of_its_deployment():
    rows = ROWS.assign(toa=pd.Timestamp("2024-02-01 15:00") + pd.to_timedelta(ROWS.toa, "s"))
    sensors = SENSORS.assign(until=["2024-02-01"] * 5 + ["2024-01-31"])
    assert list(locate(rows, sensors, **FLAGS).fixes.measurements) == [5, 5]


@pytest.mark.parametrize("cells", ["the museum", "2024-02-01"])
def test_a_from_column_that_says_nothing_about_the_rows_is_set_aside(cells):
    located = locate(ROWS, SENSORS.assign(**{"from": cells}), **FLAGS)
    assert (len(located.problem), located.problem.listening) == (12, None)
    assert "not used" in located.notes[0]


def test_each_window_has_its_own_sensors_and_places():
    moved = SQUARE[:5] + 30
    rows = pd.concat(
        [arrivals(TRUTH[0]).assign(window="a"), arrivals(TRUTH[1], moved).assign(window="b")]
    )
    idle = pd.DataFrame({"sensor": ["spare"], "x": 0, "y": 9})
    sensors = pd.concat([rows[["window", "sensor", "x", "y"]], idle])
    located = locate(rows.drop(columns=["x", "y"]), sensors, **FLAGS)
    assert xy(located.fixes) == pytest.approx(TRUTH, abs=1e-3)
    assert list(located.problem.listening) == [7] * 6 + [6] * 5


def test_a_tracks_sigmas_follow_it_and_its_dropouts_are_skipped():
    track = {
        "sensor": 1,
        "time": [0, 50, 100],
        "lat": [50, 0, 50.01],
        "lon": [8, 0, 8],
        "sigma_bearing": [1, 1, 9],
    }
    found = read_detections(
        {"sensor": 1, "time": [10, 90], "bearing": 0}, ReadOptions(sensors=track)
    )
    assert found.geometry["position"][:, 0] == pytest.approx([50.001, 50.009])
    assert list(found.sigma["bearing"]) == [1, 9]
    assert "sigma_bearing differs between the rows of '1'" in " ".join(found.notes)


def workbook(path, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.active["A1"] = "A field trip"
    for title, frame in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in [list(frame.columns), *frame.to_numpy().tolist()]:
            sheet.append(row)
    book.save(path)
    return path


def test_sheets_are_chosen_for_each_table_and_hidden_ones_only_by_name(tmp_path):
    path = workbook(
        tmp_path / "a.xlsx", first=ROWS[:6], second=ROWS[6:], old=SENSORS.assign(x=0), new=SENSORS
    )
    assert xy(locate(path, path, sheet="second,new", **FLAGS).fixes)[0] == pytest.approx(TRUTH[1])
    path = workbook(tmp_path / "b.xlsx", hidden=["data"], data=LONG)
    with pytest.raises(InputError, match=r"Hidden sheets \(data\) are read only with --sheet"):
        locate(path, **FLAGS)
    assert xy(locate(path, sheet="data", **FLAGS).fixes) == pytest.approx(TRUTH, abs=1e-3)


def test_a_formula_without_a_value_is_noted(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=LONG.assign(toa=["=1+1", *LONG.toa[1:]]))
    assert "the first in C2, have no saved value" in locate(path, **FLAGS).notes[0]


def test_files_that_are_mostly_filler_are_refused_at_once(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=LONG)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/filler.xml", bytes(140 << 20))
    names = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["n" * 50_000])
    pq.write_table(pa.table({"sensor": names, "toa": np.zeros(100_000)}), tmp_path / "a.parquet")
    (tmp_path / "a.csv").write_text("toa" + "," * 20_000 + "\n1" * 20_000)
    for name in ("a.xlsx", "a.parquet", "a.csv"):
        with pytest.raises(InputError, match=r"Too many bytes in .*, unpacked"):
            locate(tmp_path / name, **FLAGS)


@pytest.mark.parametrize(
    ("cells", "names"),
    [
        (pa.array([2**64 - 1, 2**64 - 2, None], pa.uint64()), [str(2**64 - 1), str(2**64 - 2)]),
        (pa.array([b"K\xc3\xbcste", b"b", None]), ["Küste", "b"]),
        (pa.array([b"\xff\x00", b"\xff\x01", None]), ["ff00", "ff01"]),
        (pa.array(["007", "7", None]).dictionary_encode(), ["007", "7"]),
    ],
)
def test_parquet_keeps_names_and_decimals_whole(tmp_path, cells, names):
    toa = pa.array([Decimal("1700000000.123456789")] * 3, pa.decimal128(19, 9))
    columns = {"event": cells, "toa": toa, "x": [0] * 3, "y": [0] * 3, "level": [[1]] * 3}
    pq.write_table(pa.table(columns), tmp_path / "m.parquet")
    found = read_detections(tmp_path / "m.parquet", ReadOptions())
    assert list(found.labels["event"][1]) == names
    assert [part[0] for part in found.values["toa"].rounded()] == [1_700_000_000, 123_456_789]


@pytest.mark.parametrize("index", [pd.RangeIndex(6), pd.Index([0, 1, 2, 3, 4, 5])])
def test_a_named_index_in_parquet_is_a_column(tmp_path, index):
    pd.DataFrame(SQUARE, index.rename("sensor"), ["x", "y"]).to_parquet(tmp_path / "s.parquet")
    fixes = locate(ROWS.assign(sensor=[*range(6)] * 2), tmp_path / "s.parquet", **FLAGS).fixes
    assert xy(fixes) == pytest.approx(TRUTH, abs=1e-3)
