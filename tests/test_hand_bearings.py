"""Observers who lean each bearing toward where their earlier ones cross."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from geoloc_core import locate, score
from geoloc_core.calibration.from_events.hand_bearings import widening


def walk(lean, noise=5.0, count=300, rows=4, seed=0):
    """The table, the truth, and the root mean square error that a trial would find."""
    rng = np.random.default_rng(seed)
    emitters = rng.uniform(0, 50_000, (count, 1, 2))
    true = rng.uniform(0, 2 * np.pi, (count, 1)) + rng.uniform(0.6, 1.4, (count, rows)).cumsum(1)
    places = emitters - rng.uniform(200, 600, (count, rows, 1)) * np.dstack(
        [np.sin(true), np.cos(true)]
    )
    taken = rng.normal(true, np.radians(noise))
    normals = np.dstack([np.cos(taken[:, :2]), -np.sin(taken[:, :2])])
    crossing = np.linalg.solve(normals, (normals * places[:, :2]).sum(2, keepdims=True))
    toward = np.arctan2(*np.moveaxis(crossing.swapaxes(1, 2) - places, 2, 0))
    taken += lean * np.angle(np.exp(1j * (toward - taken)))
    table = pd.DataFrame(places.reshape(-1, 2), columns=["x", "y"]).assign(
        event=np.arange(count).repeat(rows), sensor="me", bearing=np.degrees(taken).ravel().round()
    )
    truth = pd.DataFrame(emitters[:, 0], columns=["x", "y"]).assign(event=range(count))
    return table, truth, float(np.degrees(np.sqrt(np.mean((taken - true) ** 2))))


def held(located, truth):
    return score(located, truth)["coverage"]


@pytest.mark.parametrize("dims", [2, 3])
def test_the_widening_holds_when_any_share_may_be_hidden(dims):
    shares = (np.arange(10_000) + 0.5) / 10_000
    edge = widening(dims) ** 2 * chi2.ppf(0.95, dims)
    assert chi2.cdf(edge * shares, dims).mean() == pytest.approx(0.95, abs=1e-4)


def test_with_no_sigma_the_ellipses_allow_for_leaning():
    table, truth, _ = walk(lean=0.4)
    located = locate(table)
    assert held(located, truth) > 0.95
    assert "taken by hand" in " ".join(located.notes)
    # The same bearings off a dial, as an instrument gives them, are taken to be independent.
    jitter = np.random.default_rng(1).uniform(-0.25, 0.25, len(table))
    assert held(locate(table.assign(bearing=table.bearing + jitter)), truth) < 0.7


def test_a_sigma_from_trials_counts_as_the_whole_error():
    table, truth, error = walk(lean=0.8)
    auto, off = (locate(table, sigma={"bearing": error}, self_calibrate=m) for m in ("auto", "off"))
    assert held(off, truth) < 0.88
    assert 0.91 < held(auto, truth) < 0.98


def test_a_sigma_that_agrees_is_believed():
    table, _, _ = walk(lean=0)
    auto, off = (locate(table, sigma={"bearing": 5}, self_calibrate=m) for m in ("auto", "off"))
    pd.testing.assert_frame_equal(auto.fixes, off.fixes)
    assert "If it is a guess, leave it out" in " ".join(auto.notes)


@pytest.mark.parametrize("names", [{}, {"sensor": "me"}], ids=["towers", "one observer"])
def test_posts_are_on_a_walk_only_if_one_observer_takes_them_all(names):
    rng = np.random.default_rng(0)
    towers, emitters = [[0, 0], [1000, 0], [0, 1000], [1000, 1000]], rng.uniform(0, 1000, (300, 2))
    bearings = np.degrees(np.arctan2(*(emitters[:, None] - towers).T)).T
    table = pd.DataFrame(np.tile(towers, (300, 1)), columns=["x", "y"]).assign(
        event=np.arange(300).repeat(4), bearing=rng.normal(bearings, 3).round().ravel()
    )
    truth = pd.DataFrame(emitters, columns=["x", "y"]).assign(event=range(300))
    coverage = held(locate(table.assign(**names)), truth)
    assert coverage > 0.99 if names else 0.92 < coverage < 0.98


def test_a_saved_calibration_widens_one_event_alike():
    table, _, _ = walk(lean=0.6, count=100)
    whole = locate(table)
    alone = locate(table[table.event == 0], calibration=whole.calibration)
    assert alone.fixes.ellipse_major[0] == pytest.approx(whole.fixes.ellipse_major[0], rel=0.02)
