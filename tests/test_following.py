"""`--follow` and `follow`."""

import io
import os
import subprocess
import threading
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from processes import GEOLOC, PATIENCE, ending, press_ctrl_c, started, wait_until

from geoloc_core import InputError, locate, score, simulate
from geoloc_core.localization import finality, following
from geoloc_core.localization.following import follow
from scenes import FLAGS, SQUARE, arrivals, nearest, xy

PLACES = np.random.default_rng(1).uniform(100, 900, (120, 2))
SAID = "--speed 343 --sigma toa=0.001"
posix = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


@pytest.fixture
def short_steps(monkeypatch):
    """So that a small table takes many steps."""
    monkeypatch.setattr(following, "STEP_LINES", 150)
    monkeypatch.setattr(finality, "STEP_LINES", 150)


def lines_of(table):
    return table.to_csv(index=False).splitlines(keepends=True)


def scene(count=120, labelled=False, **more):
    return arrivals(PLACES[:count], sigma=1e-3, labelled=labelled, **more).sort_values("toa")


def followed(lines, **settings):
    results = list(follow(lines, **settings))
    fixes = pd.concat([r.fixes for r in results if len(r)], ignore_index=True)
    assert list(fixes.fix) == list(range(1, len(fixes) + 1))
    return fixes, " ".join(note for r in results for note in r.notes), results


def test_an_unbroken_stream_out_of_order_is_as_good_as_the_file(short_steps):
    tables = simulate("dense-stream", changes={"emitters.count": 100})
    rows = tables.measurements
    rows = rows.iloc[np.argsort(rows.toa + np.random.default_rng(0).uniform(0, 1.5, len(rows)))]
    fixes, _, results = followed(lines_of(rows))
    live, whole = (
        score(table, tables.truth, radius=30, seconds=0.1) for table in (fixes, locate(rows).fixes)
    )
    assert live["detection_rate"] >= whole["detection_rate"] - 0.02
    assert live["false_events"] <= whole["false_events"] + 2
    assert len(results) > 3


@pytest.mark.parametrize(
    ("labelled", "settings"),
    [(True, {}), (False, {}), (False, {"method": "tala"}), (False, {"count": 1, "method": "ml"})],
)
def test_each_event_comes_once_and_the_rows_held_are_few(short_steps, labelled, settings):
    fixes, _, results = followed(lines_of(scene(labelled=labelled)), **FLAGS, **settings)
    assert xy(fixes) == pytest.approx(PLACES, abs=3)
    assert max(len(r.assignments) for r in results) < 700


def test_windows_whose_times_start_again(short_steps):
    rows = simulate("hernandez-1", 16).measurements.sort_values(["window", "sensor"])
    fixes, whole = followed(lines_of(rows))[0], locate(rows, self_calibrate="off").fixes
    assert list(fixes.window) == list(whole.window)
    assert np.median(nearest(fixes, xy(whole))) < 1


def test_an_emitter_s_events_go_on_counting(short_steps):
    fixes = followed(lines_of(scene().assign(emitter="tag")), **FLAGS)[0]
    assert list(fixes.event) == [f"tag/{number}" for number in range(1, 121)]


@pytest.mark.parametrize("window", [{}, {"window": 1}])
def test_wild_timestamps_and_a_clock_that_is_set_back(short_steps, window):
    rows = scene(times=1e6 + 10 * (np.arange(120) % 90) - 5e3 * (np.arange(120) >= 90))
    rows = rows.sort_index().assign(**window)
    wild = rows.iloc[[0, 148, 300]].assign(toa=[4e15, 2e6, 0])
    fixes = followed(lines_of(pd.concat([wild, rows]).sort_index(kind="stable")), **FLAGS)[0]
    assert len(fixes) == 120
    assert nearest(fixes, PLACES).max() < 3


def test_a_faulty_row_is_named_and_left_out(short_steps):
    lines = ["# A title\n", *lines_of(scene(60, labelled=True))]
    faults = {
        3: "e0,S0,soon,0,0\n",
        200: 'e,"S1,5,0,0\n',
        210: 'e,"S1,5,0,0\n',
        300: "1,2,3,4,5,6\n",
    }
    for row, line in faults.items():
        lines.insert(row - 1, line)
    fixes, notes, _ = followed(lines, **FLAGS)
    assert list(fixes.measurements) == [6] * 60
    assert [row for row in faults if f", row {row}" not in notes] == []


def test_many_faulty_rows_end_it_after_the_good_ones():
    fixes = []
    with pytest.raises(InputError, match=r"'soon' is not a.*Too many rows"):
        for result in follow([*lines_of(scene(3)), *["S0,soon,0,0"] * 30], **FLAGS):
            fixes += list(result.fixes.fix)
    assert fixes == [1, 2, 3]


@pytest.mark.parametrize("labelled", [True, False])
def test_a_pause_releases_a_fix_and_late_rows_do_not_repeat_it(labelled):
    near = SQUARE / 100
    lines, released = lines_of(arrivals([3, 4], near, labelled=labelled)), threading.Event()

    def slowly():
        yield from lines[:-1]
        assert released.wait(PATIENCE)
        yield lines[-1]

    sizes, notes = [], ""
    for result in follow(slowly(), lag=0.5, speed=343, sigma={"toa": 1e-5}):
        sizes += list(result.fixes.measurements)
        notes += " ".join(result.notes)
        if sizes:
            released.set()
    assert sizes == [5]
    assert ("raise --lag" in notes) == labelled


