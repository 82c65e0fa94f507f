"""`track` on unlabelled rows, live, and in comparisons."""

import motmetrics
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geoloc_core import InputError, compare, follow, locate, score, simulate
from geoloc_core.localization import finality, following
from geoloc_track import TrackStream
from scenes import FLAGS, SQUARE, arrivals

FEW = {"emitters.count": 3, "samples": 40, "clutter": 30, "sensors": 8}
NEAR = {"radius": 30, "seconds": 0.1}


def measuring(*types, count=5, **more):
    return [{"position": [0, 0], "measures": list(types), **more} for _ in range(count)]


def assert_tracked(fixes, truth, found=0.95, **near):
    scores = score(fixes, truth, **NEAR | near)
    assert scores["detection_rate"] >= found
    assert scores["false_tracks"] == 0
    assert scores["identity_switches"] <= 2
    return scores


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sensors": [{"position": (2 * p).tolist()} for p in SQUARE[:4]], "scatter_sensors": False},
        {"sensors": measuring("bearing"), "sigma": {"bearing": 0.3}},
        {"sensors": measuring("range"), "sigma": {"range": 2}},
        {"sensors": measuring("toa", "bearing", count=4), "sigma.bearing": 0.5},
        {
            "geodetic": True,
            "region": [5, 50, 7, 51.5],
            "speed": "radio",
            "sigma.toa": 2e-8,
            "emitters.height": 9000,
            "emitters.motion": {"speed": [200, 250], "turn": 1, "jitter": 0.2},
        },
    ],
)
def test_tracks_are_found_among_clutter(changes):
    tables = simulate("crossing", seed=2, changes=FEW | changes)
    located = locate(tables.measurements, method="track")
    assert assert_tracked(located, tables.truth, found=0.9)["coverage"] > 0.8
    assert located.fixes.track.max() == tables.truth.emitter.nunique()


@pytest.mark.parametrize("sensors", [4, 12])
def test_clutter_alone_makes_no_track(sensors):
    tables = simulate("crossing", changes={"emitters.count": 0, "clutter": 200, "sensors": sensors})
    fixes = locate(tables.measurements, method="track").fixes
    assert len(fixes) == 0
    assert {"track", "vx", "vy"} <= set(fixes)


def test_a_birth_a_death_a_crossing_and_an_echo():
    rng = np.random.default_rng(0)
    times = [np.cumsum(rng.uniform(0.8, 1.2, n)) + start for n, start in ((60, 0), (40, 12))]
    paths = [500 + (t[:, None] - 30) * v for t, v in zip(times, ([8, 0], [6, 4]), strict=True)]
    paths[1] += [0, 3]
    table = arrivals(np.vstack(paths), times=np.hstack(times), sigma=1e-3, labelled=False)
    # Off a ceiling, which one sensor is sheltered from.
    image = np.column_stack([paths[0], np.full(60, 60)])
    echoes = arrivals(image, np.pad(SQUARE[:5], ((0, 0), (0, 1))), times[0] + 0.05, 1e-3, 1, False)
    fixes = locate(pd.concat([table, echoes.drop(columns="z")]), method="track", **FLAGS).fixes
    for (_, own), expected in zip(fixes.groupby("track"), times, strict=True):
        assert own.time.to_numpy() == pytest.approx(expected, abs=0.01)


def test_unrelated_events_are_fixed_but_not_linked():
    places = np.random.default_rng(0).uniform(0, 1000, (30, 2))
    fixes = locate(arrivals(places, sigma=1e-3, labelled=False), method="track", **FLAGS).fixes
    assert (len(fixes), fixes.track.max()) == (30, 0)


def test_events_are_linked_when_their_emitters_are_not_named():
    tables = simulate("crossing", seed=2, changes=FEW | {"labelled": True, "clutter": 0})
    fixes = locate(tables.measurements.drop(columns="emitter"), method="track").fixes
    both = fixes.merge(tables.truth, on="event")
    assert len(both) == 120
    assert len(both[["track", "emitter"]].drop_duplicates()) == both.track.nunique() == 3


