"""Clocks that jump, sensors out of place, and the ellipses that a calibration leads to."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from campaigns import RADIO, WATER, campaign
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from geoloc_core import Calibration, InputError, calibrate, follow, locate, score
from geoloc_core.calibration.clock import Clock, Jump
from geoloc_core.calibration.from_beacons.block_tridiagonal import BlockTridiagonal, band_of
from geoloc_core.calibration.from_beacons.posterior import own_variances
from geoloc_core.calibration.uncertainty import widened
from scenes import FLAGS, arrivals

STATED = {"self_calibrate": "off"}
FAULTS = {
    "jumps": [(1, 0.3, 3.0), (1, 0.5, -7.0), (1, 0.8, 1e-6), (0, 0.04, 5e-7), (4, 0.96, -1e-3)],
    "misplaced": [(3, 3000, -4000)],
}


def named(calibration):
    return [note for note in calibration.notes if re.match("The clock of|S. is misplaced", note)]


def jump_sizes(calibration):
    clocks = {name: entry.clock for name, entry in calibration.sensors.items()}
    return {
        name: [jump.size for jump in c.sure_jumps] for name, c in clocks.items() if c.sure_jumps
    }


def assert_honest(fixes, medium, median=1.2):
    ok = fixes[fixes.status == "ok"]
    assert len(ok) > 0.9 * len(fixes)
    assert (ok.reach < 1).mean() > 0.9
    assert ok.reach.max() < 2.5
    assert fixes.error.median() < median * medium.sigma * medium.speed


@pytest.fixture(scope="module")
def faulty():
    run = campaign(pings=250, wild=0, report_error=20, **FAULTS)
    return run, run.calibrated()


def test_jumps_and_a_misplaced_sensor_are_named_and_corrected(faulty, tmp_path):
    run, learned = faulty
    sizes = jump_sizes(learned)
    assert sizes.keys() == {"S0", "S1", "S4"}
    assert [*sizes["S0"], *sizes["S1"], *sizes["S4"]] == pytest.approx(
        [5e-7, 3, -7, 1e-6, -1e-3], abs=2e-7
    )
    assert learned.misplaced == ("S3",)
    assert learned.sensors["S3"].moves[0].shift == pytest.approx((3000, -4000, 0), abs=60)
    assert len(named(learned)) == 6
    assert (
        "S3 is misplaced: it stands 5,000 m from its listed place, toward 143°" in named(learned)[0]
    )
    note = next(note for note in learned.notes if "S1 jumped 7 s back" in note)
    assert float(re.search(r"read (\S+) s", note)[1]) == pytest.approx(
        run.table.query("sensor == 'S1' and sent < 1450").sort_values("sent").toa.iloc[-1], abs=15
    )
    learned.save(tmp_path / "c.json")
    assert Calibration.load(tmp_path / "c.json") == learned
    assert_honest(run.located(tmp_path / "c.json", **STATED), RADIO)
    labels = {text.get_text() for axes in learned.plot().axes for text in axes.texts}
    assert {"S3", "+3 s", "-7 s", "-1 ms"} <= labels


def test_a_corrected_sensor_table_is_not_corrected_again(faulty):
    run, learned = faulty
    sensors = run.sensors.copy()
    sensors.loc[3, ["x", "y"]] += np.array(learned.sensors["S3"].moves[0].shift[:2])
    errors = [r.located(learned, **STATED).error for r in (run, run._replace(sensors=sensors))]
    assert np.allclose(*errors, atol=0.01)


def test_following_gives_the_same_ellipses(faulty):
    run, learned = faulty
    rows = run.table.query("emitter == 'tag' and 1500 < sent < 1600").sort_values("sent")
    rows = rows.drop(columns=["sent", "emitter"])
    lines = rows.to_csv(index=False).splitlines(keepends=True)
    live = pd.concat(p.fixes for p in follow(lines, run.sensors, calibration=learned, **run.flags))
    whole = locate(rows, run.sensors, calibration=learned, **run.flags, **STATED).fixes
    both = live.merge(whole, on="event")
    assert len(both) == rows.event.nunique()
    assert np.allclose(both.cov_xx_x, both.cov_xx_y, rtol=1e-3, equal_nan=True)


@pytest.mark.parametrize("damage", ["covariance", "doubts"])
def test_a_damaged_file_is_refused(faulty, tmp_path, damage):
    run, learned = faulty
    document = json.loads(learned.text())
    {"covariance": document["uncertainty"], "doubts": document["sensors"]["S0"]["clock"]}[damage][
        damage
    ].pop()
    (tmp_path / "c.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged"):
        run.located(tmp_path / "c.json")


@pytest.mark.parametrize(
    ("medium", "how"), [(RADIO, {"report_error": 30}), (WATER, {"moored": True, "seed": 1})]
)
def test_without_faults_nothing_is_named(medium, how):
    learned = campaign(medium, pings=150, **how).calibrated()
    assert (named(learned), learned.misplaced, learned.speed_factor) == (
        [],
        (),
        pytest.approx(1, 1e-3),
    )


def test_rows_that_could_be_on_either_side_of_a_jump_give_no_wrong_fix():
    """Three sensors leave nothing to check a fix by, and no beacon is heard near the jumps."""
    jumps = [(0, 0.5, 0.01), (1, 0.2, -2.0)]
    run = campaign(WATER, pings=200, sensors=3, heard=1, wild=0, jumps=jumps)
    share = (run.table.sent - 1000) / WATER.duration
    silent = (abs(share - 0.5) < 0.04) | (abs(share - 0.2) < 0.04)
    run = run._replace(table=run.table[~silent | (run.table.emitter == "tag")])
    fixes = run.located(run.calibrated(), **STATED).set_index("event")
    share = run.tags.set_index("event").sent[fixes.index] / WATER.duration
    assert not (abs(share - 0.2) < 0.04).any()
    assert (abs(share - 0.5) < 0.04).sum() > 10
    assert fixes[fixes.status == "ok"].reach.max() < 2


def test_doubt_grows_past_the_beacons():
    run = campaign(pings=200, wild=0, beacons_during=(0.2, 0.6))
    fixes = run.located(run.calibrated(), **STATED).set_index("event")
    share = run.tags.set_index("event").sent[fixes.index] / RADIO.duration
    within, beyond = fixes[share.between(0.25, 0.55)], fixes[share > 0.8]
    assert beyond.error.median() > 5 * within.error.median()
    assert beyond.ellipse_major.median() > 5 * within.ellipse_major.median()
    assert (beyond.reach < 1).mean() > 0.85


def test_unlabelled_pings_are_matched_past_a_jump():
    run = campaign(WATER, pings=120, sensors=5, moored=True, jumps=[(2, 0.4, 20.0), (3, 0.7, 0.01)])
    learned = run._replace(table=run.table.drop(columns="event")).calibrated()
    assert jump_sizes(learned) == {
        "S2": [pytest.approx(20, abs=2e-3)],
        "S3": [pytest.approx(0.01, abs=2e-3)],
    }


def test_synchronised_sensors_that_heard_few_beacons_are_kept():
    run = campaign(pings=120, wild=0, free=False)
    table, is_beacon = run.table, run.table.emitter != "tag"
    once = table[is_beacon & (table.sensor == "S6")].index[1:]
    run = run._replace(table=table.drop(once).query("sensor != 'S7' or emitter == 'tag'"))
    learned = run.calibrated()
    assert not learned.untied
    assert learned.sensors["S6"].doubt["toa"] > 4 * learned.sensors["S0"].doubt["toa"]
    assert_honest(run.located(learned, **STATED), RADIO)


@pytest.mark.parametrize("is_timed", [True, False])
def test_time_differences(is_timed):
    faults = {"jumps": [(0, 0.6, -2.0)] * is_timed, "misplaced": [(3, 800, 0)]}
    run = campaign(pings=150, wild=0, free=is_timed, **faults)
    first = run.table.groupby("event").transform("first")
    table = run.table.assign(reference=first.sensor, tdoa=run.table.toa - first.toa)
    table = table.query("sensor != reference").drop(columns="toa")
    run = run._replace(
        table=table.rename(columns={"sent": "time"}) if is_timed else table,
        flags={"speed": RADIO.speed, "sigma": {"tdoa": 2**0.5 * RADIO.sigma}},
    )
    learned = run.calibrated()
    assert (learned.misplaced, len(named(learned))) == (("S3",), 1 + is_timed)
    assert_honest(run.located(learned, **STATED), RADIO)


def test_ranges_with_a_common_delay_and_no_sigma():
    run = campaign(WATER, pings=150, wild=0, free=False, misplaced=[(3, 10, 0)])
    ranges = (run.table.toa - run.table.sent) * WATER.speed + 40
    run = run._replace(table=run.table.assign(range=ranges).drop(columns="toa"), flags={})
    learned = run.calibrated()
    assert learned.misplaced == ("S3",)
    assert "Every range is 40 m high. That is corrected." in learned.notes
    assert learned.sensors["S0"].sigma["range"] == pytest.approx(0.45, rel=0.15)
    assert_honest(run.located(learned, **STATED), WATER)


@pytest.mark.parametrize(("decimals", "delay"), [(9, 0.02), (0, 0)])
def test_emission_times_show_the_common_delay_if_they_are_exact(decimals, delay):
    run = campaign(WATER, pings=60, free=False)
    sent = (run.table.groupby("event").sent.first() - 0.02).round(decimals)
    learned = run._replace(
        beacons=run.beacons.assign(time=run.beacons.event.map(sent))
    ).calibrated()
    errors = [entry.clock.errors[0] for entry in learned.sensors.values()]
    assert np.mean(errors) == pytest.approx(delay, abs=1e-3)
    assert ("Every toa is 20 ms late. That is corrected." in learned.notes) == bool(delay)


def test_a_wrong_speed_is_not_blamed_on_the_sensors():
    run = campaign(WATER, pings=150, wild=0, moored=True)
    run = run._replace(flags=run.flags | {"speed": 1470})
    learned = run.calibrated()
    assert (named(learned), learned.speed * learned.speed_factor) == (
        [],
        pytest.approx(1500, abs=1),
    )
    assert_honest(run.located(learned, **STATED), WATER)


def test_one_shots_error_is_in_every_ellipse_and_does_not_average_away(monkeypatch):
    """Each offset from a single shot is as noisy as an arrival, which doubles a covariance. A
    survey that one shot cannot check adds more.
    """
    offsets = np.array([0, 9, -8, 5, -10, 3])
    shot = arrivals([500, 500]).assign(event="shot")
    shot["toa"] += offsets
    learned = calibrate(shot, beacons={"event": ["shot"], "x": [500], "y": [500]}, **FLAGS)
    later = arrivals([[500, 500]] * 4, times=np.zeros(4))
    exact = locate(later, **FLAGS, **STATED).arrays.covariance[0]
    later["toa"] += np.tile(offsets, 4)
    alone = locate(later, calibration=learned, **FLAGS, **STATED).arrays.covariance[0]
    assert 2 < np.trace(alone) / np.trace(exact) < 4

    def pooled(fixes, problem, rows):
        quarter = fixes.take(np.arange(4))
        quarter.covariance[:] /= 4
        quarter.extras["track"] = np.ones(4, dtype=int)
        return widened(quarter, problem, rows)

    monkeypatch.setattr("geoloc_core.localization.running.widened", pooled)
    together = locate(later, calibration=learned, **FLAGS, **STATED).arrays.covariance[0]
    assert together == pytest.approx(exact / 4 + exact, rel=0.05)


def test_following_goes_on_past_rows_that_are_all_left_out(faulty):
    run, learned = faulty
    rows = run.table.query("emitter == 'tag' and 1500 < sent < 1520").sort_values("sent")
    rows = rows.drop(columns=["sent", "emitter"])
    early = rows[:5].assign(event="early", toa=-1e6)
    with pytest.raises(InputError, match="not known then"):
        locate(early, run.sensors, calibration=learned, **run.flags)
    lines = pd.concat([early, rows]).to_csv(index=False).splitlines(keepends=True)
    live = pd.concat(p.fixes for p in follow(lines, run.sensors, calibration=learned, **run.flags))
    assert set(live.query("status != 'failed'").event) == set(rows.event)


def test_self_calibration_does_not_undo_the_places_that_beacons_gave(data):
    folder, flags = data / "uwb", {"sigma": {"range": 0.1}, "emitter_height": 0.97}
    table, truth = pd.read_csv(folder / "measurements.csv"), pd.read_csv(folder / "truth.csv")[::5]
    is_early = truth.seconds < truth.seconds.median()
    learned = calibrate(table, folder / "sensors.csv", beacons=truth[is_early], **flags)
    rest = table[table.event.isin(truth.event[~is_early])]
    fixes = locate(rest, folder / "sensors.csv", calibration=learned, **flags).fixes
    scores = score(fixes, truth, truth_sigma=0.02)
    assert scores["median"] < 0.08
    assert scores["coverage"] >= 0.88


def test_real_clocks(data):
    """Three of its fifteen minutes, which hold two of the jumps."""
    folder, flags = data / "real-clocks", {"speed": "radio", "sigma": {"toa_ns": 100}}
    table = pd.read_csv(folder / "arrivals.csv").query("3600 <= event < 6200")
    learned = calibrate(table, folder / "sensors.csv", beacons=folder / "beacons.csv", **flags)
    answer = pd.read_csv(folder / "answer.csv", index_col="sensor")
    large = {name: max(sizes, key=abs) for name, sizes in jump_sizes(learned).items()}
    large = {int(name): size for name, size in large.items() if abs(size) > 1e-6}
    assert large == pytest.approx(answer.jump[[203, 659]].to_dict(), abs=3e-7)
    assert learned.misplaced == ("240",)
    truth = pd.read_csv(folder / "truth.csv").query("3600 <= event < 6200")
    rows = table[table.event.isin(truth.event)]
    fixes = locate(rows, folder / "sensors.csv", calibration=learned, **flags, **STATED).fixes
    scores = score(fixes, truth)
    assert scores["median"] <= 28
    assert scores["p90"] <= 190
    assert scores["coverage"] >= 0.88
    tracks = locate(rows, folder / "sensors.csv", "track", calibration=learned, **flags, **STATED)
    scores = score(tracks, truth)
    assert scores["median"] <= 10
    assert scores["p90"] <= 25
    assert scores["coverage"] >= 0.88


def test_calibrating_locards_keeps_its_receivers_and_its_coverage(data):
    folder, flags = data / "locards", {"speed": "radio", "sigma": {"toa_ns": 125}}
    table, truth = pd.read_csv(folder / "arrivals.csv"), pd.read_csv(folder / "truth.csv")
    learned = calibrate(table, folder / "sensors.csv", beacons=truth[::10], **flags)
    rest = table[~table.event.isin(truth.event[::10])]
    fixes = locate(rest, folder / "sensors.csv", calibration=learned, **flags).fixes
    assert not learned.untied
    assert (fixes.status == "ok").mean() > 0.98
    assert score(fixes, truth, truth_sigma=50)["coverage"] >= 0.88


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(-30, 30), min_size=1, max_size=3), st.floats(0, 100))
def test_a_clock_knows_its_error_to_within_its_doubt(sizes, time):
    moments = 25.0 * np.arange(1, len(sizes) + 1)
    jumps = [Jump(start=m - 2, stop=m + 1, size=s) for m, s in zip(moments, sizes, strict=True)]
    clock = Clock(readings=(0.0, 100.0), errors=(0.0, 0.0), jumps=tuple(jumps))
    true = np.sum(np.array(sizes)[moments <= time])
    error, doubt = clock.at(np.array([time + true]))
    assert abs(error[0] - true) <= doubt[0] + 1e-9


def test_the_banded_solver_against_a_dense_inverse():
    rng, blocks = np.random.default_rng(0), np.arange(15) // 3
    root = rng.normal(size=(15, 15)) * np.isin(blocks[:, None] - blocks, (0, 1))
    matrix = root @ root.T + np.eye(15)
    solver, inverse = BlockTridiagonal(band_of(sparse.csr_array(matrix), 3)), np.linalg.inv(matrix)
    assert solver.solve(np.eye(15)) == pytest.approx(inverse)
    near = sparse.csr_array(inverse * (abs(blocks[:, None] - blocks) < 2))
    assert solver.inverse_band() == pytest.approx(band_of(near, 3))


def test_the_many_cornered_hat_ignores_what_is_common():
    variances = np.array([1.0, 2, 3, 4, 50])
    assert own_variances(np.diag(variances) + 1e3, True) == pytest.approx(variances, rel=0.15)