@pytest.mark.parametrize("labelled", [True, False])
def test_a_wrong_model_leaves_no_fix_ok_and_a_saved_calibration_cures_it(short_steps, labelled):
    rows = scene(labelled=labelled)
    rows["toa"] += rows.sensor.map({"S1": 0.006, "S4": -0.005}).fillna(0)
    fixes, notes, _ = followed(lines_of(rows), **FLAGS)
    assert "ok" not in set(fixes.status)
    assert "--save-calibration" in notes
    learned = locate(rows, speed=343).calibration
    fixes = followed(lines_of(rows), speed=343, calibration=learned)[0]
    assert (fixes.status == "ok").sum() >= 115
    assert np.median(nearest(fixes, PLACES)) < 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{SAID} --plot map.png", "--plot needs the whole run"),
        (f"{SAID} --save-calibration c.json", "--save-calibration needs the whole run"),
        (f"{SAID} --workers 2", "one process"),
        (f"{SAID} --self-calibrate auto", "can only be off"),
        (f"{SAID} --lag -1", "--lag is a number"),
        (f"{SAID} -o out.json", "must end in .csv"),
        (f"{SAID} -o m.csv", "is also an input"),
        ("--speed 343", "Add --sigma toa=VALUE"),
        ("--lag 0", "needs the speed"),
    ],
)
def test_refusals_lose_nothing(geoloc, flags, message):
    Path("m.csv").write_text("".join(lines_of(scene(2))))
    Path("out.csv").write_text("precious")
    run = geoloc("locate m.csv --follow -o out.csv", flags)
    assert (run.code, run.err.count("\n")) == (2, 1)
    assert message in run.err
    assert Path("out.csv").read_text() == "precious"


def test_what_cannot_be_followed(tmp_path):
    (tmp_path / "m.gz").write_bytes(b"\x1f\x8b\x08")
    for source, message in [
        (tmp_path / "m.gz", "only plain text"),
        (tmp_path / "absent.csv", "cannot be read"),
        (scene(2), "Give a whole table to locate"),
        (["sensor,x,y,toa"], "has no rows"),
        (["x,y,bearing", "0,0,10", "5,5,20"], "nothing shows where an event ends"),
    ]:
        with pytest.raises(InputError, match=message):
            list(follow(source, sigma={"bearing": 1}))


def test_a_file_that_is_cut_short_ends_it(tmp_path):
    (file := tmp_path / "m.csv").write_text("".join(lines_of(arrivals([3, 4], SQUARE / 100))))
    with pytest.raises(InputError, match="replaced or cut short"):
        for _ in follow(file, lag=0, **FLAGS):
            file.write_text("")


@pytest.mark.parametrize("interrupted", [True, False])
def test_python_gets_what_remains_on_stop_or_ctrl_c(tmp_path, monkeypatch, interrupted):
    (file := tmp_path / "m.csv").write_text("".join(lines_of(scene(3))))
    stop, step, numbers = threading.Event(), following.Follower.step, []

    def stopping(follower, clock):
        if follower.table.count and not stop.is_set():
            stop.set()
            if interrupted:
                raise KeyboardInterrupt
        return step(follower, clock)

    monkeypatch.setattr(following.Follower, "step", stopping)
    with pytest.raises(KeyboardInterrupt) if interrupted else nullcontext():
        for result in follow(file, stop=stop, lag=1000, **FLAGS):
            numbers += list(result.fixes.fix)
    assert numbers == [1, 2, 3]


@posix
def test_a_pipe_gives_what_the_file_does(tmp_path):
    rows = scene(5, labelled=True)
    command, pipe = [*GEOLOC, "locate", "-", "--follow", *SAID.split()], subprocess.PIPE
    with started(command, tmp_path, stdin=pipe, stdout=pipe) as process:
        out, error = process.communicate("".join(lines_of(rows)), PATIENCE)
    assert (process.returncode, error.splitlines()[-1]) == (0, "ml: 5 fixes (5 ok).")
    whole = locate(rows, self_calibrate="off", **FLAGS).text()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), pd.read_csv(io.StringIO(whole)))


@posix
def test_a_growing_file_half_written_lines_and_ctrl_c(tmp_path):
    text, out = "".join(lines_of(scene(80)[["sensor", "x", "y", "toa"]])), tmp_path / "out.csv"
    middle = text.index("\n", len(text) - 400) - 14
    command = [*GEOLOC, *f"locate m.csv --follow --lag 100 -o out.csv {SAID}".split()]
    with (tmp_path / "m.csv").open("w", buffering=1) as file:
        file.write(text[:middle])
        with started(command, tmp_path) as process:
            wait_until(lambda: out.exists() and out.read_text().count("\n") > 60)
            assert len(pd.read_csv(out)) < 75
            file.write(text[middle:] + "S0,0,0,79")
            file.flush()
            press_ctrl_c(process)
            code, error = ending(process)
    assert code == 0
    assert "may be half written" in error
    fixes = pd.read_csv(out)
    assert xy(fixes) == pytest.approx(PLACES[:80], abs=3)
    assert set(fixes.measurements) == {6}
