"""What is learned from scenes whose faults are put in by hand."""

import json
import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import geoloc_core
from geoloc_core import Calibration, InputError, build_problem, locate, score, self_calibrate
from geoloc_core.calibration.from_events.evidence import Evidence
from geoloc_core.calibration.from_events.mixture_filter import Components, mixture_posterior
from geoloc_ml import MaximumLikelihood
from geoloc_tala import Tala
from scenes import SOUND, SQUARE, arrivals, xy

SENSORS = np.vstack([SQUARE, [[150, 350], [600, 900]]])
EMITTERS = np.random.default_rng(1).uniform(50, 950, (100, 2))
FLAGS = {"speed": SOUND, "sigma": {"toa": 2e-3}}


def scene(emitters=EMITTERS, seed=0, **late):
    table = arrivals(emitters, SENSORS, sigma=2e-3, seed=seed)
    return table.assign(toa=table.toa + table.sensor.map(late).fillna(0).astype(float))


def in_wind(table, east, north=0.0):
    """A wavefront is a circle that drifts: |path − wind·t| = speed·t."""
    paths = xy(table) - np.repeat(EMITTERS, len(SENSORS), axis=0)
    wind = np.column_stack(np.broadcast_arrays(east, north, paths[:, 0])[:2])
    taken = still = np.hypot(*paths.T) / SOUND
    for _ in range(8):
        taken = np.hypot(*(paths - wind * taken[:, None]).T) / SOUND
    return table.assign(toa=table.toa + taken - still)


def judged(located, emitters=EMITTERS):
    truth = pd.DataFrame(emitters, columns=["x", "y"]).assign(
        event=lambda t: "e" + t.index.map(str)
    )
    scores = score(located, truth)
    return scores["median"], scores["coverage"]


def numbers(pattern, located):
    return [float(n) for n in re.search(pattern, " ".join(located.notes)).groups()]


@pytest.mark.parametrize("labelled", [True, False])
def test_a_run_that_agrees_is_left_as_it_is(labelled):
    table = scene() if labelled else scene().drop(columns="event")
    learned, stated = (locate(table, **FLAGS, self_calibrate=mode) for mode in ("auto", "off"))
    pd.testing.assert_frame_equal(learned.fixes, stated.fixes)
    assert learned.notes == []


def test_the_note_names_the_wind_the_clock_and_the_noise():
    located = locate(in_wind(scene(S3=0.03), 5), speed=SOUND, sigma={"toa": 5e-4})
    wind = numbers(r"wind ([\d.]+) m/s from (\d+)°", located)
    assert wind == [pytest.approx(5, abs=0.5), pytest.approx(270, abs=6)]
    assert numbers(r"S3 is (\d+) ms late", located) == [pytest.approx(30, abs=2)]
    assert numbers(r"noise ([\d.]+) ms, not 500 µs", located) == [pytest.approx(2, abs=0.2)]
    assert located.health.set_index("sensor").bias_toa["S3"] == pytest.approx(0.03, abs=0.002)
    assert "bias" in located.report().partition("Sensors")[2]


def test_the_speed():
    located = locate(scene(), speed=330)
    assert numbers(r"speed ([\d.]+) m/s, not 330", located) == [pytest.approx(SOUND, abs=0.5)]


def test_one_misplaced_sensor_does_not_move_the_array():
    table = scene()
    table.loc[table.sensor == "S2", ["x", "y"]] += [40, -30]
    located = locate(table, **FLAGS)
    assert numbers(r"misplaced: S2 by (\d+) m", located) == [pytest.approx(50, abs=5)]
    assert judged(located)[0] < 1.3 * judged(locate(scene(), **FLAGS))[0]
    assert located.health.set_index("sensor").moved["S2"] == pytest.approx(50, abs=5)


@pytest.mark.parametrize(("noise", "says"), [(0.012, "S2 is the noisiest"), (2, "events: S2")])
def test_a_bad_sensor_is_named(noise, says):
    table = scene()
    table.loc[table.sensor == "S2", "toa"] += np.random.default_rng(2).normal(0, noise, 100)
    located = locate(table, **FLAGS)
    assert says in " ".join(located.notes)
    assert judged(located)[1] >= 0.88


