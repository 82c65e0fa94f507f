"""What users saved must open in every later release. Never edit a file in tests/stored."""

import json
from pathlib import Path

import numpy as np
import pytest

from geoloc_core import (
    Calibration,
    Comparison,
    InputError,
    build_problem,
    load_scenario,
    locate,
    score,
)
from geoloc_gmm_tdoa_fdoa import MixtureFilter
from scenes import arrivals, xy

STORED = Path(__file__).with_name("stored")


def test_scenario_1():
    scenario = load_scenario(STORED / "scenario-1.toml")
    assert [station.platform.name for station in scenario.sensors] == [
        "fixed",
        "fixed",
        "linear",
        "track",
    ]
    assert (scenario.emitters.count, scenario.sweep, scenario.scoring.radius) == (
        2,
        {"pd": [0.9, 1.0]},
        50,
    )


def test_comparison_1():
    comparison = Comparison.load(STORED / "comparison-1.json")
    assert list(comparison.table().pd) == [0.9, 1.0]
    assert "Ranking at pd = 1.0" in comparison.report()
    assert load_scenario(STORED / "comparison-1.json") == load_scenario(STORED / "scenario-1.toml")


@pytest.mark.parametrize("extension", ["csv", "json"])
def test_fixes_1(extension):
    scores = score(STORED / f"fixes-1.{extension}", {"event": ["e0"], "x": [303], "y": [404]})
    assert (scores["rmse"], scores["coverage"]) == (pytest.approx(5), 0)


def test_fixes_1_as_geojson():
    truth = {"window": [1], "lat": [47.875685], "lon": [10.109569]}
    scores = score(STORED / "fixes-1.geojson", truth, radius=100)
    assert (scores["detection_rate"], scores["false_events"]) == (1, 3)


def test_scores_1(geoloc):
    """Other programs read this format, so today's file must hold every key, with its figure."""
    stored = json.loads((STORED / "scores-1.json").read_text())
    geoloc("simulate frisch --runs 6 -o .")
    geoloc("locate measurements.csv -m assocfree-mlat --count 2 -o fixes.csv")
    geoloc("score fixes.csv truth.csv --radius 1 -o scores.json")
    today = json.loads(Path("scores.json").read_text())
    assert stored.keys() <= today.keys()
    assert stored["intervals"].keys() <= today["intervals"].keys()
    assert (today["format"], today["notes"]) == (stored["format"], stored["notes"])
    figures = {key: value for key, value in stored.items() if isinstance(value, int | float)}
    assert {key: today[key] for key in figures} == pytest.approx(figures, rel=1e-3)


def test_calibration_1():
    table = arrivals([300, 400], times=[50])
    table.loc[1, "toa"] = (table.toa[1] + 7) / (1 - 1e-4)
    assert xy(locate(table, calibration=STORED / "calibration-1.json").fixes)[0] == pytest.approx(
        [300, 400], abs=1e-3
    )


def test_calibration_2():
    """It was learned where the speed is 343 m/s but stated as 335, and S1 is 30 ms late."""
    table = arrivals([300, 400])
    table.loc[1, "toa"] += 0.03
    fix = locate(table, calibration=STORED / "calibration-2.json").fixes
    assert (fix.status[0], xy(fix)[0]) == ("ok", pytest.approx([300, 400], abs=0.2))


def test_calibration_2_from_beacons():
    """S1 is 7 s ahead, and jumps 2 s back at 205 s. S4 is listed 30 m west of where it is."""
    table = arrivals([[300, 400]] * 2, times=[100, 300])
    table.loc[table.sensor == "S1", "toa"] += [7, 5]
    table.loc[table.sensor == "S4", "x"] -= 30
    fixes = locate(table, calibration=STORED / "calibration-2-beacons.json").fixes
    assert list(fixes.status) == ["ok", "ok"]
    assert xy(fixes) == pytest.approx(np.array([[300, 400]] * 2), abs=0.3)


def test_filter_1():
    tracker = MixtureFilter.restore(json.loads((STORED / "filter-1.json").read_text()))
    step = build_problem(
        {"bearing": [270]}, sigma={"bearing": 1}, position=[[900, 400]], region=(0, 0, 1000, 1000)
    )
    fixes = tracker.update(step)
    assert (fixes.status[0], fixes.reason[0]) == ("ok", "")
    assert (fixes.used[0], fixes.position[0, :2]) == (4, pytest.approx(np.array([300, 400]), abs=1))


def test_a_newer_version_is_refused(tmp_path):
    newer = tmp_path / "c.json"
    newer.write_text(
        (STORED / "calibration-1.json").read_text().replace('"version": 1', '"version": 3')
    )
    with pytest.raises(InputError, match="Upgrade geoloc"):
        Calibration.load(newer)
