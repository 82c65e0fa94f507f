"""Scoring against tracks, and against a truth with errors of its own."""

import numpy as np
import pandas as pd
import pytest

from geoloc_core import InputError, score

TIMES = np.arange(0, 600, 10.0)
TRACK = pd.DataFrame({"emitter": "tag", "time": TIMES, "x": 2 * TIMES, "y": 0.0})
FIXES = TRACK[5:-5].assign(time=lambda rows: rows.time + 4, x=lambda rows: rows.x + 8)


def test_a_blank_time_costs_a_track_only_that_point():
    scores = score(FIXES, TRACK.assign(time=TRACK.time.mask(TRACK.index == 7)))
    assert (scores["found"], scores["rmse"]) == (50, pytest.approx(0, abs=1e-9))
    assert "1 points of tracks have no time" in scores["notes"][0]


@pytest.mark.parametrize(
    ("fixes", "truth", "flags", "message"),
    [
        (FIXES, TRACK.drop(columns="time"), {}, "in several places"),
        (FIXES, TRACK.assign(time="01/02/2024 10:00"), {}, "--date-order"),
        (FIXES.drop(columns="time"), TRACK, {}, "has no times"),
        (FIXES, TRACK, {"time_shift": np.nan}, "--time-shift"),
        (FIXES, TRACK, {"truth_sigma": -1}, "--truth-sigma"),
        (FIXES, TRACK, {"columns": {"x": "east"}}, "has no column 'east'"),
    ],
)
def test_what_cannot_be_scored_is_refused(fixes, truth, flags, message):
    with pytest.raises(InputError, match=message):
        score(fixes, truth, **flags)


@pytest.mark.parametrize("shift", [0, "auto"])
def test_a_track_across_the_date_line(shift):
    def at(times):
        lon = (179.9704 + times * 1e-4 + 180) % 360 - 180
        return pd.DataFrame({"emitter": "tag", "time": times, "lat": -17, "lon": lon})

    assert score(at(TIMES[5:-5] + 4), at(TIMES), time_shift=shift)["rmse"] < 0.1


def test_a_fix_far_in_time_from_every_point_of_a_track_is_false():
    gappy = TRACK.drop(index=range(20, 30))
    scores = [score(FIXES, gappy, seconds=seconds) for seconds in (None, 5)]
    assert [(s["found"], s["false_events"]) for s in scores] == [(50, 0), (40, 0.2)]


def test_the_truths_own_error_widens_each_covariance():
    truth = pd.DataFrame({"event": [1], "x": 0, "y": 0})
    fixes = truth.assign(x=10, cov_xx=9, cov_xy=0, cov_yy=9)
    scores = [score(fixes, truth, truth_sigma=sigma) for sigma in (0, 4)]
    assert [(s["coverage"], s["nees"]) for s in scores] == [(0, pytest.approx(100 / 18)), (1, 2)]


def test_seconds_needs_no_radius():
    truth = pd.DataFrame({"x": [0], "y": 0, "time": 0})
    scores = score(truth.assign(time=9), truth, seconds=1)
    assert (scores["detection_rate"], scores["false_events"], scores["ospa"]) == (0, 1, None)