def test_a_wind_that_veers():
    angle = np.repeat(np.linspace(0, 3, 100), len(SENSORS))
    table = in_wind(scene(), 6 * np.sin(angle), 6 * np.cos(angle))
    located = locate(table, **FLAGS)
    median, coverage = judged(located)
    assert "the wind changes during the run" in located.notes[0]
    assert median < judged(locate(table, **FLAGS, self_calibrate="off"))[0] / 3
    assert coverage >= 0.85


def test_a_wind_that_is_new_for_each_event():
    east, north = np.random.default_rng(2).normal(0, 3, (2, len(EMITTERS))).repeat(len(SENSORS), 1)
    located = locate(in_wind(scene(), east, north), speed=SOUND)
    changes = numbers(r"wind changes from event to event, by about ([\d.]+) m/s", located)
    assert changes == [pytest.approx(3, abs=0.7)]
    assert numbers(r"noise ([\d.]+) ms", located) == [pytest.approx(2, abs=0.5)]
    assert judged(located)[1] > 0.88


def test_noise_that_grows_with_the_range_is_no_gust():
    table = scene()
    ranges = np.hypot(*(xy(table) - np.repeat(EMITTERS, len(SENSORS), axis=0)).T)
    table["toa"] += np.random.default_rng(2).normal(0, 0.01 * ranges / SOUND)
    located = locate(table, speed=SOUND)
    assert "event to event" not in " ".join(located.notes)
    assert judged(located)[1] > 0.88


@pytest.mark.parametrize("sensors", [5, 6])
def test_one_clock_of_few_that_is_half_a_second_late(sensors):
    table = arrivals(EMITTERS, SENSORS[:sensors], sigma=2e-3)
    located = locate(table.assign(toa=table.toa + 0.5 * (table.sensor == "S2")), **FLAGS)
    assert numbers(r"S2 is (\d+) ms late", located) == [500]
    assert (located.fixes.status == "ok").mean() > 0.95


def test_a_generous_sigma_stays_the_floor():
    learned, stated = (
        locate(scene(), speed=SOUND, sigma={"toa": 0.02}, self_calibrate=mode)
        for mode in ("auto", "off")
    )
    assert "smaller than the stated 20 ms" in learned.notes[0]
    assert (learned.fixes.ellipse_major >= 0.999 * stated.fixes.ellipse_major).all()


def test_emitters_in_one_place_get_wider_ellipses_and_stay_put():
    emitters, held = np.tile([400.0, 550.0], (60, 1)), []
    for seed in range(10):
        late = np.random.default_rng(seed).normal(0, 0.008, 8)
        table = scene(emitters, seed, **{f"S{s}": value for s, value in enumerate(late)})
        fixes = (located := locate(table, **FLAGS)).fixes
        plain = locate(table, **FLAGS, self_calibrate="off", options={"robust": False}).fixes
        assert np.hypot(*(xy(fixes) - xy(plain)).mean(axis=0)) < fixes.ellipse_major.mean() / 2
        held.append(judged(located, emitters)[1])
    assert np.mean(held) >= 0.8


def test_an_array_with_its_names_mixed_up_gives_no_ok_fix():
    """Ranges fit any array of the right shape, wherever it lies and whichever way it faces."""
    ranges = np.linalg.norm(EMITTERS[:, None] - SENSORS, axis=2)
    event, sensor = np.indices(ranges.shape).reshape(2, -1)
    noise = np.random.default_rng(0).normal(size=ranges.size)
    table = {"event": event, "sensor": sensor, "range": ranges.ravel() + noise}
    mixed_up = SENSORS[[1, 0, 3, 2, 4, 5, 7, 6]]
    located = locate(table, mixed_up, sigma={"range": 1})
    assert "ok" not in set(located.fixes.status)
    assert "swapped names" in " ".join(located.notes)
    assert "ok" not in set(locate(table, mixed_up, calibration=located.calibration).fixes.status)


