"""What `joint` makes of strengths, repeated rows, rival explanations and crowds."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geoloc_core import compare, locate, score, simulate
from geoloc_joint import Joint, search
from geoloc_joint.packing import Packing
from scenes import FLAGS, SQUARE, arrivals, draw, nearest, xy


@given(st.integers(0, 10**6))
def test_the_packing_against_every_set(seed):
    rng = np.random.default_rng(seed)
    # All share a row with the first, so that one neighbourhood holds the whole problem.
    rivals = [[rng.integers(3), *(3 + rng.choice(5, 2, replace=False))] for _ in range(7)]
    members, weights = np.array([[0, 1, 2], *rivals]), rng.uniform(0.1, 2, 8)
    sets = np.array(list(product([False, True], repeat=8)))
    sets = sets[[len(np.unique(members[s])) == members[s].size for s in sets]]
    packing = Packing(members, weights, np.arange(8) == 0)
    _, candidates, chances = packing.probabilities()
    assert chances == pytest.approx(
        np.average(sets, 0, np.exp(sets @ weights))[candidates], abs=2e-3
    )
    packing.improve()
    assert packing.chosen @ weights == pytest.approx((sets @ weights).max())


def test_a_fix_that_hinges_on_one_of_two_rows_is_ambiguous():
    """Seven sensors in a huddle give the direction, and the eighth alone gives the range."""
    sensors = np.vstack([np.random.default_rng(1).uniform(0, 60, (7, 2)), [[900, 100]]])
    emitters = np.array([[500, 500], [600, 606]])
    table = arrivals(emitters[0], sensors, labelled=False)
    rival = arrivals(emitters[1], sensors, labelled=False)
    rival["toa"] += (table.toa - rival.toa)[:7].mean()
    alone, both = (locate(t, **FLAGS).fixes for t in (table, pd.concat([table, rival[7:]])))
    assert (list(alone.status), list(both.status)) == (["ok"], ["ambiguous"])
    places = both[["x", "y", "alt_x", "alt_y"]].to_numpy().reshape(2, 2)
    assert np.sort(places, axis=0) == pytest.approx(emitters, abs=15)


def test_two_aircraft_that_could_trade_the_row_that_gives_their_heights():
    scene = draw("aircraft", run=60, seed=1)
    fixes = Joint().locate(scene.problem)
    assert np.sort(fixes.position[:, 2]) == pytest.approx(np.sort(scene.positions[:, 2]), abs=200)


def test_a_row_that_is_listed_twice():
    table = arrivals([300, 400], SQUARE[:5], labelled=False)
    for repeated in (table[:1], table):
        fixes = locate(pd.concat([table, repeated]), **FLAGS).fixes
        assert xy(fixes) == pytest.approx(np.array([[300, 400]]), abs=0.01)


def test_strengths_tell_arrivals_from_clutter():
    rng = np.random.default_rng(3)
    emitters = rng.uniform(0, 1000, (80, 2))
    table = arrivals(emitters, SQUARE[:4], 4 * np.arange(80), sigma=1e-3, labelled=False)
    ranges = np.hypot(*(xy(table) - np.repeat(emitters, 4, axis=0)).T)
    table["level"] = 100 - 20 * np.log10(ranges) + rng.normal(0, 2, 320)
    clutter = table.assign(level=rng.normal(25, 6, 320))
    table = pd.concat([table, *(clutter.assign(toa=rng.uniform(0, 320, 320)) for _ in range(4))])
    with_levels, without = (locate(t, **FLAGS).fixes for t in (table, table.drop(columns="level")))
    assert (nearest(with_levels, emitters) < 5).mean() >= 0.9
    assert len(without) < len(with_levels) / 2 < 45


def test_a_sensor_that_was_not_listening_has_not_missed():
    idle = np.random.default_rng(0).uniform(0, 1000, (12, 2))
    sensors = pd.DataFrame(np.vstack([SQUARE[:5], idle]), columns=["x", "y"])
    sensors["sensor"] = "S" + sensors.index.map(str)
    table = arrivals([300, 400], SQUARE[:5], labelled=False)[["sensor", "toa"]]
    missed, heard = (
        locate(t, sensors, **FLAGS, pd=0.95).fixes for t in (table, table.assign(listening=5))
    )
    assert (len(missed), list(heard.status)) == (0, ["ok"])


def test_ellipses_hold_the_doubt_in_the_association():
    (result,) = compare("hernandez-3", ["joint"], runs=200).results
    assert result["coverage"] >= 0.92
    assert result["nees"] < 2


def crowd_changes(rate, seconds):
    count = round(rate * seconds)
    return {"emitters.count": count, "emitters.during": [0, seconds], "clutter": 0.18 * count}


def crowd(rate, seconds):
    return simulate("dense-stream", seed=1, changes=crowd_changes(rate, seconds))


def test_eleven_events_a_second():
    tables = crowd(11, 15)
    scores = score(locate(tables.measurements), tables.truth, radius=30, seconds=0.1)
    assert scores["detection_rate"] >= 0.85


def test_a_crowd_that_only_the_search_shows_to_be_hopeless_is_tried_once(monkeypatch):
    """With this many misses, the arrivals are no denser than in a crowd that can be solved."""
    rounds, revise = [], search.revise
    monkeypatch.setattr(search, "revise", lambda *given: rounds.append(1) or revise(*given))
    problem = draw("dense-stream", **crowd_changes(13, 150), pd=0.7).problem
    assert len(Joint().locate(problem)) == 0
    assert 0 < len(rounds) <= 20


def test_a_hopeless_crowd_is_named_with_its_density():
    located = locate(crowd(25, 60).measurements)
    (note,) = located.notes
    assert located.fixes.empty
    assert "too crowded" in note
    assert float(note.split(" arrivals a second")[0].split()[-1]) == pytest.approx(27, rel=0.15)
    assert "--speed" not in note
