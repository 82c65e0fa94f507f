import numpy as np
import pandas as pd
import pytest

from geoloc_core import InputError, compare, load_scenario, locate, score, simulate
from geoloc_joint import Joint, JointStream
from scenes import FLAGS, SQUARE, arrivals, bearings, draw, nearest

CITY = np.random.default_rng(5).uniform(0, 1000, (14, 2))


@pytest.mark.parametrize(
    ("name", "found", "false", "rmse"),
    [
        ("hernandez-1", 0.995, 0.02, 215),
        ("hernandez-2", 0.995, 0.02, 215),
        ("hernandez-3", 0.985, 0.02, 270),
    ],
)
def test_beats_the_paper(name, found, false, rmse):
    (result,) = compare(name, ["joint"], runs=150).results
    assert result["detection_rate"] >= found
    assert result["false_events"] <= false
    assert result["rmse"] <= rmse


@pytest.mark.parametrize(("name", "runs"), [("frisch", 150), ("aircraft", 30)])
def test_no_worse_than_association_free_multilateration(name, runs):
    ours, theirs = compare(
        name, ["joint", "assocfree-mlat"], runs=runs, changes={"given": ["region", "pd"]}
    ).results
    assert ours["detection_rate"] >= theirs["detection_rate"]
    assert ours["false_events"] <= theirs["false_events"]


def test_a_dense_stream_loses_and_doubles_nothing_at_its_seams():
    changes = {"emitters.count": 800, "emitters.during": [0, 400], "clutter": 144}
    (result,) = compare("dense-stream", ["joint"], runs=1, changes=changes).results
    assert result["detection_rate"] >= 0.98
    assert result["false_events"] <= 8


@pytest.mark.parametrize(("name", "clutter"), [("frisch", 2), ("hernandez-3", 4), ("aircraft", 4)])
@pytest.mark.parametrize("rate", [0.05, 1.0])
def test_clutter_alone_stays_within_the_stated_rate(name, clutter, rate):
    changes = {"emitters.count": 0, "clutter": clutter, "given": []}
    (result,) = compare(name, [Joint(false_rate=rate)], runs=60, changes=changes).results
    assert result["false_events"] <= rate


def test_the_confidence_is_a_probability():
    from benchmarks.accuracy import confidences

    bands = [
        (int(count), float(claimed), float(real)) for _, count, claimed, real in confidences(600)
    ]
    assert len(bands) >= 4
    # The share in a band of fewer fixes is too noisy to judge, so the two lowest count as one.
    counts, *low = np.transpose(bands[:2])
    for count, claimed, real in [(counts.sum(), *np.average(low, 1, counts)), *bands[2:]]:
        assert count > 150
        assert real == pytest.approx(claimed, abs=0.05)


def test_repeats_and_a_wall_s_echoes_are_not_events_but_quick_shots_are():
    rng, shots = np.random.default_rng(0), [0, 0.5, 1.0]
    direct = arrivals([[400, 500]] * 3, CITY, shots, 0.003, labelled=False)
    repeats = direct.assign(toa=direct.toa + rng.uniform(0, 0.003, len(direct)))
    wall = arrivals([[330, 500]] * 3, CITY[CITY[:, 0] > 700], shots, 0.003, labelled=False)
    scattered = direct.assign(toa=direct.toa + rng.exponential(0.3, len(direct))).sample(
        frac=0.6, random_state=0
    )
    table = pd.concat(
        [
            direct,
            repeats,
            wall.assign(sensor=[f"S{i}" for i in np.flatnonzero(CITY[:, 0] > 700)] * 3),
            scattered,
        ]
    )
    flags = {"speed": 343, "sigma": {"toa": 0.003}}
    fixes = locate(table, **flags).fixes
    assert list(fixes.time) == pytest.approx(shots, abs=0.01)
    assert len(locate(table, options={"echoes": False}, **flags)) > 3


def test_the_count_is_obeyed():
    table = arrivals([[300, 400], [720, 810], [100, 900]], times=[0, 0.2, 0.4], labelled=False)
    assert [len(locate(table, count=count, method="joint", **FLAGS)) for count in (2, 3)] == [2, 3]


def test_a_given_count_is_not_made_up_from_scraps():
    """Without a Pd, three minimal sets fit nine of these ten rows exactly."""
    changes = {"given": ["region", "count"]}
    (result,) = compare("frisch", ["joint"], runs=60, changes=changes).results
    assert result["detection_rate"] == 1