def test_unlabelled_fixes_from_the_few_sensors_that_agree_are_not_ok():
    """With two of five swapped, any four fit some array, and nothing says which four are right."""
    rng = np.random.default_rng([0, 80, 5])
    sensors, emitters = rng.uniform(0, 1000, (5, 2)), rng.uniform(0, 1000, (80, 2))
    table = arrivals(emitters, sensors, sigma=2e-3)[["sensor", "toa"]]
    places = pd.DataFrame(sensors, columns=["x", "y"]).assign(sensor=["S1", "S0", "S2", "S3", "S4"])
    fixes = locate(table, places, speed=SOUND).fixes
    assert "ok" not in set(fixes.status)
    assert fixes.reason.str.contains("too few remain").any()


def test_too_few_rows_ask_for_a_sigma():
    with pytest.raises(InputError, match=r"too few.*--sigma"):
        locate(arrivals([300, 400], SQUARE[:4], sigma=1e-3), speed=SOUND)
    with pytest.raises(InputError, match="--sigma"):
        locate(scene(), speed=SOUND, self_calibrate="off")


def test_a_stated_survey_error_widens_the_ellipses():
    exact, rough = (locate(scene().assign(sigma_position=s), **FLAGS).fixes for s in (0, 3))
    assert np.median(rough.ellipse_major / exact.ellipse_major) > 2


@pytest.mark.parametrize("method", ["ml", "tala", "joint", "assocfree-mlat"])
def test_every_estimator_learns_or_else_warns(method):
    table = in_wind(scene(), 8)[:320]
    table = table if method == "ml" else table.drop(columns="event")
    fixes = locate(table, **FLAGS, method=method).fixes
    errors = np.linalg.norm(xy(fixes)[:, None] - EMITTERS[:40], axis=-1).min(axis=0)
    assert np.median(errors) < 1.5
    stated = locate(table, **FLAGS, method=method, self_calibrate="off")
    assert "ok" not in set(stated.fixes.status)
    assert "--sigma" in " ".join(stated.notes)


@pytest.mark.parametrize("estimator", [MaximumLikelihood(), Tala()], ids=lambda e: e.name)
def test_a_plugins_type_is_calibrated_when_embedded(estimator):
    class Level(geoloc_core.Measurement):
        name, unit, offset = "level", "dB", "power"

        def predict(self, emitter, sites):
            return -20 * np.log10(sites.distance(emitter) + 50)

    event, sensor = np.indices((100, 8)).reshape(2, -1)
    levels = 90 - 20 * np.log10(np.hypot(*(EMITTERS[event] - SENSORS[sensor]).T) + 50)
    levels += np.random.default_rng(0).normal(0, 0.05, 800) + 0.6 * (sensor == 4)
    rows = {"sensor": sensor, "event": event, "sensors": SENSORS}
    result = self_calibrate(
        build_problem({"level": levels}, **rows, measurements=[Level()]), estimator
    )
    bias = numbers(r"sensor 4's level is ([\d.]+) dB high", result)
    assert bias == [pytest.approx(0.6, abs=0.05)]
    assert np.median(np.hypot(*(result.fixes.position[:, :2] - EMITTERS).T)) < 3


def test_workers_change_nothing():
    table = in_wind(scene(), 5).drop(columns="event")
    one, two = (locate(table, **FLAGS, workers=workers) for workers in (1, 2))
    pd.testing.assert_frame_equal(one.fixes, two.fixes)
    assert one.notes == two.notes != []


