from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geoloc_core import score
from geoloc_core.evaluation.pairing import Points, pair_up
from geoloc_core.evaluation.scorers.set_distances import Gospa, Ospa

SETS = st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12), st.just(0)), max_size=4)


def outcome(truths, fixes, radius):
    truths, fixes = (
        Points(np.reshape(p, (-1, 3)).astype(float), np.zeros(len(p))) for p in (truths, fixes)
    )
    return pair_up(truths, fixes, geodetic=False, dims=2, radius=radius, seconds=None)


@given(SETS, SETS, st.sampled_from([3.0, 8.0, 50.0]))
def test_ospa_and_gospa_equal_brute_force(truths, fixes, cutoff):
    few, many = sorted((truths, fixes), key=len)
    least = min(
        sum(
            min(np.linalg.norm(np.subtract(a, b)), cutoff) ** 2
            for a, b in zip(few, chosen, strict=True)
        )
        for chosen in permutations(many, len(few))
    )
    extra, judged = (len(many) - len(few)) * cutoff**2, outcome(truths, fixes, cutoff)
    assert Ospa().samples(judged) == pytest.approx([np.sqrt((least + extra) / max(len(many), 1))])
    assert Gospa().samples(judged) == pytest.approx([np.sqrt(least + extra / 2)])


def test_ospa_pairs_by_squares_and_not_by_distances():
    """By distance, the best pairing is 0 and 8 m; by squares it is 5 and 5."""
    judged = outcome([(0, 0, 0), (-4, 3, 0)], [(0, 0, 0), (4, 3, 0)], 100.0)
    assert sorted(judged.error_lengths) == [0, 8]
    assert Ospa().samples(judged) == pytest.approx([5])


def test_a_truth_with_a_wide_radius_does_not_draw_its_neighbours_fix():
    judged = outcome([(0, 0, 0), (500, 0, 0)], [(3, 0, 0)], np.array([10.0, 5000.0]))
    assert list(judged.truth_index) == [0]


def test_figures_worked_by_hand():
    truth = pd.DataFrame({"window": [1, 1, 2, 3], "x": [0, 100, 0, 0], "y": 0})
    fixes = pd.DataFrame(
        {"window": [1, 1, 1, 2, 4], "x": [103, 0, 50, np.nan, 0], "y": [0, 4, 0, np.nan, 0]}
    )
    scores = score(fixes.assign(cov_xx=2.0, cov_xy=0.0, cov_yy=2.0), truth, radius=10)
    expected = {
        "runs": 4,
        "detection_rate": 0.5,
        "false_events": 0.5,
        "rmse": 12.5**0.5,
        "median": 3.5,
    }
    expected |= {"p90": 3.9, "coverage": 0.5, "nees": (4.5 + 8) / 4}
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


def test_the_trimmed_rmse_leaves_out_one_in_a_hundred():
    truth = pd.DataFrame({"event": range(100), "x": 0.0, "y": 0.0})
    scores = score(truth.assign(x=[1.0] * 99 + [1000.0]), truth)
    assert (scores["rmse_trimmed"], scores["rmse"]) == pytest.approx((1, 100.005), abs=1e-3)


def test_a_fix_at_the_right_place_but_the_wrong_time_is_false():
    truth = pd.DataFrame({"x": [0], "y": [0], "time": ["2024-02-01T12:00:00Z"]})
    late = truth.assign(time="2024-02-01T13:00:01+01:00")
    assert [score(late, truth, radius=5, seconds=s)["detection_rate"] for s in (0.5, 2)] == [0, 1]


def test_a_track_with_an_unknown_time_shift():
    times = np.arange(0, 600, 2.0)
    track = pd.DataFrame(
        {"emitter": "tag", "time": times, "x": 100 * np.cos(times / 90), "y": times}
    )
    fixes = track[20:-20:7].assign(time=lambda rows: rows.time - 13)
    assert score(fixes, track)["median"] > 10
    assert score(fixes, track, time_shift="auto")["median"] < 0.05