def test_quiet_events_in_a_large_network():
    rng = np.random.default_rng(0)
    sensors, emitters = rng.uniform(0, 5000, (100, 2)), rng.uniform(500, 4500, (6, 2))
    table = arrivals(emitters, sensors, rng.uniform(0, 3, 6), 1e-3)
    heard = np.linalg.norm(emitters[:, None] - sensors, axis=-1).argsort(axis=1).argsort(axis=1) < 9
    fixes = locate(table[heard.ravel()].drop(columns="event"), **FLAGS).fixes
    assert len(fixes) == 6
    assert nearest(fixes, emitters).max() < 3


def test_the_stream_finds_what_the_batch_finds_and_forgets_the_past():
    tables = simulate("dense-stream")
    rows, places = tables.measurements, tables.sensors[["x", "y"]].to_numpy()
    sensor, toa = rows.sensor.str[1:].astype(int).to_numpy() - 1, rows.toa.to_numpy()
    stream, batches, held = JointStream(places, sigma={"toa": 0.005}, speed=343), [], []
    for start in range(0, len(toa), 37):
        batches.append(stream.push(sensor[start : start + 37], toa=toa[start : start + 37]))
        held.append(len(stream._settled))
    assert sum(map(len, batches)) > 100
    assert max(held) < len(toa) / 2
    with pytest.raises(InputError, match="after its time was finished"):
        stream.push([0], toa=[1.0])
    batches.append(stream.flush())
    found = np.vstack([np.column_stack([f.position[:, :2], f.origin + f.time]) for f in batches])
    scores = score(
        pd.DataFrame(found, columns=["x", "y", "time"]), tables.truth, radius=30, seconds=0.1
    )
    assert scores["detection_rate"] >= 0.98
    assert scores["false_events"] <= 2


def test_a_silence_releases_the_last_fix_with_its_nanoseconds():
    epoch, table = 1_700_000_000_000_000_000, arrivals([300, 400])
    stream = JointStream(SQUARE, **FLAGS)
    assert len(stream.push(range(6), toa_ns=epoch + np.rint(table.toa * 1e9).astype(np.int64))) == 0
    fixes = stream.push([], now=epoch + 60 * 10**9)
    assert fixes.position[0, :2] == pytest.approx([300, 400], abs=0.01)
    assert (fixes.origin[0] - 1_700_000_000) + fixes.time[0] == pytest.approx(0, abs=1e-8)
    assert len(stream.flush()) == 0


def test_the_region_as_a_prior_beats_the_peak():
    ours, genie = compare(load_scenario("hernandez-1"), ["joint", "genie"], runs=100).results
    assert ours["rmse"] < 0.95 * genie["rmse"]
    assert 0.92 < ours["coverage"] < 0.98


def test_it_is_the_default_for_unlabelled_data():
    assert locate(simulate("hernandez-3").measurements).method == "joint"
    assert len(Joint().locate(draw("hernandez-2").problem)) == 10


def test_a_region_that_begins_in_a_flat_arrays_plane():
    ground, rng = np.column_stack([CITY[:8], np.zeros(8)]), np.random.default_rng(0)
    for seed in range(20):
        emitters = rng.uniform([100, 100, 50], [900, 900, 240], (3, 3))
        table = arrivals(emitters, ground, [0, 0.2, 0.4], 1e-3, seed, labelled=False)
        assert len(locate(table, region=(0, 0, 1000, 1000, 0, 1000), **FLAGS)) == 3


@pytest.mark.parametrize("method", ["joint", "tala"])
def test_unlabelled_bearings_from_one_moving_sensor(method):
    emitters, path = np.array([[300, 700], [900, 400]]), np.outer(np.arange(20), [60, 0])
    table = pd.concat(bearings(e, path).assign(time=range(20), sensor="van") for e in emitters)
    fixes = locate(table[1:].drop(columns="event"), method=method, sigma={"bearing": 0.5}).fixes
    assert (len(fixes), nearest(fixes, emitters).max() < 1) == (2, True)


def test_a_refused_push_changes_nothing():
    stream, toa = JointStream(SQUARE, **FLAGS), arrivals([300, 400]).toa
    for now in (np.nan, "soon"):
        with pytest.raises(InputError, match="now must be"):
            stream.push(range(6), toa=toa, now=now)
    assert len(stream.flush()) == 0


def test_differences_from_one_moving_pair():
    for result in compare("musicki-fine", ["joint", "tala"], runs=5).results:
        assert result["detection_rate"] == 1
        assert result["rmse"] < 2 * result["crlb"]
