"""`track` on the recordings that docs/results.md credits."""

import numpy as np
import pandas as pd
import pytest

from geoloc_core import locate, score

SPARSE = ["H2", "H4", "H6", "H7", "H11", "H12", "H17", "H23"]
CROSSING = {"speed": 343, "sigma": {"toa": 0.005}}


@pytest.mark.parametrize(
    ("sparse", "count", "median", "p90"), [(False, 3150, 0.22, 0.6), (True, 3000, 0.42, 2)]
)
def test_a_towed_tag(data, sparse, count, median, p90):
    folder = data / "yaps-tow"
    rows = pd.read_csv(folder / "arrivals.csv")
    rows = rows[rows.sensor.isin(SPARSE)] if sparse else rows
    located = locate(rows, folder / "sensors.csv", "track", speed=1417, sigma={"toa": 0.0003})
    scores = score(located, folder / "truth.csv", truth_sigma=0.3)
    assert scores["found"] >= count
    assert scores["median"] <= median
    assert scores["p90"] <= p90
    assert scores["coverage"] >= 0.88


@pytest.mark.parametrize(("every", "rmse"), [(1, 1.0), (3, 0.95)])
def test_ten_emitters_that_cross(data, every, rmse):
    folder = data / "crossing"
    rows, key, truth = (pd.read_csv(folder / f"{n}.csv") for n in ("arrivals", "labelled", "truth"))
    truth = truth[truth.groupby("emitter").cumcount() % every == 0]
    clutter = rows[~rows.toa.isin(key.toa)][::every]
    rows = pd.concat([key[key.event.isin(truth.index)][["sensor", "toa"]], clutter])
    located = locate(rows, folder / "sensors.csv", "track", **CROSSING)
    scores = score(located, truth, radius=30, seconds=0.1)
    assert located.fixes.track.max() == 10
    assert scores["detection_rate"] >= 0.92
    assert scores["rmse"] <= rmse
    assert scores["coverage"] >= 0.88
    assert scores["false_tracks"] == 0
    # Two pass within 2 m, where a ping could be either's. A swap would move dozens.
    fixes = located.fixes
    apart = [fixes[c].to_numpy()[:, None] - truth[c].to_numpy() for c in ("x", "y", "time")]
    nearest = np.hypot(np.hypot(*apart[:2]), 343 * apart[2]).argmin(axis=1)
    shared = pd.crosstab(fixes.track.to_numpy(), truth.emitter.to_numpy()[nearest])
    assert len(fixes) - shared.max(axis=1).sum() <= 2


def test_a_crowd_is_sent_to_track(data):
    located = locate(
        pd.read_csv(data / "crossing/arrivals.csv")[:1500],
        data / "crossing/sensors.csv",
        **CROSSING,
    )
    assert "-m track" in " ".join(located.notes)