def test_what_was_learned_corrects_another_recording(geoloc, tmp_path):
    in_wind(scene(S3=0.03), 5).to_csv("many.csv", index=False)
    in_wind(scene(seed=1, S3=0.03), 5)[:8].to_csv("one.csv", index=False)
    assert geoloc("locate many.csv --speed 343 --save-calibration array.json").code == 0
    fixes = geoloc("locate one.csv --calibration array.json").table()
    assert (fixes.status[0], xy(fixes)[0]) == ("ok", pytest.approx(EMITTERS[0], abs=3))
    assert fixes.ellipse_major[0] < 4

    stored = json.loads((tmp_path / "array.json").read_text())
    for key in stored["learned"][0]:
        damaged = stored | {"learned": [stored["learned"][0] | {key: "?"}]}
        (tmp_path / "damaged.json").write_text(json.dumps(damaged))
        assert geoloc("locate one.csv --calibration damaged.json").code == 2, key

    del stored["learned"][0]["has_structure"]
    (tmp_path / "damaged.json").write_text(json.dumps(stored))
    assert "damaged" in geoloc("locate one.csv --calibration damaged.json").err


def test_with_nothing_learned_the_file_is_one_that_any_release_opens(tmp_path):
    locate(scene(), **FLAGS).calibration.save(tmp_path / "array.json")
    assert json.loads((tmp_path / "array.json").read_text())["version"] == 1
    assert Calibration.load(tmp_path / "array.json").speed == SOUND


def test_a_row_that_was_left_out_keeps_its_residual():
    table = arrivals([300, 400], SENSORS)
    table.loc[2, "toa"] += 0.25
    rows = locate(table, **FLAGS).assignments
    assert list(rows.fix.isna()) == list(table.index == 2)
    assert rows.residual_toa[2] == pytest.approx(0.25, abs=1e-5)


@given(st.integers(0, 10**6))
def test_the_evidence_is_a_ratio_of_gaussian_densities(seed):
    rng = np.random.default_rng(seed)
    slopes, values, widths = rng.normal(size=(9, 5)), rng.normal(size=9), rng.uniform(0.1, 3, 2)
    evidence = Evidence(slopes.T @ slopes, slopes.T @ values, {"a": slice(0, 2), "b": slice(2, 5)})
    spread = np.eye(9) + slopes * np.repeat(widths, [2, 3]) @ slopes.T
    expected = [multivariate_normal(cov=c).logpdf(values) for c in (spread, np.eye(9))]
    found = evidence.log_bayes_factor(dict(zip("ab", widths, strict=True)))
    assert found == pytest.approx(expected[0] - expected[1], abs=1e-5)


@given(st.integers(0, 10**6))
def test_the_mixture_filter_against_every_labelling(seed):
    rng = np.random.default_rng(seed)
    slopes, values = np.linalg.qr(rng.normal(size=(4, 2)))[0], rng.normal(size=4)
    weights, means, variances = np.array([[0.6, 0.4, 1e-30], [0, 1.5, 0], [1, 3, 1e4]])
    scores, estimates = [], []
    for labels in map(list, product(range(2), repeat=4)):
        spread = np.diag(variances[labels]) + 1e6 * slopes @ slopes.T
        density = multivariate_normal(means[labels], spread).pdf(values)
        scores.append(weights[labels].prod() * density)
        estimates.append(1e6 * slopes.T @ np.linalg.solve(spread, values - means[labels]))
    noise = Components(*(np.tile(part, (4, 1)) for part in (np.log(weights), means, variances)))
    posterior = mixture_posterior(np.array([0, 4]), values, np.ascontiguousarray(slopes), noise, 24)
    assert posterior.mean[0] == pytest.approx(np.average(estimates, 0, scores), abs=5e-3)


def test_an_error_in_the_given_heights_is_learned():
    rng = np.random.default_rng(0)
    places = rng.uniform([0, 0, 100], [1000, 1000, 400], (80, 3))
    table = arrivals(places, np.pad(SQUARE, ((0, 0), (0, 1))), sigma=1e-3)
    located = locate(table.assign(emitter_height=places[:, 2].repeat(6) - 12), **FLAGS)
    assert located.notes[0].endswith(": the emitters are 12 m higher than their given heights.")
    assert located.fixes[["x", "y", "z"]].to_numpy() == pytest.approx(places, abs=3)
