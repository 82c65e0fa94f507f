"""`listen`, then `locate`, on other people's recordings, with one set of defaults."""

import numpy as np
import pandas as pd

from geoloc_core import listen, locate, score


def fixes_and_truth(folder, **flags):
    heard = listen(folder / "recordings.csv", folder / "sensors.csv", **flags)
    fixes = locate(heard.measurements, region=flags.get("region")).fixes
    return fixes, pd.read_csv(folder / "truth.csv")


def test_gunshots_in_a_city(data):
    fixes, truth = fixes_and_truth(data / "pittsburgh-audio", dims=2)
    found = score(fixes, truth, radius=15, seconds=0.1)["found"]
    assert found >= 0.9 * len(truth)
    assert len(fixes) - found <= 0.05 * len(fixes)


def test_birds_in_their_boxes(data):
    folder = data / "alberta-birds"
    fixes, truth = fixes_and_truth(folder, speed=340.3, detections=folder / "detections.csv")
    assert score(fixes, truth, radius=2.5, dims=2)["found"] == len(fixes) >= 6
    assert fixes["emitter"][:6].tolist() == ["REVI"] * 6


def test_vireo_songs_without_boxes(data):
    fixes, truth = fixes_and_truth(data / "alberta-birds", speed=340.3)
    songs = truth[:6].drop(columns="event")
    assert score(fixes, songs, radius=2.5, seconds=0.3, dims=2)["found"] == 6


def test_fish_without_boxes(data):
    fixes, truth = fixes_and_truth(data / "hornby-fish", speed=1484)
    assert score(fixes, truth.drop(columns="event"), radius=0.3, seconds=0.1)["found"] == 3


def test_talkers_in_an_office(data):
    fixes, truth = fixes_and_truth(data / "office-speech", speed=340, dims=2, region=(0, -2, 3, 3))
    apart = np.hypot(*(fixes[axis].to_numpy()[:, None] - truth[axis].to_numpy() for axis in "xy"))
    apart[fixes["window"].astype(int).to_numpy()[:, None] != truth["window"].to_numpy()] = np.inf
    assert (apart < 0.1).any(axis=0).sum() >= 8
    assert (~(apart < 0.3).any(axis=1)).mean() <= 0.15
