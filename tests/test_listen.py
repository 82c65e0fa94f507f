"""`listen` on simulated audio, whose truth is known."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Proj
from scipy.signal import resample_poly

from geoloc_core import InputError, listen, locate
from geoloc_core.signals import simulate_audio
from geoloc_core.signals.audio.geometry import Space
from geoloc_core.signals.audio.steering import steer

CALLS = ["chirp", "song", "hiss"]
CITY = np.array([[0, 0], [700, 60], [820, 610], [350, 800], [-40, 520], [390, 330]])
FRAME = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [2, 2, 0.3], [0, 0, 2], [2, 0, 1.7], [1, 2, 2]])


def heard_in(folder, speed=343, **more):
    return listen(folder / "recordings.csv", folder / "sensors.csv", speed=speed, **more)


def tally(heard, truth, radius, seconds=0.3):
    """The truths that a fix found, and the fixes that found none."""
    fixes = locate(heard.measurements, self_calibrate="off").fixes
    axes = [axis for axis in "xyz" if axis in truth]
    apart = np.linalg.norm(fixes[axes].to_numpy()[:, None] - truth[axes].to_numpy(), axis=-1)
    late = np.array([(time - truth["time"]).dt.total_seconds() for time in fixes["time"]])
    near = (apart < radius) & (np.abs(late) < seconds)
    return near.any(axis=0).sum(), (~near.any(axis=1)).sum()


def misfits(heard, truth, speed=343):
    """Each arrival's error against the true geometry, less its event's mean; and its sigma."""
    table = heard.measurements
    seconds = (pd.to_datetime(table["toa"]) - truth["time"][0]).dt.total_seconds()
    source = truth.iloc[table["event"].astype(int) - 1]
    error = seconds - np.hypot(table.x - source.x.to_numpy(), table.y - source.y.to_numpy()) / speed
    return error - error.groupby(table["event"]).transform("mean"), table["sigma_toa"]


@pytest.fixture(scope="module")
def meadow(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meadow")
    return folder, simulate_audio(folder, seconds=12)


def test_each_sound_is_timed_in_the_way_that_suits_it(meadow):
    folder, truth = meadow
    heard = heard_in(folder)
    assert tally(heard, truth, 0.05) == (len(truth), 0)
    timing = heard.measurements.groupby("event", sort=False)["timing"].first()
    assert list(timing == "onset") == list(truth["kind"] == "click")


def test_calls_are_timed_below_a_sample_with_sigmas_that_follow_the_noise(tmp_path):
    medians = []
    for snr_db in (25, 3):
        clean = {"walls": 0, "reverberation": 0, "kinds": CALLS, "interval": 1}
        truth = simulate_audio(tmp_path, seconds=15, snr_db=snr_db, **clean)
        errors, sigmas = misfits(heard_in(tmp_path), truth)
        assert 0.5 < np.sqrt(np.mean((errors / sigmas) ** 2)) < 1.5
        medians.append((errors.abs().median(), sigmas.median()))
    assert medians[0][0] < 0.1 / 24_000
    assert medians[1][1] > 2 * medians[0][1]


def test_sigmas_grow_to_cover_paths_that_are_not_straight(tmp_path):
    truth = simulate_audio(tmp_path, seconds=16, interval=1, path_error=0.007, kinds=CALLS, walls=0)
    errors, sigmas = misfits(heard_in(tmp_path), truth)
    assert 0.5 < np.sqrt(np.mean((errors / sigmas) ** 2)) < 1.5


SHOTS = {"sensors": CITY, "kinds": ["click"], "rate": 12_000, "path_error": 0.01}
SCENES = {
    "shots from many places": ({**SHOTS, "seconds": 90, "interval": 2.5, "reverberation": 1}, 25),
    "three shooters in turn": (
        {**SHOTS, "interval": 0.7, "places": [[200, 150], [600, 500], [150, 600]]},
        25,
    ),
    "automatic fire": ({**SHOTS, "seconds": 5, "interval": 0.12, "places": [[300, 450]]}, 25),
    "loud echoes": ({"kinds": CALLS, "walls": 2, "reverberation": 1.5, "path_error": 0.01}, 2),
    "clipping": ({"snr_db": 60, "walls": 0}, 0.5),
    "outside the array": ({"places": [[-30, 120], [130, 20]], "walls": 0}, 1),
    "three recorders": ({"sensors": [[0, 0], [80, 0], [40, 80]], "places": [[35, 30]]}, 0.5),
    "under water": ({"sensors": FRAME, "speed": 1484, "rate": 48_000, "seconds": 10}, 0.05),
    "bats": (
        {"sensors": 3 * FRAME, "rate": 256_000, "seconds": 1.5, "interval": 0.15, "kinds": CALLS},
        0.05,
    ),
    "far recorders hear nothing": (
        {
            "sensors": [(x, y) for x in (0, 40, 80, 600) for y in (0, 40, 80, 700)],
            "places": [[20, 55], [70, 10]],
            "kinds": ["chirp", "song"],
            "snr_db": -12,
            "rate": 16_000,
        },
        0.5,
    ),
}


@pytest.mark.parametrize("name", SCENES)
def test_other_layouts_rates_and_levels(tmp_path, name):
    scene, radius = SCENES[name]
    truth = simulate_audio(tmp_path, **{"seconds": 16, "seed": 7} | scene)
    found, false = tally(heard_in(tmp_path, scene.get("speed", 343)), truth, radius)
    assert found >= 0.9 * len(truth)
    assert false <= 0.05 * len(truth)


def test_overlapping_calls_are_told_apart(tmp_path):
    truth = simulate_audio(tmp_path, together=2, kinds=CALLS, walls=0, path_error=0.003, seed=7)
    found, false = tally(heard_in(tmp_path), truth, 1)
    assert found >= 0.75 * len(truth)
    assert false == 0


def test_a_speed_that_is_a_little_wrong_loses_nothing(meadow):
    folder, truth = meadow
    assert tally(heard_in(folder, speed=350), truth, 2) == (len(truth), 0)


def test_noise_alone_gives_an_empty_table_and_says_so(tmp_path):
    simulate_audio(tmp_path, snr_db=-80)
    heard = heard_in(tmp_path)
    assert len(heard) == 0
    assert heard.text().startswith("event,sensor,toa,sigma_toa")
    assert "No sound reached enough sensors" in heard.report()


def test_rain_on_each_recorder_is_no_event(tmp_path):
    simulate_audio(tmp_path, [[0, 0], [80, 0], [80, 80], [0, 80]], seconds=12, snr_db=-80)
    random = np.random.default_rng(0)
    for path in sorted(tmp_path.glob("*.wav")):
        samples, rate = soundfile.read(path)
        for at in random.integers(0, len(samples) - 100, 60):
            drop = random.standard_normal(100) * np.exp(-np.arange(100) / 15)
            samples[at : at + 100] += drop * 10 ** random.uniform(-1.7, -0.5)
        soundfile.write(path, samples, rate)
    assert len(heard_in(tmp_path)) == 0


def retimed(folder, shifts):
    table = pd.read_csv(folder / "recordings.csv")
    starts = pd.to_datetime(table["start"]) + pd.to_timedelta(shifts, "s")
    return table.assign(file=[str(folder / name) for name in table["file"]], start=starts)


def test_one_clock_that_is_a_second_wrong_is_left_out_and_named(meadow):
    folder, truth = meadow
    heard = listen(retimed(folder, np.eye(9)[4]), folder / "sensors.csv", speed=343)
    assert tally(heard, truth, 0.05) == (len(truth), 0)
    assert any("No event has an arrival at R5" in note for note in heard.notes)


@pytest.mark.parametrize("seed", range(3))
def test_unsynchronised_recorders_are_never_passed_in_silence(meadow, seed):
    folder, truth = meadow
    shifts = np.random.default_rng(seed).uniform(-0.5, 0.5, 9)
    heard = listen(retimed(folder, shifts), folder / "sensors.csv", speed=343)
    assert len(heard) < len(truth) / 2
    assert "Check the start times" in " ".join(heard.notes)


def test_events_that_may_fit_by_chance_give_no_ok_fix(meadow, tmp_path):
    folder, _ = meadow
    sensors = pd.read_csv(folder / "sensors.csv")
    mixed_up = sensors.assign(sensor=sensors.sensor.to_numpy()[[3, 8, 5, 0, 7, 2, 4, 6, 1]])
    heard = listen(folder / "recordings.csv", mixed_up, speed=343)
    heard.save(tmp_path / "calls.csv")
    located = locate(tmp_path / "calls.csv")
    assert len(located)
    assert "ok" not in set(located.fixes.status)
    assert located.fixes.reason.str.contains("may fit by chance").any()


def test_the_survey_is_passed_on(meadow):
    folder, _ = meadow
    sensors = pd.read_csv(folder / "sensors.csv").assign(sigma_position=np.arange(9.0))
    table = listen(folder / "recordings.csv", sensors, speed=343).measurements
    assert "doubt" not in table
    assert list(table.sigma_position) == [int(name[1:]) - 1 for name in table.sensor]


def test_recordings_as_they_come(tmp_path):
    """Other rates, depths and starts, several files, shared files, a gap and a blanked stretch."""
    truth = simulate_audio(tmp_path, seconds=12, kinds=CALLS, walls=0)
    audio = {f"R{n}": soundfile.read(tmp_path / f"R{n}.wav")[0] for n in range(1, 10)}
    rows = []

    def write(name, sensors, samples, rate=24_000, start=0.0, subtype="PCM_16", true_rate=None):
        soundfile.write(tmp_path / name, samples, rate, subtype)
        when = pd.Timestamp("2024-01-01T06:00:00Z") + pd.Timedelta(start, "s")
        rows.extend((name, s, when, at + 1, true_rate) for at, s in enumerate(sensors))

    write("pair.flac", ["R1", "R2"], np.column_stack([audio["R1"], audio["R2"]]), subtype="PCM_24")
    write("fast.wav", ["R3"], resample_poly(audio["R3"], 147, 80), 44_100, subtype="FLOAT")
    write("faster.wav", ["R4"], resample_poly(audio["R4"], 4, 1)[3:], 96_000, 3 / 96_000)
    write("between.wav", ["R5"], resample_poly(audio["R5"], 3, 1)[301::3], start=301 / 72_000)
    write("drifts.wav", ["R6"], resample_poly(audio["R6"], 2001, 2000), true_rate=24_012)
    write("first.wav", ["R7"], audio["R7"][:80_000])
    write("second.wav", ["R7"], audio["R7"][80_000:150_000], start=80_000 / 24_000)
    write("third.wav", ["R7"], audio["R7"][204_000:], start=8.5)
    audio["R8"][96_000:144_000] = 0
    write("blanked.wav", ["R8"], audio["R8"], subtype="PCM_32")
    write("offset.wav", ["R9"], audio["R9"] / 2 + 0.2)
    table = pd.DataFrame(rows, columns=["file", "sensor", "start", "channel", "rate"])
    table.to_csv(tmp_path / "recordings.csv", index=False)

    heard = heard_in(tmp_path)
    assert len(heard) == len(truth)
    assert misfits(heard, truth)[0].abs().max() < 0.5 / 24_000
    counts = heard.measurements.groupby("event")["listening"].agg(["first", "size"])
    assert counts["first"].tolist() == counts["size"].tolist() == [9, 9, 8, 8, 9, 9]
    spans = heard.listening.query("sensor == 'R7'")[["from", "until"]].to_numpy().ravel()
    assert [float(text[17:-1]) for text in spans] == pytest.approx([0, 6.25, 8.5, 12], abs=0.03)


def test_blocks_and_workers_lose_and_repeat_nothing(tmp_path):
    corners = [[0, 0], [60, 0], [60, 60], [0, 60], [25, 30]]
    truth = simulate_audio(tmp_path, corners, seconds=125, interval=1.1, rate=16_000, walls=0)
    steps = []
    heard = heard_in(tmp_path, workers=2, progress=lambda done, total: steps.append(total))
    assert steps == [3, 3, 3]
    assert tally(heard, truth, 0.1) == (len(truth), 0)
    assert len(heard) == len(truth)
    assert len(heard.listening) == 5


def test_a_band_picks_one_of_two_sounds_far_below_the_rate(tmp_path):
    low, high = tmp_path / "low", tmp_path / "high"
    truth = simulate_audio(low, CITY, seconds=16, interval=5, rate=2000, kinds=["song"], walls=0)
    simulate_audio(high, CITY, seconds=16, kinds=["chirp"], seed=1)
    for path in low.glob("*.wav"):
        both = resample_poly(soundfile.read(path)[0], 12, 1) + soundfile.read(high / path.name)[0]
        soundfile.write(path, both, 24_000)
    assert tally(heard_in(low, band=(100, 700)), truth, 1, seconds=1) == (len(truth), 0)


def test_latitude_and_longitude(meadow):
    folder, truth = meadow
    sensors, plane = pd.read_csv(folder / "sensors.csv"), Proj(proj="aeqd", lat_0=54, lon_0=-113)
    lon, lat = plane(sensors.pop("x"), sensors.pop("y"), inverse=True)
    heard = listen(folder / "recordings.csv", sensors.assign(lat=lat, lon=lon), speed=343)
    fixes = locate(heard.measurements).fixes
    assert np.column_stack(plane(fixes.lon, fixes.lat)) == pytest.approx(
        truth[["x", "y"]], abs=0.05
    )


def test_the_sensor_table_gives_deployments_and_temperatures(meadow):
    folder, truth = meadow
    now = pd.read_csv(folder / "sensors.csv").assign(temperature=20.7, **{"from": "2024-01-01"})
    earlier = now.assign(x=now.x + 500, **{"from": "2023-06-01"})
    heard = listen(folder / "recordings.csv", pd.concat([earlier, now]), speed="air")
    assert heard.measurements["speed"].tolist() == pytest.approx([343.6] * 54, abs=0.05)
    assert tally(heard, truth, 0.2) == (len(truth), 0)


def test_a_known_height_is_passed_on(tmp_path):
    masts = [[0, 0, 1], [40, 0, 3], [40, 40, 2], [0, 40, 1]]
    truth = simulate_audio(tmp_path, masts, seconds=6, places=[[10, 25, 12]], walls=0)
    assert tally(heard_in(tmp_path, emitter_height=12), truth, 0.05) == (len(truth), 0)


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from([2, 3]))
def test_steering_finds_the_place_that_all_pairs_point_to(seed, dims):
    random = np.random.default_rng(seed)
    geometry = Space(False, dims, None, None).geometry(random.uniform(0, 50, (7, 3)), 343)
    place = random.uniform(-40, 40, 3) * (1, 1, dims == 3)
    pairs, step = np.column_stack(np.triu_indices(7, 1)), geometry.crossing / 400

    def delays(point):
        distances = np.linalg.norm(geometry.points - point, axis=1)
        return (distances[pairs[:, 0]] - distances[pairs[:, 1]]) / 343 / step

    def peaks(centres):
        return np.exp(-(((np.arange(-420, 421) - centres[:, None]) / 3) ** 2))

    # Every pair also has a higher peak of its own, which fits no place.
    curves = peaks(delays(place)) + 1.2 * peaks(random.uniform(-200, 200, len(pairs)))
    assert np.abs(delays(steer(curves, pairs, step, geometry)) - delays(place)).max() < 3


def test_the_two_commands_and_the_page(meadow, geoloc, tmp_path):
    folder, truth = meadow
    hostile = "=<script>$x$"
    retimed(folder, np.zeros(9)).replace("R1", hostile).to_csv("files.csv", index=False)
    pd.read_csv(folder / "sensors.csv").replace("R1", hostile).to_csv("sensors.csv", index=False)
    run = geoloc("listen files.csv --sensors sensors.csv --speed 343 -o a.csv --report a.html")
    assert "Start times came from the table (9 files)" in run.err
    assert f"'{hostile}" in (tmp_path / "a.csv").read_text()
    page = (tmp_path / "a.html").read_text()
    assert len(re.findall("<img", page)) == len(truth) + 1
    assert "<script" not in page
    fixes = geoloc("locate a.csv").table()
    assert fixes[["x", "y"]].to_numpy() == pytest.approx(truth[["x", "y"]], abs=0.05)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("", "speed of sound is never guessed"),
        ("--speed 343 --band 8000,2000", "the lower first"),
        ("--speed 343 --band high", "LOW,HIGH in hertz"),
        ("--speed 343 --band 20000,40000", "holds 0 to 12000 Hz"),
        ("--speed 343 --dims 4", "--dims is 2 or 3"),
        ("--speed 343 --region 0,0,10", "A region is"),
        ("--speed 343 --workers 0", "at least 1"),
    ],
)
def test_bad_flags_name_their_cure(meadow, geoloc, tmp_path, flags, complaint):
    folder, _ = meadow
    tables = (folder / "recordings.csv", "--sensors", folder / "sensors.csv")
    run = geoloc("listen", *tables, flags, "-o a.csv")
    assert (run.code, complaint in run.err) == (2, True), run.err
    assert not (tmp_path / "a.csv").exists()


def test_without_the_extra_the_error_names_it(meadow, monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(InputError, match="audio extra"):
        heard_in(meadow[0])
