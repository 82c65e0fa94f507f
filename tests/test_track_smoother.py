"""`track` on labelled emitters."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from geoloc_core import build_problem, locate, score, simulate
from geoloc_track import Track
from geoloc_track.smoother import smooth
from scenes import FLAGS, SQUARE, arrivals, xy

TAG = Path(__file__).parent / "faults/moving-tag"
RNG = np.random.default_rng


def circling(count=80, interval=8.0, seed=0):
    times = np.cumsum(RNG(seed).uniform(0.7, 1.3, count)) * interval
    angles = times / 150
    path = 500 + 250 * np.column_stack([np.cos(angles), np.sin(angles)])
    return times, path, 250 / 150 * np.column_stack([-np.sin(angles), np.cos(angles)])


def pings(path, times, sensors=SQUARE, seed=0):
    return arrivals(path, sensors, times, sigma=1e-3, seed=seed).assign(emitter="tag")


def in_time(table, **flags):
    return locate(table, method="track", **FLAGS | flags).fixes.sort_values("time")


def errors(fixes, path):
    return np.linalg.norm(xy(fixes) - path, axis=1)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@given(st.integers(0, 10**6), st.integers(2, 7))
def test_the_smoother_and_its_evidence_match_the_dense_solution(seed, count):
    rng = RNG(seed)
    gaps, noise = np.append(np.nan, rng.uniform(0.2, 3, count - 1)), rng.uniform(0.1, 2, (count, 2))
    roots = rng.normal(size=(count, 2, 2)) * (rng.random((count, 1, 2)) < 0.6)
    information = roots @ roots.swapaxes(1, 2)
    gradient, states = (roots @ rng.normal(size=(count, 2, 1)))[..., 0], rng.normal(size=(count, 4))
    result = smooth(gaps, noise, np.full((count, 4), 50.0), states, information, gradient)

    def dense(scale):
        """The posterior, and the log evidence."""
        steps = np.eye(4 * count)
        blocks = [50 * np.eye(4)]
        for k, gap in enumerate(gaps[1:], 1):
            steps[4 * k : 4 * k + 4, 4 * k - 4 : 4 * k] = -np.kron([[1, gap], [0, 1]], np.eye(2))
            shape = [[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]]
            blocks.append(np.kron(shape, np.diag(scale * noise[k])))
        prior = steps.T @ np.linalg.inv(block_diag(*blocks)) @ steps
        offset = np.linalg.solve(steps, np.pad(states[0], (0, 4 * count - 4))) - states.ravel()
        total = prior + block_diag(*np.pad(information, ((0, 0), (0, 2), (0, 2))))
        pull = prior @ offset + np.pad(gradient, ((0, 0), (0, 2))).ravel()
        step = np.linalg.solve(total, pull)
        logs = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(total)[1]
        return step, np.linalg.inv(total), (logs + pull @ step - offset @ prior @ offset) / 2

    step, covariance, _ = dense(1.0)
    assert result.mean.ravel() == pytest.approx(states.ravel() + step, abs=1e-6)
    marginals = covariance.reshape(count, 4, count, 4)[range(count), :, range(count)]
    assert result.covariance == pytest.approx(marginals, abs=1e-6)
    slope = (dense(np.exp(1e-3))[2] - dense(np.exp(-1e-3))[2]) / 2e-3
    assert (result.misfit.sum() - result.freedom.sum()) / 2 == pytest.approx(slope, abs=1e-3)


def test_every_ping_gets_a_place_and_a_velocity_however_few_heard_it():
    times, path, velocity = circling(200, interval=6.0)
    table = pings(path, times)
    table = table[(RNG(1).random(len(table)) < 0.4) | (table.sensor == "S4")]
    fixes, alone = in_time(table), locate(table, **FLAGS).fixes
    assert (alone.status == "failed").mean() > 0.25
    assert (len(fixes), set(fixes.track), set(fixes.status)) == (200, {1}, {"ok"})
    assert rms(errors(fixes, path)) < 0.8
    assert fixes.time.to_numpy() == pytest.approx(times, abs=0.01)
    assert rms(fixes[["vx", "vy"]].to_numpy() - velocity) < 0.1


@pytest.mark.parametrize("samples", [4, 40])
def test_the_ellipses_hold_on_short_and_long_tracks(samples):
    changes = {"labelled": True, "clutter": 0, "sensors": 6, "pd": 0.7, "samples": samples}
    tables = simulate("crossing", seed=2, changes=changes | {"emitters.count": 1200 // samples})
    scores = score(locate(tables.measurements, method="track"), tables.truth)
    assert 0.92 <= scores["coverage"] <= 0.99


def test_a_steady_interval_is_used_and_a_jump_in_it_is_survived():
    times = 6.0 * np.arange(150) * (1 + 2e-5) + 1.7 * (np.arange(150) > 90)
    path = 500 + np.cumsum(np.cumsum(RNG(0).normal(0, 0.3, (150, 2)), axis=0), axis=0)
    table = pings(path, times, SQUARE[[0, 1, 2]])
    table = table[(RNG(1).random(len(table)) < 0.5) | (table.sensor == "S0")]
    steady, free = (in_time(table, options={"cadence": on}) for on in (True, False))
    assert rms(errors(steady, path)) < 0.7 * rms(errors(free, path))
    assert np.mean(errors(steady, path) < steady.ellipse_major) > 0.9


def test_echoes_are_left_out_and_a_sharp_turn_is_not():
    times = np.cumsum(RNG(0).uniform(5, 7, 80))
    path = 200 + np.column_stack([np.minimum(times, 240), np.maximum(times - 240, 0)]) * 2
    table = pings(path, times)
    late = table.event.isin([f"e{k}" for k in (10, 11, 12, 60)]) & (table.sensor == "S2")
    located = locate(table.assign(toa=table.toa + 0.03 * late), method="track", **FLAGS)
    assert list(located.assignments.fix.isna()) == list(late)
    assert located.assignments.residual_toa[late].to_numpy() == pytest.approx(0.03, abs=0.004)
    assert errors(located.fixes.sort_values("time"), path).max() < 1.5


def test_a_track_breaks_at_a_long_silence_and_not_at_a_short_one():
    times, path, _ = circling(400)
    heard = np.r_[0:30, 33:60, 300:340]
    table = pings(path[heard], times[heard])
    assert list(in_time(table).track) == [1] * 57 + [2] * 40
    assert in_time(table, options={"max_gap": 20}).track.max() == 3


def test_sensors_in_a_line_leave_the_whole_track_ambiguous_until_a_region_is_given():
    times, path, _ = circling(40)
    table = pings(path, times, [[0, 0], [300, 0], [600, 0], [1000, 0]])
    either = in_time(table)
    assert set(either.status) == {"ambiguous"}
    assert len(set(np.sign(either.y))) == 1
    assert either.alt_y.to_numpy() == pytest.approx(-either.y.to_numpy(), abs=3)
    assert errors(in_time(table, region=(0, 0, 1000, 1000)), path).max() < 5


def test_bearings_alone_from_one_observer_who_turns():
    times = 10.0 * np.arange(120)
    observer = np.column_stack([900 * np.sin(times / 120), 2 * times])
    path = [3000, 4000] + times[:, None] * [-3, 1]
    bearing = np.degrees(np.arctan2(*(path - observer).T)) + RNG(0).normal(0, 0.2, 120)
    table = pd.DataFrame({"emitter": "ship", "time": times, "bearing": bearing})
    table[["x", "y"]] = observer
    fixes = locate(table, method="track", sigma={"bearing": 0.2}).fixes
    assert np.median(errors(fixes, path)) < 100
    assert np.mean(errors(fixes, path) < fixes.ellipse_major) > 0.9


def test_an_aircraft_climbs_across_the_date_line():
    times = np.cumsum(RNG(0).uniform(0.4, 0.6, 100))
    path = np.column_stack([0 * times - 17, 179.95 + times * 0.002, 3000 + 10 * times])
    sensors = [[-17.1, 179.9, 0], [-16.9, 179.9, 300], [-17.1, -179.9, 900], [-16.9, -179.9, 0]]
    sensors = np.array([*sensors, [-17, 180, 1300]])
    from pyproj import Transformer

    to_earth = Transformer.from_crs(4979, 4978).transform
    ends = [np.column_stack(to_earth(*points.T)) for points in (path, sensors)]
    toa = times[:, None] + np.linalg.norm(ends[0][:, None] - ends[1], axis=2) / 3e8
    event, sensor = np.indices(toa.shape).reshape(2, -1)
    values = {"toa": toa.ravel() + RNG(1).normal(0, 1e-8, toa.size)}
    layout = {"sensors": sensors, "sensor": sensor, "event": event, "emitter": 0 * event}
    problem = build_problem(values, sigma={"toa": 1e-8}, speed=3e8, geodetic=True, **layout)
    fixes = Track().locate(problem)
    east = np.radians(0.002) * 6.383e6 * np.cos(np.radians(17))
    velocity = [np.median(fixes.extras[name]) for name in ("vx", "vy", "vz")]
    assert velocity == pytest.approx([east, 0, 10], abs=0.7)
    assert fixes.position[:, 2] == pytest.approx(path[:, 2], abs=15)


def test_a_track_is_not_left_under_a_nearly_flat_array():
    times, path, _ = circling(60)
    sensors = np.column_stack([SQUARE, [0, 6, 1, 9, 3, 5]])
    fixes = in_time(pings(np.column_stack([3 * path - 1000, np.full(60, 150)]), times, sensors))
    assert fixes.z.to_numpy() == pytest.approx(150, abs=30)


def test_doppler_gives_the_velocity():
    sensors = [{"name": "R", "position": [1000, 900]}] + [
        {"position": place, "measures": ["tdoa", "fdoa"], "reference": "R"}
        for place in ([0, 0], [2000, 0], [2000, 2000], [0, 2000])
    ]
    changes = {"sensors": sensors, "scatter_sensors": False, "measures": [], "carrier": 1000}
    changes |= {"labelled": True, "clutter": 0, "samples": 3, "emitters.motion.turn": 0}
    tables = simulate("crossing", changes=changes | {"sigma": {"tdoa": 0.03, "fdoa": 0.1}})
    both = locate(tables.measurements, method="track").fixes.merge(tables.truth, on="event")
    for _, own in both.groupby("emitter_x"):
        assert own.vx.mean() == pytest.approx(np.polyfit(own.time_y, own.x_y, 1)[0], abs=0.5)


def test_pings_that_overlap_at_the_sensors_are_told_apart():
    times, path, _ = circling(60, interval=1.0)
    fixes = in_time(pings(path, times).drop(columns="event"))
    assert (len(fixes), set(fixes.track)) == (60, {1})
    assert errors(fixes, path).max() < 1


def test_wind_and_noise_are_learned_around_it():
    changes = {"labelled": True, "clutter": 0, "sensors": 8, "samples": 30, "faults.wind": 5}
    tables = simulate("crossing", seed=1, changes=changes | {"faults.survey": 1})
    rows = tables.measurements.drop(columns="sigma_toa")
    located = locate(rows, method="track")
    assert "wind" in located.notes[0]
    scores = score(located, tables.truth)
    assert scores["median"] < 2.5
    assert scores["coverage"] > 0.88


def test_one_difference_at_a_time(geoloc):
    names = ("time=t_tdoa", "reference=idA", "sensor=idB", "tdoa=tdoa_meas")
    flags = " ".join(f"--column {name}" for name in names) + " --speed 1 --sigma tdoa=0.1"
    command = ("locate", TAG / "flight.csv", "--sensors", TAG / "anchors.csv", flags)
    assert "-m track" in geoloc(*command).err
    still = geoloc(*command, "--count 1")
    assert "-m track" in still.err
    assert "ok" not in set(still.table().status)
    fixes = geoloc(*command, "-m track").table()
    assert (len(fixes), set(fixes.track)) == (64, {1})
    assert xy(fixes)[[0, -1]] == pytest.approx(np.array([[1.5, 3], [5.44, 3]]), abs=0.3)


def test_events_without_times_are_fixed_alone_and_a_note_says_so():
    ranges = np.linalg.norm(SQUARE[:, None] - [[200, 300], [700, 600]], axis=2).T.ravel()
    table = {"event": np.repeat(["a", "b"], 6), "sensor": np.tile(range(6), 2), "range": ranges}
    located = locate(table, SQUARE, "track", sigma={"range": 1})
    assert xy(located.fixes) == pytest.approx(np.array([[200, 300], [700, 600]]), abs=0.01)
    assert list(located.fixes.track) == [0, 0]
    assert "no times" in located.notes[-1]


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_any_scrap_of_a_table_gives_fixes_that_make_sense(seed):
    rng = RNG(seed)
    times, path, _ = circling(int(rng.integers(1, 25)), rng.choice([1, 8.0]), seed)
    table = pings(path, times * (rng.random() > 0.1), seed=seed)
    if rng.random() < 0.4:
        ranges = np.hypot(*(path.repeat(6, axis=0) - xy(table)).T)
        table = table.assign(range=ranges, time=times.repeat(6)).drop(columns="toa")
    table = table.sample(frac=rng.uniform(0.2, 1.2), replace=True, random_state=seed)
    column = "toa" if "toa" in table else rng.choice(["range", "time"])
    table.iloc[0, table.columns.get_loc(column)] += rng.choice([0, 0, 5, 1e4, 1e9])
    table = table.drop(columns=[name for name in ("event", "emitter") if rng.random() < 0.4])
    flags = FLAGS if "toa" in table else {"sigma": {"range": 0.3}}
    fixes = locate(table, method="track", self_calibrate="off", **flags).arrays
    located = fixes.take(fixes.status != "failed")
    assert np.isfinite(located.position).all()
    assert (np.linalg.eigvalsh(located.covariance) > 0).all()
    assert np.isfinite(located.extras["vx"][located.extras["track"] > 0]).all()