def test_the_noise_and_the_clocks_are_learned_without_labels():
    tables = simulate("crossing", seed=3, changes=FEW | {"faults.bias.toa": 0.01})
    located = locate(tables.measurements.drop(columns="sigma_toa"), method="track")
    assert "Learned" in located.notes[0]
    assert assert_tracked(located, tables.truth, found=0.9)["coverage"] > 0.8


@pytest.mark.parametrize("labelled", [False, True])
def test_a_stream_keeps_its_tracks_in_bounded_memory(labelled):
    tables = simulate("crossing", seed=2, changes=FEW | {"labelled": labelled, "clutter": 0})
    rows = tables.measurements.sort_values("toa")
    stream = TrackStream(tables.sensors[["x", "y"]], history=500, sigma={"toa": 0.005}, speed=343)
    columns = {"sensor": rows.sensor.str[1:].astype(int) - 1, "toa": rows.toa}
    columns |= {key: pd.factorize(rows[key])[0] for key in ("emitter", "event") if labelled}
    table, lots = pd.DataFrame(columns), []
    for start in range(0, len(table), 50):
        lots.append(stream.push(**table[start : start + 50]))
        with pytest.raises(InputError):
            stream.push(**table[:1].assign(sensor=99))
        assert len(stream._given) <= 600
    assert sum(map(len, lots)) > 60
    lots.append(stream.flush())
    fixes = pd.concat(
        pd.DataFrame(
            {"x": f.position[:, 0], "y": f.position[:, 1], "time": f.origin + f.time, **f.extras}
        )
        for f in lots
    )
    assert assert_tracked(fixes, tables.truth.drop(columns="window"))["false_events"] == 0
    assert fixes.track.max() == 3


@pytest.mark.parametrize("changes", [{}, {"sensors": measuring("range"), "sigma": {"range": 2}}])
def test_following_keeps_the_tracks(changes, monkeypatch):
    monkeypatch.setattr(following, "STEP_LINES", 250)
    monkeypatch.setattr(finality, "STEP_LINES", 250)
    tables = simulate("crossing", seed=2, changes=FEW | changes)
    lines = tables.measurements.drop(columns="window").to_csv(index=False).splitlines(True)
    lots = [located.fixes for located in follow(lines, method="track") if len(located)]
    assert len(lots) > 1
    assert assert_tracked(pd.concat(lots), tables.truth)["false_events"] == 0
    assert pd.concat(lots).track.max() == 3


def test_compare_ranks_a_smoother_a_filter_and_single_fixes():
    methods = ["track", "gmm-tdoa-fdoa", "joint"]
    results = compare("convoy", methods, runs=1, changes={"emitters.count": 2}).results
    smoothed, filtered, single = results
    assert [result["errors"] for result in results] == [0, 0, 0]
    assert smoothed["median"] < filtered["median"] < single["median"]
    assert (smoothed["identity_switches"], single["identity_switches"]) == (0, None)


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_the_identity_scorers_agree_with_motmetrics(seed):
    rng = np.random.default_rng(seed)
    time, emitter = np.indices((12, 3)).reshape(2, -1)
    truth = pd.DataFrame({"emitter": emitter, "time": time, "x": 100.0 * emitter, "y": 0.0})
    names = np.array([rng.permutation(4)[:3] for _ in range(3)]).repeat(4, axis=0).ravel() + 1
    fixes = truth.assign(track=names).drop(columns="emitter")[rng.random(36) < 0.75]
    ghost = pd.DataFrame({"time": range(5), "x": 900.0, "y": 0.0, "track": 9})
    fixes = pd.concat([fixes, ghost])
    events = motmetrics.MOTAccumulator(auto_id=True)
    for moment in range(12):
        real, found = truth[truth.time == moment], fixes[fixes.time == moment]
        apart = np.abs(real.x.to_numpy()[:, None] - found.x.to_numpy())
        events.update(real.emitter, found.track, np.where(apart < 30, apart, np.nan))
    theirs = motmetrics.metrics.create().compute(
        events, metrics=["num_switches", "num_fragmentations"]
    )
    ours = score(fixes, truth.sample(frac=1, random_state=0), **NEAR)
    assert [ours["identity_switches"], ours["fragments"]] == list(theirs.iloc[0])
    assert ours["false_tracks"] == 1
